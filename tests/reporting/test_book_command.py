"""The manual's example: one command and one file turn three waves' exports into the book."""

import re
from pathlib import Path

import openpyxl
import pytest
from click.testing import CliRunner

import pysurvdml as sd
from pysurvdml.cli import main
from tests.conftest import ROOT
from tests.reporting.test_book_files import rows_of

PAGE = (ROOT / "docs" / "banner-book.md").read_text("utf-8")


def first_block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def command(*more):
    words = first_block("sh").split()[1:]
    return CliRunner().invoke(main, [*words, *more], catch_exceptions=False)


def test_three_waves_become_a_workbook_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(first_block("python"), {})
    Path("tracker.toml").write_text(first_block("toml"), "utf-8")
    done = command("--book", "adjust=holm", "--book", "wording.place=2024", "--save", "fit.json")
    assert done.exit_code == 0, done.output

    book = openpyxl.load_workbook("tracker.xlsx")
    assert book.sheetnames[:7] == [
        "Contents",
        "Table",
        "May",
        "June",
        "July",
        "Contrasts",
        "Pooled",
    ]
    july = rows_of(book["July"])
    assert [text for text in july[2] if text] == ["Sex", "Age", "2024"]
    first = {row[0]: row for row in reversed(july)}
    assert "Refused" not in first
    assert first["Good (net)"][1] == pytest.approx(first["Very good"][1] + first["Good"][1])
    answers = sd.read("july/synthetic_panel.csv", skip_rows=[2, 3])["economy"]
    assert first["Unweighted base"][1] == (answers != "Refused").sum()
    people = sd.datasets.synthetic_questionnaire().population
    for label, truth in (
        ("Good (net)", people["economy"].isin(["Good", "Very good"]).mean()),
        ("Passport", (people["passport"] == "Yes").mean()),
    ):
        assert first[label][1] == pytest.approx(truth, abs=0.06)

    report = Path("tracker.html").read_text("utf-8")
    in_workbook = str([rows_of(book[name]) for name in ("Contents", "Methods and notes")])
    for words in (
        "Synthetic opinion tracker", "July: 1 to 14 July", "How would you rate the economy today?",
        "Holm", "age_band = cut(age",
    ):  # fmt: skip
        assert words in report
        assert words in in_workbook
    assert "July minus June" in report
    assert report.count("in each sample, with intervals") == 4

    stored = sd.Result.from_json("fit.json").table(book=sd.Book(leave_out="Refused"))
    assert stored.loc[("economy", "Good"), ("July", "estimate")] == pytest.approx(
        100 * first["Good"][1]
    )
    assert stored.loc[("has", "Passport"), ("July", "weighted_base")] == pytest.approx(len(answers))


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("titel=Tracker", "nearest name is 'title'"),
        ("adjust=tukey", "adjust in [book] (or --book) must be one of"),
        ("title", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_stops_the_command_before_any_file_is_read(setting, words):
    files = ["--data", "absent.csv", "--reference", "absent.dta", "--formula", "y ~ x"]
    done = CliRunner().invoke(main, ["estimate", *files, "--book", setting])
    assert (done.exit_code, words in done.output) == (2, True)
