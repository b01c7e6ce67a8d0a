"""Whether a reference's numbers are people, shares or relative sizes. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd

pytestmark = pytest.mark.filterwarnings("error::pysurvdml.SurvDMLWarning")
SHARES = pd.Series({"own": 0.5, "rent": 0.3, "other": 0.2}).rename_axis("tenure")
ROUTES = ["cells", "margins", "calibrate"]


def panel(*sizes):
    tenure = np.repeat(SHARES.index, sizes)
    noise = np.random.default_rng(0).normal(size=len(tenure))
    return pd.DataFrame({"tenure": tenure, "y": (tenure == "own") + noise})


def fit(route, total, data, **options):
    counts = (SHARES * total).round(6)
    if route == "cells":
        design = sd.Design.from_cells(counts, "n")
    elif route == "margins":
        design = sd.Design.from_margins([counts])
    else:
        design = sd.Design(panel(20, 20, 20).assign(w=900), "w").calibrate([counts])
    learner = {} if route == "margins" else {"learner": "kim_haziza"}
    return sd.estimate("y ~ tenure", data, design, **learner, **options)


def assert_post_stratified(result, data, size=np.inf):
    within = data.groupby("tenure").y
    unsampled = 1 - within.size() / (SHARES * size)
    variance = (SHARES**2 * unsampled * within.var(ddof=0) / within.size()).sum()
    assert result.estimate == pytest.approx(SHARES @ within.mean())
    # Wide enough for a correction for leverage, and too narrow for the other reading.
    assert result.std_error == pytest.approx(np.sqrt(variance), rel=0.02)
    reading = "relative sizes" if np.isinf(size) else "numbers of people"
    assert reading in " ".join(result.notes)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("total", [200, 437])
def test_targets_up_to_the_size_of_the_panel_are_relative(route, total):
    data = panel(150, 190, 97)
    assert_post_stratified(fit(route, total, data), data)


@pytest.mark.parametrize("route", ROUTES)
def test_targets_of_a_thousand_are_relative_unless_the_user_says_otherwise(route):
    data = panel(150, 150, 100)
    with pytest.warns(sd.SurvDMLWarning, match="unclear.*weight_scale='population'"):
        assert_post_stratified(fit(route, 1000, data), data)
    people = fit(route, 1000, data, weight_scale="population")
    assert people.std_error < 0.9 * fit(route, 1000, data, weight_scale="relative").std_error


@pytest.mark.parametrize("route", ["cells", "margins"])
def test_a_census_counts_people_and_the_summary_says_so(route):
    data = panel(150, 150, 100)
    result = fit(route, 2310, data)
    assert_post_stratified(result, data, 2310)
    assert result.totals().estimate[0] == pytest.approx(2310 * result.estimate)
    with pytest.warns(sd.SurvDMLWarning, match="would be 20% of that population"):
        assert_post_stratified(fit(route, 2000, data), data, 2000)


def test_scaled_margins_take_a_population_size():
    data = panel(150, 150, 100)
    result = sd.estimate("y ~ tenure", data, sd.Design.from_margins([SHARES * 400], 5000))
    assert_post_stratified(result, data, 5000)
    with pytest.raises(sd.OptionError, match=r"shares or percentages.*population_size="):
        fit("margins", 100, data, weight_scale="population")


def test_the_panel_shows_that_a_round_level_is_a_total():
    table = pd.DataFrame({"area": ["Realm", "a", "b"] * 3, "tenure": SHARES.index.repeat(3)})
    design = sd.Design.from_cells(table.assign(n=[30_000, 20_000, 10_000] * 3), "n")
    data = panel(50, 50, 50).assign(area=["a", "b"] * 75)
    with pytest.raises(sd.DataError, match=r"'Realm' in 'area'.*twice"):
        sd.estimate("y ~ tenure", data, design, learner="glm")


@pytest.mark.parametrize("route", ROUTES)
def test_counts_that_the_panel_outnumbers_in_a_margin_are_relative(route):
    data = panel(100, 120, 190)
    result = fit(route, 730, data)
    assert_post_stratified(result, data)
    assert "at some levels" in " ".join(result.notes)


def test_targets_scaled_to_the_panel_stay_relative_when_rows_are_dropped():
    data = panel(201, 121, 81)
    gappy = data.assign(y=data.y.mask(data.index % 10 == 0))
    assert_post_stratified(fit("margins", 403, gappy, missing="drop"), gappy.dropna())


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
def test_a_tiny_cell_that_the_panel_outnumbers_leaves_a_census_as_it_is():
    cells = pd.DataFrame({"tenure": SHARES.index, "area": list("aab"), "n": [2817, 1902, 4]})
    design = sd.Design.from_cells(cells.assign(hamlet=[0, 0, 1]), "n")
    data = panel(150, 150, 12).assign(hamlet=lambda frame: 1 * (frame.tenure == "other"))
    with pytest.raises(sd.OverlapError):  # As ever: its probability would be above 1.
        sd.estimate("y ~ hamlet", data, design, learner="kim_haziza")
    result = sd.estimate("y ~ hamlet", data, design, learner="xgboost", folds=2, seed=1)
    assert "numbers of people" in " ".join(result.notes)
