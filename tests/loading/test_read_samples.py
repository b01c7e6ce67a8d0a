"""From files to samples: the columns in use, labels beside bare codes, and the user's maps."""

import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pysurvdml as sd
from pysurvdml._harmonising.recoding import recode

pytestmark = pytest.mark.filterwarnings("error")

CODES = pd.DataFrame({"y": [0, 1, 1, 0], "x": [3, 1, 2, 1], "age": [20, 30, 40, 50], "w": 2.0})
AREAS = {1: "West", 2: "North", 3: "East"}


@pytest.fixture
def prepared(tmp_path, monkeypatch):
    """The two frames, from a bare CSV file and a labelled Stata file unless `swap`."""
    monkeypatch.chdir(tmp_path)

    def run(formula, more="", *, bare=CODES, coded=CODES, labels=None, swap=False, **settings):
        bare.to_csv("bare.csv", index=False)
        pyreadstat.write_dta(coded, "coded.dta", variable_value_labels=labels or {"x": AREAS})
        data, reference = ("coded.dta", "bare.csv") if swap else ("bare.csv", "coded.dta")
        tables = tomllib.loads(more)
        data = {"path": data} | tables.pop("data", {})
        reference = {"path": reference} | tables.pop("reference", {})
        frame, design = sd.read_samples(data, reference, formula=formula, **tables, **settings)
        return frame, design.data

    return run


def test_only_the_columns_in_use_are_read(prepared):
    wide = CODES.assign(a=1, b=2, c=3, d=4, e=5, **{"f g": 6}, unused=7)
    settings = {"columns": ["a", "b"], "benchmarks": ["c"], "covariates": "~ d"}
    files = {"bare": wide, "coded": wide.drop(columns="f g")}
    data, reference = prepared("y ~ age", **files, **settings, by=["e > 2", "f g"])
    assert list(data) == ["y", "age", "a", "b", "c", "d", "e", "f g"]
    assert list(reference) == ["y", "age", "c", "d", "e"]
    assert list(prepared("y ~ .", **files)[0]) == list(wide)
    data, _ = prepared("y ~ age", **files, every_column=True)
    assert (list(data), data["x"][0]) == (list(wide), "East")


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("spelling", [int, float, "{:02}".format])
def test_bare_codes_take_the_other_files_labels(prepared, capsys, swap, spelling):
    for frame in prepared("y ~ x", bare=CODES.assign(x=CODES.x.map(spelling)), swap=swap):
        assert frame["x"].tolist() == ["East", "West", "North", "West"]
        assert frame["x"].cat.categories.tolist() == ["West", "North", "East"]
    assert "matched by code" in capsys.readouterr().err


@pytest.mark.parametrize("formula", ["x ~ age", "I(x >= 2) ~ age", "y ~ I(x == 1)"])
def test_a_number_that_is_computed_with_stays_that_number(prepared, formula):
    for frame in prepared(formula):
        assert frame["x"].tolist() == [3, 1, 2, 1]


@pytest.mark.parametrize("recode", ["x == 1", "x == 'West'"])
def test_a_recode_for_both_files_may_name_a_code_or_a_label(prepared, recode):
    for frame in prepared("y ~ west", f'[recodes]\nwest = "{recode}"'):
        assert frame["west"].tolist() == [0, 1, 0, 1]


def test_a_category_stays_one_when_a_condition_names_its_code(prepared):
    for frame in prepared("y ~ x", subset="x != 3"):
        assert frame["x"].cat.categories.tolist() == ["1", "2", "3"]


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("formula", ["y ~ age", "age ~ y"])
def test_a_yes_coded_zero_inverts_nothing(prepared, formula, swap):
    with pytest.warns(sd.SurvDMLWarning, match="0 = Yes.*If 1 means yes"):
        frames = prepared(formula, labels={"y": {0: "Yes", 1: "No"}}, swap=swap)
    assert [frame["y"].tolist() for frame in frames] == [[0, 1, 1, 0]] * 2


def test_the_user_may_say_what_the_bare_codes_mean(prepared):
    labels = {"y": {0: "Yes", 1: "No"}}
    data, reference = prepared("y ~ age", '[data.levels.y]\n1 = "Yes"\n0 = "No"', labels=labels)
    assert (data["y"][0], reference["y"][0]) == ("No", "Yes")
    data, reference = prepared(
        "y ~ age", '[reference.levels.y]\nYes = "1"\nNo = "0"', labels=labels
    )
    assert (data["y"][0], reference["y"][0]) == (0, "1")


def test_values_that_are_not_the_codes_are_left_alone(prepared):
    coded = CODES.assign(y=2 - CODES.y)
    data, reference = prepared("y ~ age", coded=coded, labels={"y": {1: "Yes", 2: "No"}})
    assert (data["y"].tolist(), reference["y"][0]) == ([0, 1, 1, 0], "No")
    labels = {"x": {1: "0", 2: "1", 3: "2"}}
    data, reference = prepared("y ~ x", bare=CODES.assign(x=CODES.x - 1), labels=labels)
    assert data["x"].astype(str).tolist() == reference["x"].tolist()


def test_groups_as_a_formula_and_a_column_named_t_are_read(prepared):
    wide = CODES.assign(T=1, unused=2)
    data, _ = prepared("y ~ T", bare=wide, coded=wide, by=["~x + age"], benchmarks=["covariates"])
    assert list(data) == ["y", "x", "age", "T"]
    assert data["x"][0] == "East"
    assert list(prepared("T ~ age", bare=wide)[0]) == ["age", "T"]


def test_the_map_that_compare_proposes_is_honoured(prepared):
    labels = {"x": {1: "South West", 2: "North Central", 3: "East Anglia"}}
    bare = CODES.assign(x=["E. Anglia", "S. West", "N. Central", "S. West"])
    proposal = sd.compare(*prepared("y ~ x", bare=bare, labels=labels)).to_toml()
    data, reference = prepared("y ~ x", proposal, bare=bare, labels=labels)
    assert data["x"].tolist() == reference["x"].tolist()


def test_a_code_that_the_labelled_file_lacks_is_a_reason_to_doubt(prepared):
    with pytest.warns(sd.SurvDMLWarning, match=r"Only bare\.csv has '0'"):
        prepared("x ~ age", bare=CODES.assign(x=CODES.x - 1))


def test_a_scale_takes_its_labels_beside_a_file_of_those_words(prepared):
    words = ["High", "Low", "2", "Low"]
    labels = {"x": {1: "Low", 3: "High"}}
    for frame in prepared("y ~ x", bare=CODES.assign(x=words), labels=labels):
        assert frame["x"].tolist() == words


def test_a_label_for_no_answer_holds_for_the_bare_codes_too(prepared):
    labels = {"x": {1: "Yes", 2: "No", 3: "Don't know"}}
    with pytest.raises(sd.DataError, match=r"(?s)bare\.csv holds 3 \(Don't know\).*coded\.dta"):
        prepared("I(x == 1) ~ age", labels=labels)
    for frame in prepared("I(x == 1) ~ age", '[missing_codes]\nx = ["Don\'t know"]', labels=labels):
        np.testing.assert_array_equal(frame["x"], [np.nan, 1, 2, 1])


def test_all_undeclared_codes_are_listed_at_once(prepared):
    bare = CODES.assign(y=[0, 1, -3, -4], z=[12, 3, -5, 999])
    with pytest.raises(sd.DataError, match=r"(?s)'y': \[-3, -4\].*'z': \[-5, 999\]"):
        prepared("y + z ~ age", bare=bare)


def test_renames_then_missing_codes_then_maps_then_recodes(prepared):
    bare = CODES.drop(columns="x").assign(Area=["e.", "gone", "N.", "N."])
    data, reference = prepared(
        "y ~ zone + far",
        """[data.rename]
        Area = "zone"
        [data.missing_codes]
        zone = ["gone"]
        [data.levels.zone]
        "E." = "East"
        "N." = "Other"
        [reference.rename]
        x = "zone"
        [reference.levels.zone]
        West = "Other"
        North = "Other"
        [recodes]
        far = "zone == 'East'"
        """,
        bare=bare,
    )
    assert data["zone"].fillna("").tolist() == ["East", "", "Other", "Other"]
    assert reference["zone"].cat.categories.tolist() == ["Other", "East"]
    np.testing.assert_array_equal(data["far"], [1, np.nan, 0, 0])
    assert reference["far"].tolist() == [1, 0, 0, 0]


def test_a_map_never_guesses_between_labels_and_reads_as_in_python(prepared):
    changes = {"NE": "North East", "ne": "Not eligible", "SW": "South West"}
    bare = CODES.assign(x=["NE", "ne", "sw", "Ne"])
    lines = "".join(f'{old} = "{new}"\n' for old, new in changes.items())
    data, _ = prepared("y ~ x", f"[data.levels.x]\n{lines}", bare=bare)
    expected = ["North East", "Not eligible", "South West", "Ne"]
    assert data["x"].tolist() == expected
    assert recode(bare, {}, {"x": changes})["x"].tolist() == expected


def test_maps_reach_bare_codes_and_can_make_numbers(prepared):
    data, _ = prepared("y ~ x", '[reference.levels.x]\nNorth = "West"')
    assert data["x"].tolist() == ["East", "West", "West", "West"]
    bare = CODES.assign(age=["20", "30", "40", "50 or more"])
    data, _ = prepared("y ~ age", '[data.levels.age]\n"50 or more" = "50"', bare=bare)
    assert data["age"].tolist() == [20, 30, 40, 50]


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ('[reference.levels.x]\nNroth = "N"', "'Nroth'.*nearest label is 'North'"),
        ('[reference.levels.agee]\n1 = "N"', "'agee'.*'age'"),
        ('[data.rename]\nagee = "years"', "'agee'.*'age'"),
        ('[data.rename]\nw = "age"', "'age' and 'w' would both"),
        ("[data.levels.x]\n1 = []", "a new name for each"),
        ('[data.levels]\na = "b"', "must be a dict"),
        ('[data.renam]\na = "b"', "not a key of data.*'rename'"),
        ("[missing_codes]\nx = 9", "a list for each column"),
    ],
)
def test_a_faulty_map_is_refused(prepared, more, said):
    with pytest.raises(sd.SurvDMLError, match=said):
        prepared("y ~ x", more)
