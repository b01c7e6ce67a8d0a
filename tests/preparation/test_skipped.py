"""Blank answers that an expression would count, or a box that would read as 100%."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PANEL = pd.DataFrame(
    {
        "sex": np.resize(["F", "M"], 200),
        "view": np.resize(["keen", "cool", "warm", "cool", None], 200),
        "score": np.resize([1, 2, np.nan, 3, 4], 200),
        "box": np.resize(["Selected", None, None, None, "Selected"], 200),
        "tick": np.resize([1, np.nan, np.nan, np.nan, 1], 200),
    }
)
MARGINS = sd.Design.from_margins({"sex": {"F": 0.5, "M": 0.5}})


def fit(outcome, **options):
    options = options or {"missing_outcomes": "exclude"}
    return sd.estimate(f"{outcome} ~ sex", PANEL, MARGINS, **options)


@pytest.mark.parametrize(
    "outcome",
    [
        "view %in% c('keen', 'warm')",
        "I(view not in ['cool'])",
        "ifelse(score %in% 3:4, 'high', 'low')",
        "I(100 * (view %in% 'keen' | score %in% 2))",
    ],
)
def test_membership_that_counts_skipped_answers_draws_a_warning_whose_advice_works(outcome):
    (warning,) = fit(outcome).warnings
    advised = warning.split("write ")[1].split(". To count")[0]
    result = fit(advised)
    assert not result.warnings
    assert "people who would answer" in " ".join(result.notes)


@pytest.mark.parametrize(
    "outcome",
    [
        "I(view == 'keen')",
        "view %in% c('keen', NA)",
        "I(!is.na(view) & view %in% 'keen')",
        "I(view %in% 'keen' & sex == 'F' & !is.na(view))",
        "pmax(score, 2, na.rm = TRUE)",
        "I(!is.na(box))",
    ],
)
def test_a_value_that_was_asked_for_draws_none(outcome):
    assert not fit(outcome).warnings


def test_it_is_a_note_where_nobody_is_being_left_out():
    result = fit("view %in% 'keen'", missing="raise")
    assert "counts 40 rows with no answer to 'view'" in " ".join(result.notes)
    assert result.estimate == pytest.approx(0.2)


@pytest.mark.parametrize("outcome", ["box", "tick", "I(box == 'Selected')", "factor(tick)"])
@pytest.mark.parametrize("options", [{"missing_outcomes": "exclude"}, {"missing": "drop"}])
def test_a_box_that_is_ticked_or_blank_draws_a_warning(outcome, options):
    assert "for the share who tick it" in " ".join(fit(outcome, **options).warnings)
