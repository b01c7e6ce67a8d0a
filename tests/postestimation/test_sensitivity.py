"""The sensitivity analysis, against its formula written out, and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import pysurvdml as sd
from tests.postestimation.sensitivity_study import Setting, simulate
from tests.support import make_pair

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")

PAIR = make_pair()
BOTH = "y + smokes ~ age + income + region"
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "df"]


def imputed_fit():
    copies = [
        PAIR.panel,
        PAIR.panel.assign(income=PAIR.panel.income.mask(PAIR.panel.index < 20, 0)),
    ]
    return sd.estimate(BOTH, copies, PAIR.design(), learner="glm", seed=1)


FITS = {
    "parametric": lambda: PAIR.fit(BOTH),
    "domains": lambda: PAIR.fit(BOTH, by="sex", level=0.9),
    "repeats": lambda: PAIR.fit(BOTH, folds=sd.CrossFit(3, repeats=3), interval="normal"),
    "kim_haziza": lambda: PAIR.fit(BOTH, learner="kim_haziza", by="sex"),
    "relative": lambda: PAIR.fit(BOTH, weight_scale="relative", subset="age < 50"),
    "imputed": imputed_fit,
    "no covariate": lambda: PAIR.fit("y + smokes ~ 1"),
}


@pytest.mark.parametrize("name", FITS)
def test_no_difference_is_exactly_dr2(name):
    fit = FITS[name]()
    table = fit.sensitivity()
    none = table[table.amount == table.scale.map({"shift": 0, "odds_ratio": 1})]
    dr2 = fit.tidy().query("estimator == 'dr2'")
    assert list(none.outcome) == list(dr2.outcome)
    assert list(none.domain) == list(dr2.domain)
    np.testing.assert_allclose(none[NUMBERS], dr2[NUMBERS], rtol=1e-12)


def test_a_shift_moves_the_mean_by_the_share_outside_the_sample():
    fit = PAIR.fit(by="sex")
    outside = 1 - PAIR.panel.groupby("sex").size() / PAIR.survey.groupby("sex").wt.sum()
    expected = fit.tidy().query("estimator == 'dr2'").estimate.to_numpy() - 0.4 * outside
    np.testing.assert_allclose(fit.sensitivity(-0.4).estimate, expected, rtol=1e-12)


@pytest.mark.parametrize("outcome", ["y", "smokes"])
def test_the_estimate_and_its_variance_written_out(outcome):
    survey = PAIR.survey.assign(wt=PAIR.survey.wt / 5)  # A third of the population is in the panel.
    design = sd.Design(survey, weights="wt")
    options = {"learner": "glm", "folds": 3, "seed": 1}
    fit = sd.estimate(f"{outcome} ~ age", PAIR.panel, design, **options)
    a, b = (rows for _, rows in fit.predictions().groupby("sample", sort=False))

    def outside(m):
        return m + 1.7 if outcome == "y" else expit(logit(m) + np.log(1.7))

    w, y, m, p = (np.asarray(v) for v in (survey.wt, PAIR.panel[outcome], b.m, b.pi))
    slope = (outside(m + 1e-6) - outside(m - 1e-6)) / 2e-6
    correction = (1 / p - 1) * slope * (y - m)
    mean = (w @ outside(a.m.to_numpy()) + (y - outside(m)).sum() + correction.sum()) / w.sum()
    from_survey = len(w) * np.var(w * (outside(a.m.to_numpy()) - mean), ddof=1)
    from_unseen = ((1 / p - 1) * slope * (y - m) ** 2).sum()
    error = np.sqrt(from_survey + correction @ correction + from_unseen) / w.sum()
    row = fit.sensitivity([1.7]).iloc[0]
    assert (row.estimate, row.std_error) == pytest.approx((mean, error), rel=1e-7)


@pytest.mark.parametrize(
    "setting",
    [
        Setting(binary=True, amount=2.5, fraction=0.05, population=10_000, reference=400),
        Setting(binary=True, amount=0.3, fraction=0.5, population=2000, reference=1000),
        Setting(binary=False, amount=2.0, fraction=0.5, population=2000, reference=1000),
    ],
    ids=str,
)
def test_the_true_amount_recovers_the_truth(setting):
    found = simulate(setting, replicates=100, seed=1)
    assert abs(found["bias"]) < 3.5 * found["spread"] / np.sqrt(100)
    assert found["dr2_bias"] * np.sign(setting.amount - setting.binary) < -3 * found["spread"]
    assert found["mean_se"] / found["spread"] == pytest.approx(1, abs=0.25)
    assert found["coverage"] >= 0.87


@pytest.mark.parametrize("name", ["domains", "repeats", "imputed"])
@pytest.mark.parametrize(("outcome", "value"), [("y", 1.0), ("y", 3.5), ("smokes", 0.2)])
def test_the_amount_that_reaches_a_value(name, outcome, value):
    fit = FITS[name]()
    for row in fit.sensitivity(reaches=value, outcome=outcome).itertuples():
        none = 0 if outcome == "y" else 1
        amounts = [row.amount, none + 0.99 * (row.amount - none)]
        table = fit.sensitivity(amounts, outcome=outcome)
        at, short = table[table.domain == row.domain].itertuples()
        limit = at.conf_low if row.amount < none else at.conf_high
        assert limit == pytest.approx(value, abs=1e-8)
        assert at.estimate == pytest.approx(row.estimate)
        assert not short.conf_low <= value <= short.conf_high


def test_a_value_inside_the_interval_needs_no_departure():
    fit = PAIR.fit("smokes ~ age")
    assert fit.sensitivity(reaches=fit.estimate + fit.std_error).amount.item() == 1


def test_a_value_below_what_the_sample_itself_holds_is_never_reached():
    fit = PAIR.fit("smokes ~ age")
    assert PAIR.panel.smokes.sum() / PAIR.survey.wt.sum() > 0.02
    assert fit.sensitivity(reaches=0.001)[["amount", *NUMBERS]].isna().all(axis=None)


def test_an_empty_level_keeps_its_rows_without_numbers():
    pair = PAIR.change(panel=lambda frame: frame[frame.region != "west"])
    fit = pair.fit("y ~ age", by="region")
    for table in (fit.sensitivity([0.5]), fit.sensitivity(reaches=0)):
        assert list(table.domain) == ["north", "south", "west"]
        assert list(table.estimate.isna()) == [False, False, True]


def test_a_linear_model_of_a_binary_outcome_takes_shifts():
    table = PAIR.fit("smokes ~ age", family="gaussian").sensitivity(pd.Series([-0.1, 0.1]))
    assert list(table.scale) == ["shift", "shift"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amounts": [1.5]}, "odds ratios for some outcomes"),
        ({"amounts": [0, 1], "outcome": "smokes"}, "positive"),
        ({"amounts": [], "outcome": "y"}, "empty"),
        ({"amounts": "1.5", "outcome": "y"}, "finite numbers"),
        ({"amounts": [np.nan], "outcome": "y"}, "finite numbers"),
        ({"amounts": [1], "reaches": 0.5}, "not both"),
        ({"reaches": 30, "outcome": "smokes"}, "between 0 and 1"),
        ({"outcome": "drinks"}, "drinks"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(sd.OptionError, match=message):
        PAIR.fit(BOTH).sensitivity(**arguments)
