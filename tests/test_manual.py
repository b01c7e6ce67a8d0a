"""The manual's examples run, and print what their pages show.

A `text` block straight after a `python` block is its output, in which a line of "..." stands for
any lines. A page's blocks share their names, and are run in order up to the last with an output.
"""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+")
USES_R = re.compile(r"sd\.r\.|rpy2|(to|from)_r(ds)?\(")
RUN_WHOLE = {"README.md", "docs/tutorial.md"}


def examples(page):
    blocks = BLOCK.findall((ROOT / page).read_text("utf-8"))
    while page not in RUN_WHOLE and blocks and not blocks[-1][1]:
        blocks.pop()
    return blocks


def other_pages():
    for page in sorted({f"docs/{path.name}" for path in ROOT.glob("docs/*.md")} - RUN_WHOLE):
        if code := "".join(code for code, _ in examples(page)):
            needs_r = pytest.mark.r("survey", "sampling", "mice", "SuperLearner")
            yield pytest.param(page, marks=[needs_r] if USES_R.search(code) else [])


def is_near(found, shown):
    """A library's new release may tip a rounding, or move a tuned learner's fit a little.

    So a number may be off by one in its last digit, plus half a percent.
    """
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    return abs(float(found) - float(shown)) <= 1.001 * last_digit + 0.005 * abs(float(shown))


def shows(printed, shown):
    """Whether the words are the same, however they are spaced, and the numbers near."""
    parts = [" ".join(part.split()) for part in re.split(r"(?m)^ *\.\.\.$", shown)]
    pattern = ".*?".join(
        f"({NUMBER.pattern})".join(map(re.escape, NUMBER.split(part))) for part in parts
    )
    match = re.fullmatch(pattern, " ".join(printed.split()))
    return bool(match) and all(map(is_near, match.groups(), NUMBER.findall(shown)))


@pytest.fixture
def run_page(capsys, tmp_path, monkeypatch):
    def run(page):
        names = {"__name__": "__main__"}
        for code, shown in examples(page):
            try:
                exec(code, names)
            except NameError:
                # On a reference page, a block without output may assume the reader's own data.
                if shown or page in RUN_WHOLE:
                    raise
            printed = capsys.readouterr().out
            if shown or page in RUN_WHOLE:
                assert shows(printed, shown), f"{page} shows\n{shown}\nbut it prints\n{printed}"
        return names

    monkeypatch.chdir(tmp_path)
    return run


def test_the_comparison_passes_rounding_and_nothing_larger():
    shown = "dr2  0.5000  0.0116\n...\nSeed 1"
    assert shows("dr2 0.5012 0.0117\nipw 0.3\nSeed 1", shown)
    for wrong in ("0.5000 0.0119 Seed 1", "0.5040 0.0116 Seed 1", "0.5000 0.0116 Seed 2"):
        assert not shows(f"dr2 {wrong}", shown)


def test_the_readme_s_example_covers_its_truth(run_page):
    names = run_page("README.md")
    people = names["data"].population
    for row in names["fit"].tidy().query("estimator == 'dr2'").itertuples():
        answers = people.loc[people.sex == row.domain, row.outcome]
        assert abs(row.estimate - (answers == (row.term or "Yes")).mean()) < 3 * row.std_error


def test_the_tutorial_delivers(run_page, tmp_path):
    run_page("docs/tutorial.md")
    assert {path.name for path in tmp_path.iterdir()} == {"tables.xlsx", "report.html", "fit.json"}


@pytest.mark.parametrize("page", list(other_pages()))
def test_a_page_prints_what_it_shows(page, run_page):
    run_page(page)
