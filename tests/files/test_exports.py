"""Survey platforms' exports, faults in columns that nobody wants, and the limits. All synthetic."""

import csv
import gzip

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from pysurvdml import DataError, SurvDMLWarning
from pysurvdml.files import _blocks, _formats, read

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["ResponseId", "Q1", "Q2"]
WORDING = ["Response ID", "Your age,\nin years", "Pets?"]
IMPORTS = ['{"ImportId":"_recordId"}', '{"ImportId":"QID1"}', '{"ImportId":"QID2"}']
PEOPLE = [["R_1a", 30, "Cat"], ["R_2b", 41, "Dog"], ["R_3c", 52, "Cat"]]


@pytest.fixture
def saved(tmp_path):
    def save(rows, kind="csv"):
        path = tmp_path / f"export.{kind}"
        if kind == "xlsx":
            pd.DataFrame(rows).to_excel(path, header=False, index=False)
        else:
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        return path

    return save


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "top",
    [
        [NAMES, WORDING, IMPORTS],
        [NAMES, WORDING],
        [NAMES, IMPORTS],
        [NAMES, ["Antwort-ID", "Alter", "Tiere?"]],
        [["V1", "Q1", "Q2"], ["ResponseID", "Age", "Pets?"]],
        [["record_id", "Q1", "Q2"], ["Record ID", "Age", "Pets?"]],
        [["Respondent ID", "Q1", "Q2"], ["", "Open-Ended Response", "Response"]],
    ],
)
def test_further_headers_are_left_out_with_a_word(saved, top, kind):
    with pytest.warns(SurvDMLWarning, match="further headers"):
        frame = read(saved(top + PEOPLE, kind))
    assert frame[["Q1", "Q2"]].to_numpy().tolist() == [row[1:] for row in PEOPLE]


def test_the_wording_of_the_questions_is_kept(saved):
    with pytest.warns(SurvDMLWarning, match="further headers"):
        frame = read(saved([NAMES, WORDING, IMPORTS, *PEOPLE]), columns=["Q2"])
    assert frame.attrs["variable_labels"] == {"Q2": "Pets?"}


def test_the_user_decides_about_further_headers(saved):
    path = saved([NAMES, WORDING, IMPORTS, *PEOPLE])
    assert len(read(path, skip_rows=[])) == 5
    assert len(read(path, skip_rows=[2, 4])) == 3
    with pytest.warns(SurvDMLWarning, match="further headers"):
        assert read(path, skip_rows=[7])["Q1"].tolist() == [30, 41]


def test_choices_below_a_question_name_its_columns(saved):
    rows = [
        ["Respondent ID", "Collector ID", "Pets", "", "", "", "", "Age"],
        ["", "", "Cat", "Dog", "Fish", "Bird", "Other", "Response"],
        [101, 7, "Cat", "", "Fish", "", "Newt", 30],
        [102, 7, "", "Dog", "", "Bird", "", 41],
    ]
    with pytest.warns(SurvDMLWarning, match="further headers"):
        frame = read(saved(rows))
    assert list(frame)[2:5] == ["Pets - Cat", "Pets - Dog", "Pets - Fish"]
    assert frame["Age"].tolist() == [30, 41]


@pytest.mark.parametrize(
    "rows",
    [
        [["cat", "dog"], ["Cat", "Dog"], ["Cat", "No"], ["No", "Dog"]],
        [["a", "b"], ["Response", "Response"], ["Response", "None"], ["None", "None"]],
        [NAMES, *PEOPLE],
    ],
)
def test_a_first_respondent_who_resembles_a_header_stays(saved, rows):
    assert len(read(saved(rows))) == 3


def test_redcap_repeats_names_and_people(saved):
    rows = [["Record ID", "Complete?", "Age", "Complete?"], [1, "Yes", 30, "No"]]
    with pytest.warns(SurvDMLWarning, match="numbered"):
        assert list(read(saved(rows))) == ["Record ID", "Complete? (1)", "Age", "Complete? (2)"]
    with pytest.warns(SurvDMLWarning, match="several rows"):
        read(saved([["record_id", "redcap_event_name"], [1, "baseline"], [1, "later"]]))


def test_faults_matter_only_in_the_columns_that_are_wanted(saved):
    path = saved([["a", "b", "b", "essay"], [1, 2, 3, "and so on " * 50_000], [4, 5, 6, ""]])
    assert read(path, columns=["a"])["a"].tolist() == [1, 4]
    assert len(read(path, columns=["essay"])["essay"][0]) == 499_999
    with pytest.raises(DataError, match="'b' twice"):
        read(path, columns=["a", "b"])


def test_unread_columns_still_count_for_rows_and_for_the_decimal_mark(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("a;b\n1,234;0,5\n;1,5\n;\n2,500;7\n")
    assert read(path, columns=["a"])["a"].fillna(0).tolist() == [1.234, 0, 2.5]
    path.write_text("a,b\nx,1\ny,2\nTotal,3\n")
    with pytest.raises(DataError, match="totals"):
        read(path, columns=["b"])


@pytest.mark.parametrize(
    ("writer", "style"), [("write_sav", "DATE11"), ("write_dta", "%td"), ("write_xport", "DATE9.")]
)
def test_an_impossible_date_spoils_no_other_column(tmp_path, writer, style):
    frame = pd.DataFrame({"a": [1.0, 2.0], "good": [86400.0] * 2, "bad": [86400.0, 9e13]})
    formats = {"good": style, "bad": style}
    getattr(pyreadstat, writer)(frame, tmp_path / "a", variable_format=formats)
    assert read(tmp_path / "a", columns=["a"])["a"].tolist() == [1, 2]
    with pytest.warns(SurvDMLWarning, match="'bad' has an impossible date"):
        whole = read(tmp_path / "a")
    assert whole["bad"][1] == 9e13
    assert whole["good"][0].year > 1500


def test_parquet_keeps_its_index_and_survives_its_faults(tmp_path):
    path = tmp_path / "a.parquet"
    pd.DataFrame({"a": [1, 2], "b": [3, 4]}, pd.Index([7, 9], name="id")).to_parquet(path)
    assert read(path).to_dict("list") == {"id": [7, 9], "a": [1, 2], "b": [3, 4]}
    assert read(path, columns=["b", "id"]).to_dict("list") == {"b": [3, 4], "id": [7, 9]}
    days = pa.array([1, 2**31 - 1], pa.date32())
    pyarrow.parquet.write_table(pa.table([[1, 2], days, [0, 0], [0, 0]], list("adxx")), path)
    with pytest.warns(SurvDMLWarning, match="impossible date"):
        assert read(path, columns=["a", "d"])["a"].tolist() == [1, 2]
    with pytest.raises(DataError, match="'x' twice"):
        read(path, columns=["x"])


@pytest.mark.parametrize(
    "cells",
    [["1 101", "2", "3 4", "5"], ["1,200", "2", "1,2,3", "5"], ["1;2", "2", "3", "4"]],
)
def test_lists_of_answers_stay_as_they_were_written(saved, cells):
    assert read(saved([["id", "chosen"], *enumerate(cells)]))["chosen"].tolist() == cells


def test_digits_grouped_by_a_plain_space_may_be_a_list(saved):
    path = saved([["id", "a"], [1, "2 105"], [2, "3"]])
    with pytest.raises(DataError, match=r"'a', '2 105'.*text=.*decimal="):
        read(path)
    assert read(path, text=["a"])["a"].tolist() == ["2 105", "3"]
    assert read(path, decimal=".")["a"].tolist() == [2105, 3]
    assert read(saved([["id", "a"], [1, "2\u00a0105"], [2, "3"]]))["a"].tolist() == [2105, 3]


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("9,9,9", "Line 7002 has 3 fields"),
        ("a,b", "Line 7002 repeats"),
        ('"9"9,9', "row at line 7002"),
    ],
)
def test_a_fault_deep_in_a_file_is_named_by_its_line(tmp_path, monkeypatch, fault, said):
    monkeypatch.setattr(_blocks, "BLOCK_BYTES", 10_000)
    rows = [f"{i},{i}.5" for i in range(9000)]
    (path := tmp_path / "a.csv").write_text("\r\n".join(["a,b", *rows[:7000], fault, *rows[7000:]]))
    with pytest.raises(DataError, match=said):
        read(path)
    if '"' not in fault:
        frame = read(path, skip_rows=[7002])
        frame.loc[0] = [0, 0.5]  # The columns are the user's to change.
        assert frame.to_dict("list") == {"a": [*range(9000)], "b": [i + 0.5 for i in range(9000)]}


@pytest.mark.parametrize("blank", ["\n", ",\n"])
def test_long_runs_of_blank_rows_change_nothing(tmp_path, monkeypatch, blank):
    monkeypatch.setattr(_blocks, "BLOCK_BYTES", 4000)
    run = blank * 12_000
    (path := tmp_path / "a.csv").write_text(f"a,b\n1,2\n{run}3,4\n{run}")
    assert read(path).to_dict("list") == {"a": [1, 3], "b": [2, 4]}
    path.write_text(f"{run}a,b\n{run}1,2\n")
    assert read(path, sep=",").to_dict("list") == {"a": [1], "b": [2]}


@pytest.mark.parametrize(
    ("late", "expected"),
    [("0x1F", "0x1F"), ("007", "007"), ("+5", 5), ("1e3", 1000), ("9" * 25, "9" * 25)],
)
def test_one_late_value_decides_a_long_column(tmp_path, late, expected):
    rows = [f"{i},x" for i in range(1, 6000)]
    (path := tmp_path / "a.csv").write_text("\n".join(["a,b", *rows, f"{late},x"]))
    column = read(path)["a"]
    assert (column.iloc[-1], column[0]) == (expected, "1" if isinstance(expected, str) else 1)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: b"a,b\n1," + b"x" * 11_000_000, "Line 2 is longer than the limit of 10 MB"),
        (lambda: b"a," * 60_000 + b"\n1\n", "limit of 50,000 columns"),
        (lambda: gzip.compress(b"a,b\n" + b"1,2\n" * 5000), "unpacks to more than the limit"),
        (lambda: b"1" * 100_000 + b",2\n3,4\n", "holds numbers"),
    ],
)
def test_input_past_a_limit_is_refused_briefly(tmp_path, monkeypatch, make, said):
    monkeypatch.setattr(_formats, "LARGEST_UNPACKED", 10_000)
    (path := tmp_path / "a").write_bytes(make())
    before = csv.field_size_limit()
    with pytest.raises(DataError, match=said) as raised:
        read(path)
    assert len(str(raised.value)) < 300 + len(str(path))
    assert csv.field_size_limit() == before
