"""Each estimator and its variance, against the plain implementation and the mathematics."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logit

import pysurvdml as sd
from pysurvdml._estimators.inference import limits
from tests import plain
from tests.support import assert_same_answer, make_pair, row

PAIR = make_pair()
SIZE = len(PAIR.population)
RIGHT = " ~ age + income + region"


def folds_of(fit):
    table = fit.predictions()
    return [table.fold[table["sample"] == name].to_numpy() for name in ("reference", "nonprob")]


def assert_matches(fit, expected, **where):
    for name, (estimate, v_a, v_b) in expected.items():
        found = row(fit, name, **where)
        assert found.estimate == pytest.approx(estimate, rel=1e-8), name
        if not np.isnan(v_a):
            assert found.std_error_reference**2 == pytest.approx(v_a, rel=1e-7), name
            assert found.std_error_nonprob**2 == pytest.approx(v_b, rel=1e-7), name


@pytest.mark.parametrize("outcome", ["y", "smokes"])
@pytest.mark.parametrize("folds", [1, 5])
def test_plain_implementation_agrees_on_the_same_folds(outcome, folds):
    fit = PAIR.fit(outcome + RIGHT, folds=folds, cluster="psu", population_size=SIZE)
    expected = plain.analyse(PAIR.survey, PAIR.panel, outcome, SIZE, *folds_of(fit))
    assert_matches(fit, expected)
    ends = plain.interval(*expected["dr2"], df=36, proportion=outcome == "smokes")
    assert fit.conf_int == pytest.approx(ends, rel=1e-7)


@pytest.mark.parametrize("folds", [1, 5])
def test_plain_implementation_agrees_in_a_domain(folds):
    sizes = PAIR.population.region.value_counts().to_dict()
    options = {"by": "region", "population_size": SIZE, "domain_size": sizes}
    fit = PAIR.fit("smokes" + RIGHT, folds=folds, **options)
    west = PAIR.survey.region == "west", PAIR.panel.region == "west"
    expected = plain.analyse(
        PAIR.survey, PAIR.panel, "smokes", sizes["west"], *folds_of(fit), *west
    )
    assert_matches(fit, expected, domain="west")


def test_other_learners_leave_the_single_model_errors_empty():
    fit = PAIR.fit(folds=5)
    for name in ("ipw", "mass_imputation"):
        assert np.isfinite(row(fit, name).estimate)
        assert row(fit, name)[["std_error", "conf_low", "conf_high", "df"]].isna().all()


def derivatives(function, size, step=1e-4):
    """Of `function` in a multiplier of each of its `size` inputs, at 1."""
    units = np.eye(size) * step
    return np.array([(function(1 + unit) - function(1 - unit)) / (2 * step) for unit in units])


def cluster_variance(survey, estimator):
    """V_A by differentiating an estimator in each cluster's weights."""
    cluster = survey.psu.factorize()[0]
    w = survey.wt.to_numpy()
    slopes = derivatives(lambda factor: estimator(w * factor[cluster]), cluster.max() + 1)
    return plain.design_variance(survey, slopes[cluster] / np.bincount(cluster, w)[cluster])


@pytest.mark.parametrize("outcome", ["y", "smokes"])
def test_mass_imputation_error_is_that_of_its_stacked_equations(outcome):
    fit = PAIR.fit(outcome + RIGHT)
    x_a, x_b, y = (
        plain.matrix(PAIR.survey),
        plain.matrix(PAIR.panel),
        PAIR.panel[outcome].to_numpy(),
    )
    w, binary = PAIR.survey.wt.to_numpy(), outcome == "smokes"
    m = plain.fit_outcome(x_b, y, binary)
    slope_a, slope_b = (m(x) * (1 - m(x)) if binary else np.ones(len(x)) for x in (x_a, x_b))
    u = x_b @ np.linalg.solve((x_b.T * slope_b) @ x_b, (w * slope_a) @ x_a) * (y - m(x_b)) / w.sum()
    p = plain.fit_selection(x_a, w, x_b)(x_b)
    v_a = cluster_variance(PAIR.survey, lambda weights: np.average(m(x_a), weights=weights))
    assert row(fit, "mass_imputation").std_error ** 2 == pytest.approx(
        v_a + (1 - p) @ u**2, rel=1e-6
    )


@pytest.mark.parametrize("outcome", ["y", "smokes"])
def test_kim_haziza_solves_its_equations_and_needs_no_correction(outcome):
    fit = PAIR.fit(outcome + RIGHT, learner="kim_haziza")
    dr2, m_a, m_b, p = plain.kim_haziza(PAIR.survey, PAIR.panel, outcome)
    w, r = PAIR.survey.wt.to_numpy(), PAIR.panel[outcome].to_numpy() - m_b
    s2_a, s2_b = (m * (1 - m) if outcome == "smokes" else r.var() + 0 * m for m in (m_a, m_b))
    v_b = (1 - p) @ (r / p) ** 2 + w @ s2_a - np.sum(s2_b / p)
    v_a = plain.design_variance(PAIR.survey, m_a - dr2)
    assert_matches(fit, {"dr2": (dr2, v_a / w.sum() ** 2, v_b / w.sum() ** 2)})


@pytest.mark.parametrize("outcome", ["y", "smokes"])
def test_kim_haziza_in_a_domain_has_the_variance_of_its_derivative(outcome):
    fit = PAIR.fit(outcome + RIGHT, learner="kim_haziza", by="age > 50")

    def older(weights):
        inside = lambda frame: (frame.age > 50).to_numpy()  # noqa: E731
        return plain.kim_haziza(PAIR.survey, PAIR.panel, outcome, weights, domain=inside)[0]

    found = row(fit, domain="True")
    assert found.estimate == pytest.approx(older(None), rel=1e-8)
    assert found.std_error_reference**2 == pytest.approx(
        cluster_variance(PAIR.survey, older), rel=1e-4
    )


def test_repeats_take_the_median_and_add_the_spread():
    fit = PAIR.fit(folds=sd.CrossFit(repeats=3), cluster="psu")
    runs = []
    for _, table in fit.predictions().groupby("repeat"):
        folds = [table.fold[table["sample"] == s].to_numpy() for s in ("reference", "nonprob")]
        runs.append(plain.analyse(PAIR.survey, PAIR.panel, "y", SIZE, *folds)["dr2"])
    estimates, v_a, v_b = np.array(runs).T
    median = np.median(estimates)
    assert len(set(estimates)) == 3
    assert fit.estimate == pytest.approx(median)
    assert fit.std_error**2 == pytest.approx(np.median(v_a + v_b + (estimates - median) ** 2))


def test_linear_fluctuation_on_a_binary_outcome():
    fit = PAIR.fit("smokes" + RIGHT, fluctuation="linear")
    table = fit.predictions()
    a, b = table[table["sample"] == "reference"], table[table["sample"] == "nonprob"]
    step = ((PAIR.panel.smokes.to_numpy() - b.m) / b.pi).sum() / (b.pi**-2).sum()
    expected = np.average(a.m + step / a.pi, weights=PAIR.survey.wt)
    assert row(fit, "tmle2").estimate == pytest.approx(expected, rel=1e-10)


def test_fractional_outcome_gets_a_logistic_model():
    pair = PAIR.change(panel=lambda d: d.assign(share=expit((d.age - 45) / 10)))
    expected = np.average(expit((PAIR.survey.age - 45) / 10), weights=PAIR.survey.wt)
    assert pair.fit("share" + RIGHT).estimate == pytest.approx(expected, rel=1e-8)
    assert pair.fit("share" + RIGHT, family="gaussian").estimate != pytest.approx(
        expected, rel=1e-5
    )


def test_a_fold_without_events_shares_one_step_at_tiny_probabilities():
    pair = PAIR.change(
        panel=lambda d: d.assign(rare=1 * (d.index % 500 == 0)),
        survey=lambda d: d.assign(wt=d.wt * 1e4),
    )
    with pytest.warns(sd.SurvDMLWarning, match="events"):
        fit = pair.fit("rare ~ age", folds=5)
    a, b = (rows for _, rows in fit.predictions().groupby("sample", sort=False))
    y = pair.panel.rare.to_numpy()
    assert b.assign(y=y).groupby("fold").y.sum().min() == 0
    step = brentq(lambda e: ((y - expit(logit(b.m) + e / b.pi)) / b.pi).sum(), -1, 1, xtol=1e-20)
    expected = np.average(expit(logit(a.m) + step / a.pi), weights=pair.survey.wt)
    assert row(fit, "tmle2").estimate == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("interval", ["t", "normal"])
def test_interval_of_a_rare_proportion_stays_in_bounds(interval):
    pair = PAIR.change(panel=lambda d: d.assign(rare=d.index < 2))
    with pytest.warns(sd.SurvDMLWarning, match="events"):
        fit = pair.fit("rare ~ age", folds=5, interval=interval)
    assert fit.estimate < 1.96 * fit.std_error
    assert 0 <= fit.conf_int[0] < fit.estimate < fit.conf_int[1] < 0.05
    assert "one step serves all folds" in str(fit.notes)


def test_logit_limits_stay_sane_and_continuous_as_an_estimate_passes_zero():
    estimates = np.linspace(-0.02, 0.05, 701)
    low, high = limits(estimates, np.full(701, 0.01), np.full(701, np.inf), 0.95, logistic=True)
    assert (low < estimates).all()
    assert (high - estimates > 0.0196).all()
    assert (high - estimates < 0.06).all()
    assert np.abs(np.diff(high)).max() < 0.001


def test_normal_intervals_at_another_level():
    fit = PAIR.fit(interval="normal", level=0.9)
    assert fit.conf_int[1] - fit.estimate == pytest.approx(1.6448536269514722 * fit.std_error)


def test_intercept_only_models_give_the_naive_mean():
    for learner in ("glm", "kim_haziza", "auto"):
        fit = PAIR.fit("y ~ 1", learner=learner, folds=1)
        assert fit.estimate == pytest.approx(PAIR.panel.y.mean())


def test_selection_has_its_own_terms():
    table = PAIR.fit(selection="~ sex").predictions()
    for sex, rows in PAIR.panel.groupby("sex"):
        expected = len(rows) / PAIR.survey.wt[PAIR.survey.sex == sex].sum()
        np.testing.assert_allclose(
            table.pi[table["sample"] == "nonprob"].iloc[rows.index], expected
        )


def test_classifier_odds_in_both_forms_and_the_floor():
    from sklearn.tree import DecisionTreeClassifier

    options = {"selection": "sex", "selection_learner": DecisionTreeClassifier(), "folds": 1}
    exact = (PAIR.panel.sex == "M").sum() / PAIR.survey.wt[PAIR.survey.sex == "M"].sum()
    men = PAIR.panel.index[PAIR.panel.sex == "M"]
    np.testing.assert_allclose(1 / PAIR.fit(**options).weights()[men], exact)
    approximate = PAIR.fit(**options, selection_form="approximate")
    np.testing.assert_allclose(1 / approximate.weights()[men], exact / (1 + exact))
    with pytest.warns(sd.SurvDMLWarning) as caught:
        floored = PAIR.fit(folds=5, selection_floor=0.9)
    assert any("floor" in str(warning.message) for warning in caught)
    table = floored.predictions()
    np.testing.assert_allclose(
        table.pi[table.bounded], 0.9 * len(PAIR.panel) / PAIR.survey.wt.sum()
    )


@pytest.mark.parametrize("learner", ["auto", "glm"])
def test_one_seed_gives_one_answer_for_any_n_jobs(learner):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    one, two = (PAIR.fit(learner=learner, folds=3, seed=5, n_jobs=n) for n in (1, 2))
    assert one.tidy().equals(two.tidy())
    assert one.predictions().equals(two.predictions())
    assert PAIR.fit(learner="glm", folds=3, seed=6).estimate != one.estimate
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_a_drawn_seed_is_reported_and_reproduces_the_fit():
    fit = PAIR.fit(folds=5, seed=None)
    assert_same_answer(fit, PAIR.fit(folds=5, seed=fit.settings["seed"]), rtol=0)
