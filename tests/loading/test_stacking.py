"""Several files as one panel, and some of a file's rows as the sample."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pysurvdml as sd

pytestmark = pytest.mark.filterwarnings("error")
PARTIES = {1: "Red", 2: "Blue", 3: "Green"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"age": [20, 40, 60], "w": 9}).to_csv("survey.csv", index=False)


def write(name, labels=None, **columns):
    frame = pd.DataFrame({"age": [30, 40, 50], **columns})
    if name.endswith(".csv"):
        frame.to_csv(name, index=False)
    else:
        pyreadstat.write_dta(frame, name, variable_value_labels=labels or {})
    return name


def stacked(files, formula="q ~ age", reference="survey.csv", **settings):
    return sd.read_samples({"stack": files, **settings}, reference, formula=formula)[0]


def test_rows_are_named_by_their_file_and_an_absent_question_is_missing(capsys):
    files = [write("b.csv", q=[1, 2, 3], unused=1), write("a.dta", r=list("xyx"))]
    panel = stacked(files, "q + r ~ age", stack_column="wave")
    assert list(panel) == ["wave", "age", "q", "r"]
    assert panel["wave"].tolist() == list("bbbaaa")
    assert panel["wave"].cat.categories.tolist() == ["b", "a"]
    np.testing.assert_array_equal(panel["q"], [1, 2, 3, np.nan, np.nan, np.nan])
    assert panel["r"].fillna("").tolist() == ["", "", "", "x", "y", "x"]
    assert "a.dta has no 'q'" in capsys.readouterr().err


def test_answers_are_matched_by_label_where_the_codes_changed():
    first = write("a.dta", {"q": PARTIES}, q=[1, 2, 3])
    second = write("b.dta", {"q": {1: "green", 2: "Red", 3: "Blue"}}, q=[1, 2, 3])
    panel = stacked([first, second])
    assert panel["q"].tolist() == ["Red", "Blue", "Green", "Green", "Red", "Blue"]
    assert "q" not in panel.attrs.get("level_codes", {})  # No one set of codes has a mean.


def test_a_file_of_bare_codes_takes_the_labels_of_the_others():
    panel = stacked([write("a.csv", q=[3, 3, 1]), write("b.dta", {"q": PARTIES}, q=[1, 2, 3])])
    assert panel["q"].tolist() == ["Green", "Green", "Red", "Red", "Blue", "Green"]


def test_bare_codes_are_not_guessed_where_the_other_files_disagree():
    files = [
        write("a.dta", {"q": PARTIES}, q=[1, 2, 3]),
        write("b.dta", {"q": {1: "Green", 2: "Red", 3: "Blue"}}, q=[1, 2, 3]),
        write("c.csv", q=[1, 2, 3]),
    ]
    with pytest.warns(sd.SurvDMLWarning, match="kept as different answers"):
        assert stacked(files)["q"].tolist()[6:] == ["1", "2", "3"]


def test_a_yes_coded_zero_inverts_no_wave():
    files = [write("a.dta", {"q": {0: "Yes", 1: "No"}}, q=[0, 1, 1]), write("b.csv", q=[0, 0, 1])]
    with pytest.warns(sd.SurvDMLWarning, match="If 1 means yes in b.csv"):
        assert stacked(files)["q"].tolist()[3:] == ["Yes", "Yes", "No"]
    own = {"a": "a.dta", "b": {"path": "b.csv", "levels": {"q": {0: "No", 1: "Yes"}}}}
    assert stacked(own)["q"].tolist()[3:] == ["No", "No", "Yes"]


def test_spellings_of_yes_are_one_answer():
    files = [write("a.csv", q=["yes", "no", "no"]), write("b.csv", q=["Y", "Y", "N"])]
    assert stacked([*files, write("c.csv", q=[0, 1, 0])])["q"].tolist() == [
        1,
        0,
        0,
        1,
        1,
        0,
        0,
        1,
        0,
    ]


def test_a_reworded_answer_is_named_and_one_map_serves_every_file():
    files = [write("a.csv", q=["Own", "Rent", "Boat"]), write("b.csv", q=["Own", "Tenant", "Boat"])]
    with pytest.warns(sd.SurvDMLWarning, match="'Rent' in a.csv, but 'Tenant' in b.csv"):
        stacked(files)
    assert stacked(files, levels={"q": {"Tenant": "Rent"}})["q"].nunique() == 3


def test_text_among_another_files_numbers_is_traced_to_its_file():
    with pytest.warns(sd.SurvDMLWarning) as caught:
        panel = stacked([write("a.csv", q=[1, 2, 3]), write("b.csv", q=["1", "2", "lots"])])
    assert "b.csv (b) has text in it: 'lots'" in str(caught[0].message)
    with pytest.raises(sd.DataError, match="'lots'"):
        sd.estimate("q ~ age", panel, sd.Design(sd.read("survey.csv"), "w"), learner="glm")


def test_each_file_may_have_its_own_settings():
    Path("b.csv").write_text("years;v\n30;0,50\n31;99\n")
    own = {"path": "b.csv", "decimal": ",", "text": [], "rename": {"years": "age"}}
    own["missing_codes"] = {"q": [99]}
    panel = stacked({2023: write("a.csv", q=[1, 2, 3]), 2024: own}, rename={"v": "q"})
    np.testing.assert_array_equal(panel["q"], [1, 2, 3, 0.5, np.nan])
    assert panel["file"].tolist()[2:4] == ["2023", "2024"]


def test_a_labelled_stack_is_matched_with_a_reference_of_bare_codes():
    files = [write(name, {"q": PARTIES}, q=[1, 2, 3]) for name in ("a.dta", "b.dta")]
    data = {"stack": files, "levels": {"q": {"Green": "Red"}}}
    panel, design = sd.read_samples(data, write("c.csv", q=[3, 2, 2]), formula="age ~ q")
    assert panel["q"].tolist() == ["Red", "Blue", "Red"] * 2
    assert design.data["q"].tolist() == ["Red", "Blue", "Blue"]


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ({"stack": ["a.csv", "b.csv"], "stack_column": "age"}, "has a column 'age' already"),
        ({"stack": ["a.csv", "other/a.csv"]}, "its own name"),
        ({"stack": {"x": "a.csv", "y": "a.csv"}}, "twice"),
        ({"stack": []}, "one file for each"),
        ({"stack": ["a.csv"], "path": "b.csv"}, "imputed copies"),
        ({"path": "a.csv", "stack_column": "wave"}, "needs stack"),
        ({"stack": ["a.csv", "b.csv"], "rename": {"agee": "x"}}, "'agee'.*'age'"),
        ({"path": "a.csv", "where": "age > 99"}, "No row.*'30', '40', '50'"),
        ({"path": "a.csv", "where": "age + 1"}, "needs a condition"),
        ({"path": "a.csv", "where": "agee > 1"}, "'agee'.*'age'"),
    ],
)
def test_what_cannot_be_stacked_or_chosen_is_refused(data, said):
    write("a.csv", q=[1, 2, 3]), write("b.csv", q=[4, 5, 6])
    with pytest.raises(sd.SurvDMLError, match=said):
        sd.read_samples(data, "survey.csv", formula="q ~ age")


@pytest.mark.parametrize("where", ["wave == 2", "wave == 'Autumn'", "wave > 1 & age > 0"])
def test_other_years_are_gone_before_the_design_and_the_codes_are_checked(where, capsys):
    rows = {"wave": [1, 2, 2, 2, None], "w": [None, 4, 5, 6, 7], "q": [999, 0, 1, 0, 1], "age": 30}
    labels = {"wave": {1: "Spring", 2: "Autumn"}}
    pyreadstat.write_dta(pd.DataFrame(rows), "all.dta", variable_value_labels=labels)
    reference = {"path": "all.dta", "where": where}
    panel = write("a.csv", q=[0, 1, 1])
    _, design = sd.read_samples(panel, reference, {"weights": "w"}, formula="q ~ age")
    assert design.data["w"].tolist() == [4, 5, 6]
    assert "3 of the 5 rows" in (note := capsys.readouterr().err)
    assert "unknown for 1 row" in note


def test_a_year_that_is_a_label_is_compared_as_that_year():
    write("a.dta", {"year": {1: "2022", 2: "2024"}}, year=[1, 2, 2], q=[5, 6, 7])
    data = {"path": "a.dta", "where": "year >= 2024"}
    assert sd.read_samples(data, "survey.csv", formula="q ~ age")[0]["q"].tolist() == [6, 7]
