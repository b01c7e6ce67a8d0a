"""Quantiles, against a plain inversion and `svyquantile`."""

import numpy as np
import pytest
from scipy import stats

import pysurvdml as sd
from tests import plain
from tests.questionnaire import RIGHT, census, folds_of, questionnaire, rows, run
from tests.support import numbers_from_r

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PAIR = questionnaire()


def test_quantiles_and_limits_equal_the_plain_implementation():
    fit = run(sd.quantile, "y" + RIGHT, PAIR, probs=[0.1, 0.5], folds=5, interval="normal")
    models, y = plain.CrossFitted(PAIR.survey, PAIR.panel, *folds_of(fit)), PAIR.panel.y.to_numpy()
    values = np.sort(y)
    for prob, found in zip([0.1, 0.5], rows(fit).itertuples(), strict=True):
        first = next(t for t in values if np.average(y <= t, weights=1 / models.p_b) >= prob)
        m = models.mean_of(y <= first, binary=True)
        shares = np.array([models.total(y <= t, m) for t in values]) / models.w.sum()
        quantile = values[shares >= prob][0]
        below, at = (models.ratio(1.0 * side, m)[1] for side in (y < quantile, y <= quantile))
        reach = stats.norm.ppf(0.975)
        low, high = (values[shares >= end][0] for end in (prob - reach * below, prob + reach * at))
        assert (found.term, found.estimate) == (str(prob), quantile)
        assert (found.conf_low, found.conf_high) == (low, high)
        assert found.std_error == pytest.approx((high - low) / 2 / reach)


def test_a_monotone_change_of_the_outcome_carries_through():
    fit = run(
        sd.quantile, "daily + log(daily)" + RIGHT, PAIR, by="mood", missing_outcomes="exclude"
    )
    ends = ["estimate", "conf_low", "conf_high"]
    plain_scale, logs = (rows(fit, outcome=name)[ends] for name in ("daily", "log(daily)"))
    np.testing.assert_allclose(np.log(plain_scale), logs)


def test_limits_of_heaped_answers_are_answers():
    fit = run(sd.quantile, "visits" + RIGHT, PAIR, probs=[0.25, 0.5, 0.75, 0.95])
    ends = rows(fit)[["conf_low", "estimate", "conf_high"]].to_numpy()
    assert np.isin(ends, PAIR.panel.visits).all()
    assert (np.diff(ends) >= 0).all()
    assert "Go by the intervals" in " ".join(fit.notes)


def test_the_covariance_of_two_quartiles_is_near_that_of_theory():
    """For a simple random sample, the lower and upper quartiles correlate by 1/3."""
    fit = run(sd.quantile, "y" + RIGHT, PAIR, probs=[0.25, 0.75])
    covariance = fit.vcov("naive").to_numpy()
    assert covariance[0, 1] / np.sqrt(covariance.diagonal().prod()) == pytest.approx(
        1 / 3, abs=0.01
    )
    spread = fit.contrast(0.75, 0.25)
    assert spread.estimate.item() == pytest.approx(np.diff(rows(fit).estimate).item())


@pytest.mark.r("survey")
def test_a_census_and_the_survey_alone_give_svyquantiles_values():
    pair, design = census(PAIR.population.iloc[::12].reset_index(drop=True))
    both, probs = questionnaire(with_outcome=True), [0.05, 0.25, 0.5, 0.9]
    expected = numbers_from_r(
        """
        of <- function(data) {
          design <- survey::svydesign(~1, weights = ~wt, data = data)
          coef(survey::svyquantile(~ y + visits, design, c(0.05, 0.25, 0.5, 0.9), ci = FALSE))
        }
        c(of(people), of(survey))
        """,
        people=pair.survey,
        survey=both.survey,
    )
    whole = rows(run(sd.quantile, "y + visits" + RIGHT, pair, design, probs))
    own = rows(run(sd.quantile, "y + visits" + RIGHT, both, None, probs), "hajek")
    np.testing.assert_allclose([*whole.estimate, *own.estimate], expected)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y", {"probs": 50}, "probs"),
        ("y", {"probs": []}, "probs"),
        ("y", {"probs": [0.5, 0.5]}, "different"),
        ("y", {"family": "binomial"}, "family"),
        ("y", {"fluctuation": "linear"}, "fluctuation"),
        ("party", {}, "categorical"),
    ],
)
def test_what_a_quantile_cannot_honour_is_refused(formula, options, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        run(sd.quantile, formula + RIGHT, PAIR, **options)


def test_what_belongs_to_means_is_refused():
    fit = run(sd.quantile, "y" + RIGHT, PAIR, probs=0.5)
    assert fit.conf_int[0] < fit.estimate < fit.conf_int[1]
    for method in (fit.totals, fit.sensitivity):
        with pytest.raises(sd.OptionError, match="quantile"):
            method()
