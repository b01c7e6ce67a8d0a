"""How the areas are matched, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.small_areas.election import election, fit, rows_of

DATA = election(seats=12, respondents=400)
PANEL, CELLS, SEATS = DATA.panel, DATA.cells, DATA.seats


def cells(table):
    return {"design": sd.Design.from_cells(table, "people")}


REFUSALS = {
    "reference sample lacks 1 area of the nonprob.*'S005'": lambda: cells(
        CELLS[CELLS.seat != "S005"]
    ),
    "reference sample lacks 1 area of the table.*'S000'": lambda: cells(
        CELLS[CELLS.seat != "S000"]
    ),
    "predictors lacks 1 area.*'S011'": lambda: {"area_data": SEATS[:-1]},
    "several rows for 'S003'": lambda: {"area_data": pd.concat([SEATS, SEATS[3:4]])},
    "'last' is missing or undefined for 'S004'": lambda: {
        "area_data": SEATS.assign(last=SEATS["last"].mask(SEATS.index == 4))
    },
    "respondents in 'S005', where": lambda: cells(
        CELLS.assign(people=CELLS.people * (CELLS.seat != "S005"))
    ),
    "no column 'seats'. The nearest name is 'seat'": lambda: {"area": "seats"},
    "'seat' is missing in 1 row": lambda: {
        "panel": PANEL.assign(seat=PANEL.seat.mask(PANEL.index == 0))
    },
    "differs between the imputed copies": lambda: {
        "panel": [PANEL, PANEL.assign(seat=PANEL.seat[::-1].to_numpy())]
    },
    "Only 2 areas have respondents": lambda: {"panel": PANEL[PANEL.seat.isin(["S003", "S004"])]},
    "Take the area 'seat' out": lambda: {"formula": "score ~ age + factor(seat)"},
    "cannot honour by=": lambda: {"by": "age"},
    "no interaction": lambda: {"predictors": "last * region"},
    "predictors= needs area_data=": lambda: {"predictors": "last", "area_data": None},
    "Margins do not say": lambda: {
        "design": sd.Design.from_margins({"degree": {"no": 0.5, "yes": 0.5}})
    },
}


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_its_cause(message):
    with pytest.raises(sd.SurvDMLError, match=message):
        fit(DATA, **REFUSALS[message]())


def test_codes_match_across_types_and_the_table_keeps_the_user_s_own():
    def number(frame):
        return frame.seat.str[1:].astype(int) + 1

    own = SEATS.assign(seat=number(SEATS).map("{:02}".format))
    census = cells(CELLS.assign(seat=number(CELLS)))
    result = fit(DATA, panel=PANEL.assign(seat=number(PANEL) * 1.0), area_data=own, **census)
    np.testing.assert_allclose(rows_of(result).estimate, rows_of(fit(DATA)).estimate)
    assert len(own.merge(result.table(), on="seat")) == 12
    by_census = fit(DATA, panel=PANEL.assign(seat=number(PANEL)), area_data=None, **census)
    assert by_census.table().seat.tolist() == list(range(1, 13))


def test_a_dot_leaves_out_the_area_and_names_are_no_predictors():
    named = SEATS.assign(name=[f"Town {letter}" for letter in "abcdefghijkl"], year=2020)
    result = fit(DATA, "score ~ .", area_data=named)
    np.testing.assert_allclose(rows_of(result).estimate, rows_of(fit(DATA)).estimate)
    assert result.settings["predictors"] == ["last", "region"]
    assert any("'name', 'year'" in note for note in result.notes)


def test_predictors_chooses_and_transforms():
    chosen = fit(DATA, predictors="I(last^2)")
    made = fit(DATA, area_data=SEATS[["seat"]].assign(square=SEATS["last"] ** 2))
    np.testing.assert_allclose(rows_of(chosen).estimate, rows_of(made).estimate)


def test_a_respondent_without_an_area_counts_in_the_nation_alone():
    result = fit(DATA, panel=PANEL.assign(seat=PANEL.seat.mask(PANEL.index < 9)), missing="drop")
    assert result.table().score_respondents.sum() == 391
    assert result.aggregate().estimate.item() == pytest.approx(fit(DATA).national.estimate)


def test_a_subset_may_leave_areas_out():
    result = fit(DATA, subset="seat != 'S007'")
    assert "S007" not in set(result.table().seat)
    assert any("No estimate is given for 1 area" in note for note in result.notes)


def test_a_survey_need_not_reach_every_area_of_the_predictors():
    survey = CELLS[CELLS.seat != "S000"].sample(400, replace=True, random_state=0)
    with pytest.warns(sd.SurvDMLWarning, match="'S000'. They get no estimate"):
        result = fit(DATA, design=sd.Design(survey, "people"))
    assert len(result.table()) == 11
