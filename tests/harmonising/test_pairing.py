"""Which columns `compare` takes for one variable, and which answers it doubts."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pysurvdml as sd
from pysurvdml._harmonising.together import with_every_mismatch

AGES = np.arange(240) % 60 + 18
YES_NO = ["Yes", "No"]
SCALE = ["Very likely", "Likely", "Unlikely", "Not at all likely"]
MARITAL = ["Married", "Widowed", "Divorced", "Separated", "Never married"]


def frame(name, values, wording=None):
    table = pd.DataFrame({name: np.resize(values, 240)})
    if wording:
        table.attrs["variable_labels"] = {name: wording}
    return table


@pytest.mark.parametrize(
    ("panel", "reference"),
    [
        (("Q7", [*MARITAL[:4], "Single"]), ("v201", MARITAL)),
        (
            ("Q7", ["Primary", "High school", "Degree"]),
            ("d3", ["Primary", "High school", "Degree"]),
        ),
        (("Q7", ["Owns", "Rents privately", "Council"]), ("v9", ["Council", "Owns home", "Rents"])),
        (("Q7", ["Man", "Woman"]), ("v1", ["male", "female"])),
        (("Q12_age", AGES), ("AGE_R", AGES + 2)),
        (("income", AGES * 900), ("HHIncome", AGES * 1000)),
        (("general_health", SCALE), ("HealthGen", SCALE)),
        (("smoker", [0, 1]), ("smokes", YES_NO)),
        (("Q2", AGES, "How old are you?"), ("RIDAGEYR", AGES, "Age in years at screening")),
        (("Q3", YES_NO, "Do you have a passport?"), ("passport", [1, 2])),
    ],
)
def test_one_variable_under_two_names_is_paired(panel, reference):
    assert sd.compare(frame(*panel), frame(*reference)).renames == {panel[0]: reference[0]}


@pytest.mark.parametrize(
    ("panel", "reference"),
    [
        (("partner_age", AGES), ("age", AGES)),
        (("spouse_sex", ["Male", "Female"]), ("gender", ["Male", "Female"])),
        (("home_region", ["Kent", "Fife", "Avon"]), ("work_region", ["Kent", "Fife", "Avon"])),
        (("trust", SCALE), ("trust_police", SCALE)),
        (("vote_2019", ["Red", "Blue", "Green"]), ("vote_2024", ["Red", "Blue", "Green"])),
        (("Q1", SCALE), ("v8", SCALE)),
        (("Q1", ["Daily", "Once a week", "Never"]), ("v8", ["Daily", "Once a week", "Never"])),
        (("Q1", AGES), ("minutes", AGES)),
        (("Q1", SCALE, "Trust in local government"), ("v8", SCALE, "Trust in national government")),
        (("Q1", MARITAL, "Marital status of your mother"), ("v8", MARITAL, "Marital status")),
    ],
)
def test_two_variables_that_look_alike_are_not_paired(panel, reference):
    assert sd.compare(frame(*panel), frame(*reference)).renames == {}


def test_the_better_of_two_partners_is_chosen():
    reference = frame("a", MARITAL).join(frame("b", [*MARITAL, "Cohabiting"]))
    assert sd.compare(frame("Q1", MARITAL), reference).renames == {"Q1": "a"}


def test_no_real_variable_is_paired_with_another(nhanes):
    """Each half of the columns is set beside the other half, so every pair would be false."""
    rows = nhanes.sample(1500, random_state=1).drop(columns=["Race3", "AgeMonths", "HHIncomeMid"])
    assert sd.compare(rows.iloc[:, ::2], rows.iloc[:, 1::2]).renames == {}


@pytest.mark.parametrize("answers", [["No", "Yes"], [0, 1], [2, 3]])
@pytest.mark.parametrize("swap", [False, True])
def test_an_answer_that_one_sample_almost_never_gives_is_flagged(answers, swap):
    def kinds(count):
        rare = {"q": np.repeat(answers, [1000 - count, count])}
        samples = [rare, {"q": np.repeat(answers, [700, 300])}]
        return sd.compare(*(samples[::-1] if swap else samples)).mismatches

    (row,) = kinds(4).itertuples()
    assert row.kind == "rare answer"
    assert row.detail.startswith(f"The {'reference' if swap else 'panel'} almost never")
    assert "(0.4%, against 30.0%" in row.detail
    assert kinds(60).empty


def test_a_point_of_a_scale_is_flagged_only_in_a_sample_large_enough_to_have_it():
    reference = {"q": [1, 2, 3, 4, 5] * 100}
    assert "answers 3 (0.0%" in sd.compare({"q": [1, 2, 4, 5] * 50}, reference).mismatches.detail[0]
    assert sd.compare({"q": [1, 2, 4, 5] * 2}, reference).mismatches.empty


@pytest.fixture
def read_labelled(tmp_path):
    def read(labels):
        codes = pd.DataFrame({"q": np.resize(list(labels), 60), "age": AGES[:60], "w": 50.0})
        pyreadstat.write_dta(codes, tmp_path / "a.dta", variable_value_labels={"q": labels})
        return sd.read(tmp_path / "a.dta")

    return read


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
class TestYesCodedZero:
    BARE = pd.DataFrame({"q": [0, 0, 1] * 20, "age": AGES[:60], "w": 50.0})

    @pytest.mark.parametrize("swap", [False, True])
    def test_it_is_refused_beside_bare_codes(self, read_labelled, swap):
        samples = [self.BARE, read_labelled({0: "Yes", 1: "No"})]
        panel, survey = samples[::-1] if swap else samples
        assert "codes" in set(sd.compare(panel, survey).mismatches.kind)
        design = sd.Design(survey, "w")
        with pytest.raises(sd.DataError, match=r"codes 'Yes' as 0.*labels=False"):
            sd.estimate("age ~ q", panel, design, learner="glm")
        with pytest.raises(sd.DataError), with_every_mismatch(panel, design, ["age"], {"q"}):
            pass

    def test_renaming_the_column_does_not_hide_it(self, read_labelled):
        labelled, bare = read_labelled({0: "Yes", 1: "No"}), self.BARE.rename(columns={"q": "z"})
        applied = sd.compare(labelled, bare).apply(labelled, renames={"q": "z"})
        for panel in (labelled.rename(columns={"q": "z"}), applied):
            assert "codes" in set(sd.compare(panel, bare).mismatches.kind)

    def test_what_is_unambiguous_passes(self, read_labelled):
        inverted = read_labelled({0: "Yes", 1: "No"})
        for panel, survey in (
            (self.BARE, read_labelled({1: "Yes", 2: "No"})),
            (self.BARE.assign(q=self.BARE.q == 0), inverted),
            (self.BARE.replace({"q": {0: "yes", 1: "no"}}), inverted),
            (self.BARE, inverted.assign(q=(inverted.q == "Yes").astype(int))),
        ):
            assert "codes" not in set(sd.compare(panel, survey).mismatches.kind)
