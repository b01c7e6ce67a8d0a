"""The default learner's quick route for categories, and GLM's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, softmax

from pysurvdml._crossfit.fitting import fit_and_predict, fit_shares
from pysurvdml.learners import GLM, Smooth, Stack
from pysurvdml.learners._base import equal_rows
from pysurvdml.learners._smooth import HastySmooth
from tests.learners.tasks import covariates, self_selection, task

RNG = np.random.default_rng(8)
X = covariates(6000)
CHANCES = softmax([np.sin(2 * X[:, 0]), X[:, 1] * X[:, 2], 0 * X[:, 0]], axis=0)
CODES = (RNG.random(len(X)) > CHANCES.cumsum(axis=0)).sum(axis=0)


def one_by_one(learner, levels, target):
    fits = [fit_and_predict(learner, levels.indicator(j), target).predictions for j in range(3)]
    return fits / np.sum(fits, axis=0)


def test_equal_rows_are_found_within_folds_however_many_columns():
    x = np.tile(RNG.integers(50, size=(100, 30)), (3, 1)).astype(float)
    x[1, 1:] = x[0, 1:]
    fold = 1 * (np.arange(300) >= 200)
    first, cell = equal_rows(x, fold)
    both = np.column_stack([x, fold])
    assert len(first) == len(np.unique(both, axis=0))
    np.testing.assert_array_equal(both[first][cell], both)


@pytest.mark.parametrize("x", [X, np.column_stack([X, X.sum(axis=1)])], ids=["plain", "collinear"])
def test_glms_shares_are_its_separate_fits(x):
    levels = task("binomial", x, CODES, RNG.uniform(0.5, 1.5, len(X)))
    shares = fit_shares(GLM(), levels, 3, x).predictions
    np.testing.assert_allclose(shares, one_by_one(GLM(), levels, x), rtol=1e-8)


def test_shares_are_about_as_close_to_the_truth_as_the_whole_ensembles():
    errors = np.zeros(2)
    for rows in np.split(np.arange(len(X)), 4):
        levels = task("binomial", X[rows], CODES[rows])
        quick = fit_shares(Stack.auto(), levels, 3, X)
        both = np.array([quick.predictions, one_by_one(Stack.auto(), levels, X)])
        errors += np.mean((both - CHANCES) ** 2, axis=(1, 2))
    assert errors[0] < 1.25 * errors[1]
    assert [member["term"] for member in quick.members] == [0, 1, 2]


def test_trees_find_a_product_of_three_that_the_smooth_fit_cannot():
    rng = np.random.default_rng(1)
    x = 1.0 * (rng.random((6000, 3)) < 0.5)
    truth = expit(4 * x.prod(axis=1) - x.sum(axis=1))
    binary = task("binomial", x, rng.random(len(x)) < truth)
    auto, smooth = (fit_and_predict(one, binary, x) for one in (Stack.auto(), Smooth()))
    assert [member["learner"] for member in auto.members] == ["boosted trees"]
    assert np.mean((auto.predictions - truth) ** 2) < np.mean((smooth.predictions - truth) ** 2) / 2


def test_repeated_rows_give_their_cells_shares():
    x = np.column_stack([X[:, 2], X[:, 0] > 0])
    shares = fit_shares(Stack.auto(), task("binomial", x, CODES), 3, x[:1]).predictions[:, 0]
    alike = CODES[(x == x[0]).all(axis=1)]
    np.testing.assert_allclose(shares, np.bincount(alike) / len(alike), atol=0.02)


def test_a_subsample_keeps_a_rare_level_and_its_share():
    codes = np.where(np.arange(len(X)) < 30, 3, CODES)
    thin = Stack.auto().set_params(max_rows=1000)
    shares = fit_shares(thin, task("binomial", X, codes), 4, X).predictions.mean(axis=1)
    np.testing.assert_allclose(shares, np.bincount(codes) / len(X), rtol=0.15)


def test_changed_members_are_honoured():
    levels, changed = task("binomial", X, CODES), Stack.auto().set_params(learners=["glm"])
    shares = fit_shares(changed, levels, 3, X).predictions
    np.testing.assert_allclose(shares, one_by_one(GLM(), levels, X), rtol=1e-8)


@pytest.mark.parametrize("x", [X[:3], np.ones((40, 2)), X[:, 0].reshape(60, 100)])
def test_few_rows_or_idle_columns_give_moderate_shares(x):
    shares = fit_shares(Stack.auto(), task("binomial", x, np.arange(len(x)) % 3), 3, x).predictions
    np.testing.assert_allclose(shares.mean(axis=1), 1 / 3, atol=0.1)


def test_a_hasty_fit_of_selection_is_close_to_the_exact_one_even_with_copied_columns():
    selection, x, _ = self_selection(share=0.3)
    selection = replace(selection, x=np.tile(selection.x, 2))
    hasty, exact = (one._train(selection) for one in (HastySmooth(), Smooth()))
    x = np.tile(x[:2000], 2)
    assert np.abs(hasty.score(x) - exact.score(x)).mean() < 0.02


def test_the_order_of_the_levels_changes_nothing():
    forward, backward = (
        fit_shares(Stack.auto(), task("binomial", X[:1500], codes[:1500]), 3, X).predictions
        for codes in (CODES, 2 - CODES)
    )
    np.testing.assert_allclose(forward, backward[::-1], rtol=1e-12)
