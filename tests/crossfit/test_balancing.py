"""The calibration of the default learner's selection probabilities."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import pysurvdml as sd
from pysurvdml._base.linear import effective_size
from pysurvdml._crossfit.balancing import _added, balanced
from tests.support import make_pair

RNG = np.random.default_rng(3)
PEOPLE = np.column_stack([RNG.normal(size=(40_000, 2)), RNG.random(40_000) < 0.4])
MISSED = np.sin(2 * PEOPLE[:, 0]) + PEOPLE[:, 1] * (PEOPLE[:, 2] - 0.4)
JOINED = RNG.random(40_000) < expit(-3.5 + 0.5 * PEOPLE[:, 1] + 0.7 * MISSED)
ROWS = np.r_[np.arange(1500), np.flatnonzero(JOINED)]
X, WEIGHTS, BASE = PEOPLE[ROWS], np.full(1500, 40_000 / 1500), np.ones(JOINED.sum())
P = expit(-3.2 + 0.5 * X[:, 1])


def imbalance(p, values, base=BASE):
    return np.average(values[1500:], weights=base / p[1500:]) - values[:1500].mean()


@pytest.mark.parametrize("base", [BASE, np.exp(0.3 * X[1500:, 0])])
def test_a_term_that_p_missed_is_balanced_and_the_total_is_the_populations(base):
    p = balanced(P, X, WEIGHTS, base, 1)
    assert imbalance(P, MISSED[ROWS], base) > 0.4
    assert abs(imbalance(p, MISSED[ROWS], base)) < 0.06
    assert np.sum(base / p[1500:]) == pytest.approx(40_000)
    assert ((p > 0) & (p < 1)).all()


def test_reference_rows_get_the_same_function():
    true = expit(-3.5 + 0.5 * X[:1500, 1] + 0.7 * MISSED[ROWS[:1500]])
    before, after = (np.log(p[:1500] / true).var() for p in (P, balanced(P, X, WEIGHTS, BASE, 1)))
    assert after < before / 3


def test_a_few_cells_are_post_stratified():
    cell = 2 * X[:, 2] + (X[:, 0] > 0)
    x = np.column_stack([X[:, 2], X[:, 0] > 0])
    p = balanced(np.full(len(X), len(BASE) / 40_000), x, WEIGHTS, BASE, 1)
    totals = np.bincount(cell[1500:].astype(int), 1 / p[1500:])
    np.testing.assert_allclose(totals, np.bincount(cell[:1500].astype(int), WEIGHTS), rtol=0.01)


def test_neither_units_nor_the_scale_of_relative_weights_matter():
    plain = balanced(1e-7 * P, X, 1e7 * WEIGHTS, BASE, 1)
    moved = balanced(1e-9 * P, 1e9 + 1e6 * X, 1e9 * WEIGHTS, BASE, 1)
    np.testing.assert_allclose(100 * moved, plain, rtol=1e-5)


def test_with_the_true_p_the_weights_gain_little_variance():
    true = expit(-3.5 + 0.5 * X[:, 1] + 0.7 * MISSED[ROWS])
    before, after = (np.sum(p[1500:] ** -2) for p in (true, balanced(true, X, WEIGHTS, BASE, 1)))
    assert after < 1.15 * before


def test_a_region_that_the_panel_lacks_gives_no_wild_weight():
    x = X + np.outer(np.arange(len(X)) < 300, [8, 0, 0])
    p = balanced(P, x, WEIGHTS, BASE, 1)
    assert effective_size(1 / p[1500:]) >= 0.666 * effective_size(1 / P[1500:])
    assert (1 / p[1500:]).max() < 0.02 * 40_000


@pytest.mark.parametrize(("p", "x"), [(np.ones(len(X)), X), (P, X[:, :0])])
def test_a_census_or_no_covariate_is_left_alone(p, x):
    np.testing.assert_array_equal(balanced(p, x, WEIGHTS, BASE, 1), p)


def test_two_rows_of_each_sample_and_a_constant_column_are_enough():
    p = balanced(np.array([0.1, 1, 0.1, 1]), np.ones((4, 1)), np.full(2, 5.0), np.ones(2), 1)
    assert np.sum(1 / p[2:]) == pytest.approx(10)
    assert ((p > 0) & (p <= 1)).all()


def many_indicators():
    """Forty columns and weak overlap, with 1,500 reference rows for a billion people."""
    rng = np.random.default_rng(4)
    x = 1.0 * np.vstack([rng.random((1500, 40)) < 0.5, rng.random((1500, 40)) < 0.6])
    centred = x[1500:] - x[:1500].mean(axis=0)
    theta = minimize(lambda theta: np.log(np.exp(centred @ theta).sum()), np.zeros(40)).x
    raked = np.exp((x - 0.5) @ theta)
    return x, np.full(1500, 1e9 / 1500), raked * 1e9 / raked[1500:].sum()


def test_with_many_columns_a_noisy_p_gives_weights_no_more_variable_than_rakings():
    x, weights, raked = many_indicators()
    noisy = 1 / (raked * np.random.default_rng(5).lognormal(sigma=0.7, size=3000))
    found = 1 / balanced(noisy, x, weights, np.ones(1500), 1)[1500:]
    assert effective_size(1 / noisy[1500:]) < 0.8 * effective_size(raked[1500:])
    assert effective_size(found) > effective_size(raked[1500:])
    left = np.average(x[1500:], axis=0, weights=found) - x[:1500].mean(axis=0)
    assert np.abs(left).mean() < 0.1 * 0.1  # The shares began 0.1 apart.


def test_main_effects_that_p_shrank_are_balanced_with_less_spread_than_rakings():
    x, weights, raked = many_indicators()
    found = 1 / balanced(raked**-0.8, x, weights, np.ones(1500), 1)[1500:]
    left = np.average(x[1500:], axis=0, weights=found) - x[:1500].mean(axis=0)
    assert abs(left.mean()) < 0.03 * 0.1
    assert effective_size(found) > 1.1 * effective_size(raked[1500:])
    assert found.min() > raked[1500:].min()  # Plain linear calibration would go below zero.


def test_an_added_move_has_the_derivatives_that_newtons_method_is_given():
    odds, move = np.array([1e-4, 0.1, 1, 30]), np.array([[-50], [-1], [0], [2.5]])
    lower, at, upper = (np.array(_added(odds, move + step)) for step in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose((upper - lower)[:2] / 2e-4, at[1:], rtol=1e-4)
    np.testing.assert_allclose(at[1, 2], odds)
    assert at[1, 3, 3] == pytest.approx(30 + 2.5, abs=1e-3)


def test_a_panel_that_lacks_much_of_the_population_is_still_warned_of():
    rng = np.random.default_rng(6)
    panel = pd.DataFrame({"x": rng.uniform(0, 1, 600), "y": rng.normal(size=600)})
    design = sd.Design(pd.DataFrame({"x": rng.uniform(0, 2, 600), "w": 500}), "w")
    with pytest.warns(sd.SurvDMLWarning) as caught:
        sd.estimate("y ~ x", panel, design, seed=1)
    assert any("overlap too little" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
def test_the_default_learners_tmle_takes_one_step_in_a_thin_domain():
    pair = make_pair()
    fit = pair.fit("y ~ age", learner="auto", subset="age > 62")
    a, b = (rows for _, rows in fit.predictions().groupby("sample", sort=False))
    assert b.groupby("fold").size().min() < 50
    y, weights = pair.panel.y.to_numpy()[b.row], pair.survey.wt.to_numpy()[a.row]
    step = np.sum((y - b.m) / b.pi) / np.sum(b.pi**-2.0)
    found = fit.tidy().set_index("estimator").estimate["tmle2"]
    assert found == pytest.approx(np.average(a.m + step / a.pi, weights=weights))
