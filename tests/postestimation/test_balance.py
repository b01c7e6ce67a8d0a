"""Covariate balance, against pandas and numpy on the inputs."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.support import make_pair

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")

PAIR = make_pair()


def by_hand(in_panel, in_survey, weights, survey_weights):
    reference = np.average(in_survey, weights=survey_weights)
    spread = np.sqrt(np.average((in_survey - reference) ** 2, weights=survey_weights))
    means = np.array([np.mean(in_panel), np.average(in_panel, weights=weights)])
    return [*means, reference, *(means - reference) / spread]


def numbers(table, covariate, level=""):
    return table.set_index(["covariate", "level"]).loc[covariate, level].iloc[:5].tolist()


def test_means_and_shares_within_a_subset():
    fit = PAIR.fit("y ~ poly(age, 2) * region", subset="sex == 'F'", folds=3)
    panel, survey = (frame[frame.sex == "F"] for frame in (PAIR.panel, PAIR.survey))
    table, weights = fit.balance(), (fit.weights(), survey.wt)
    assert list(table.level) == ["", "north", "south", "west"]
    assert numbers(table, "age") == pytest.approx(by_hand(panel.age, survey.age, *weights))
    expected = by_hand(panel.region == "south", survey.region == "south", *weights)
    assert numbers(table, "region", "south") == pytest.approx(expected)
    assert list(table.rows_nonprob[1:]) == list(panel.groupby("region").size())


def test_calibration_balances_exactly():
    fit = PAIR.fit("y + smokes ~ age + income + region", learner="kim_haziza")
    assert fit.balance("y").std_diff_adjusted.abs().max() < 1e-8
    assert fit.balance("y").std_diff_unadjusted.abs().max() > 0.3
    with pytest.raises(sd.OptionError, match="outcome"):
        fit.balance()


def test_codes_in_a_factor_and_the_selection_models_covariates_are_shown():
    table = PAIR.fit("y ~ factor(stratum)", selection="age").balance()
    assert list(table.level) == ["0", "1", "2", "3", ""]


def test_missing_values_have_a_row_of_their_own():
    pair = PAIR.change(both=lambda f: f.assign(age=f.age.mask(f.index % 10 == 0)))
    table = pair.fit("y ~ age", missing="category").balance()
    assert list(table.level) == ["", "(missing)"]
    assert list(table.unadjusted) == pytest.approx(
        [pair.panel.age.mean(), pair.panel.age.isna().mean()]
    )


def test_imputed_copies_are_averaged_even_where_one_lacks_a_level():
    other = PAIR.panel.assign(region=PAIR.panel.region.mask(PAIR.panel.index < 3, "isles"))
    fit = sd.estimate("y ~ region + age", [PAIR.panel, other], PAIR.design(), learner="glm")
    table = fit.balance()
    assert list(table.covariate) == ["region"] * 4 + ["age"]
    expected = pd.concat([PAIR.panel, other]).region.value_counts(normalize=True)
    assert dict(table.set_index("level").unadjusted[:4]) == pytest.approx(dict(expected))


def test_a_constant_is_balanced_and_no_covariate_gives_no_rows():
    table = PAIR.change(both=lambda frame: frame.assign(wave=0.1)).fit("y ~ wave").balance()
    assert numbers(table, "wave") == [0.1, 0.1, 0.1, 0, 0]
    empty = PAIR.fit("y ~ 1").balance()
    assert empty.empty
    assert list(empty) == list(table)
