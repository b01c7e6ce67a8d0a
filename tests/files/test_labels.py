"""Which labelled columns are quantities, and which codes stand for no answer. All synthetic."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pysurvdml import SurvDMLWarning
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks
from pysurvdml._columns.columns import file_codes, harmonise
from pysurvdml.files import read
from pysurvdml.files._codes import likely_missing_codes

pytestmark = pytest.mark.filterwarnings("error")

AGES = {age: str(age) for age in range(18, 40)}


@pytest.fixture
def column(tmp_path):
    def save_and_read(values, labels, **options):
        path = tmp_path / "a.sav"
        pyreadstat.write_sav(pd.DataFrame({"x": values}), path, variable_value_labels={"x": labels})
        return read(path, **options)["x"]

    return save_and_read


@pytest.mark.parametrize(
    ("labels", "bare"),
    [
        (AGES | {0: "Under 1 year", 90: "90 (90+ in 1980 and 1990)"}, []),
        (AGES | {99: "99+"}, []),
        ({age: f"{age} years" for age in AGES} | {80: "80. Age 80 or older"}, []),
        ({0: "None", 1: "1 child", 2: "2 children", 3: "3 children", 9: "9 or more"}, [4]),
        ({0: "Not at all", 1: "1", 2: "2", 3: "3", 4: "Completely"}, []),
        ({97: "97 or older"}, [20, 30, 40]),
        ({99: "More than 98"}, [20, 30, 40]),
        ({99999: "$99,999 and above"}, [100, 2000, 30000]),
        ({0: "Cold", 100: "Warm"}, [20, 30, 60]),
    ],
)
def test_labels_of_amounts_leave_numbers(column, labels, bare):
    values = [*labels, *bare]
    assert column(values, labels).tolist() == values


@pytest.mark.parametrize(
    "labels",
    [
        {3: "3. West", 1: "1. North", 2: "2. East"},
        {1: "1 (Male)", 2: "2 (Female)"},
        {1: "Region 1", 2: "Region 2", 10: "Region 10"},
        {1: "1", 2: "2", 3: "3", 4: "4 to 9", 5: "10 or more"},
        {1: "18", 2: "19", 3: "20"},
        {1: "01", 2: "02", 3: "03"},
        {10: "Agree", 9: "Neutral", -1: "Disagree"},
        {"10": "Ten", "9": "Nine"},
    ],
)
def test_other_labels_are_categories_in_the_order_of_their_codes(column, labels):
    found = column(list(labels), labels)
    assert found.tolist() == list(labels.values())
    assert found.cat.categories.tolist() == [labels[code] for code in sorted(labels, key=float)]


def test_a_refusal_among_labelled_ages_is_no_age(column):
    labels = AGES | {98: "98. Don't know", 995: "Varies"}
    with pytest.warns(SurvDMLWarning, match=r"\[98, 995\]"):
        assert column(list(labels), labels).tolist()[-3:] == [39, "98. Don't know", "Varies"]
    with pytest.warns(SurvDMLWarning, match="still holds 995"):
        column(list(labels), labels, missing_codes={"x": [98]})
    assert column(list(labels), labels, missing_codes={"x": [98, "Varies"]}).max() == 39


@pytest.mark.parametrize(
    ("answers", "codes", "labels"),
    [
        (range(30), [-1, -2, -3, -4, -5], {}),
        (range(30), [-4], {}),
        ([0, 1], [-1, -2, -3, -4, -5], {}),
        (range(1, 6), [-1, -2, -3, -4, -5], {}),
        (range(30), [-3, -66, -77, 999], {}),
        (range(30), [-10, -12], {-10: "Ei vastausta", -12: "Puuttuu"}),
        (range(30), [77, 96], {77: "Geweigerd", 96: "Valid skip"}),
        (range(1, 6), [9, 77], {77: "Legitimate skip"}),
        (range(-3, 4), [-8, -9], {}),
        (range(-5, 6), [], {}),
        (range(-5, 6), [99], {}),
        (range(-4, 6), [], {}),
        (range(-14, 30), [], {}),
        ([-3.5, -1, 0, 2, 20], [], {}),
        (range(-2, 3), [], {-2: "Much worse", 2: "Much better"}),
        ([1, 2, 3], [-3], {1: "Low", 3: "High", -3: "Not in universe"}),
        (["Yes", "No"], ["DK", "Declined", "Non-interview", "Missing (system)", "Can't say"], {}),
        (["DE", "DK", "FR", "NO"], [], {}),
        (["growing", "stable", "declining"], [], {}),
        (["Improved", "Declined"], ["Declined to answer"], {}),
        (["Refuse collector", "Missing teeth", "Skipped breakfast", "Skipper"], [], {}),
    ],
)
def test_codes_for_no_answer_are_all_found_and_answers_are_not(answers, codes, labels):
    assert set(likely_missing_codes(pd.Series([*answers, *codes]), labels)) == set(codes)


def test_a_yes_that_is_coded_zero_is_mentioned(column):
    with pytest.warns(SurvDMLWarning, match="0 is labelled 'Yes'.*labels=False"):
        column([0, 1], {0: "Yes", 1: "No"})


SCALE = {0: "Never", 2: "Rarely", 3: "Often", 4: "Always", 8: "Don't know", 9: "Refused"}


def test_an_answer_that_nobody_chose_keeps_its_place_and_each_keeps_its_code(column):
    found = column([0, 4, 3, 9], SCALE)
    assert found.cat.categories.tolist() == ["Never", "Rarely", "Often", "Always", "Refused"]
    assert found.attrs["level_codes"] == {"x": {"Never": 0, "Rarely": 2, "Often": 3, "Always": 4}}
    found = column([0, 4, 3, 9], SCALE, missing_codes={"x": [9, "Rarely"]})
    assert found.cat.categories.tolist() == ["Never", "Often", "Always"]


def test_the_codes_serve_both_samples_and_a_refusal_has_none(column):
    parts = {REFERENCE: pd.Series(["always"]), NONPROB: column([0, 9], SCALE)}
    values = harmonise("x", parts, Remarks())
    np.testing.assert_array_equal(file_codes(values)[values.codes], [4, 0, np.nan])
    ages = column([1, 2, 9], {1: "18", 2: "19", 9: "Refused"})
    assert file_codes(harmonise("x", {NONPROB: ages}, Remarks())) is None
    assert file_codes(harmonise("x", {NONPROB: parts[REFERENCE]}, Remarks())) is None


def test_variable_labels_are_kept_and_declared_missing_values_are_no_levels(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"x": [1, 2, 3], "y": 1}), tmp_path / "a", column_labels={"x": "How often?"},
        variable_value_labels={"x": {1: "Aina", 2: "Joskus", 3: "Ohitettu"}},
        missing_ranges={"x": [3]},
    )  # fmt: skip
    frame = pickle.loads(pickle.dumps(read(tmp_path / "a")))
    assert frame["x"].cat.categories.tolist() == ["Aina", "Joskus"]
    assert frame.attrs["variable_labels"] == {"x": "How often?"}
    assert type(frame.attrs["variable_labels"]) is dict
