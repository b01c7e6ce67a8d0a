"""The README's and the tutorial's code runs, and prints what the page shows."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+")


def run_page(name, capsys):
    """Libraries' releases may move a learner's last digits, so numbers need only be near."""
    names = {}
    for code, shown in BLOCK.findall((ROOT / name).read_text("utf-8")):
        exec(code, names)
        printed = capsys.readouterr().out
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
        found, expected = (list(map(float, NUMBER.findall(text))) for text in (printed, shown))
        assert found == pytest.approx(expected, rel=0.03, abs=0.03)
    return names


def test_the_readme_s_example_covers_its_truth(capsys):
    names = run_page("README.md", capsys)
    people = names["data"].population
    for row in names["fit"].tidy().query("estimator == 'dr2'").itertuples():
        answers = people.loc[people.sex == row.domain, row.outcome]
        assert abs(row.estimate - (answers == (row.term or "Yes")).mean()) < 3 * row.std_error


def test_the_tutorial_delivers(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page("docs/tutorial.md", capsys)
    assert {path.name for path in tmp_path.iterdir()} == {"tables.xlsx", "report.html", "fit.json"}
