"""The default learner's members and their held-out predictions, and shares by it and by GLM."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, Ridge

from pysurvdml._base import stable_ids
from pysurvdml._crossfit.fitting import fit_and_predict, fit_shares
from pysurvdml.learners import GLM, Smooth, Stack
from pysurvdml.learners._base import equal_rows
from pysurvdml.learners._loss import Link, unit_weights
from pysurvdml.learners._scoring import Scoring
from pysurvdml.learners._smooth import start_fit
from pysurvdml.learners._stack import Auto
from pysurvdml.learners._terms import Covariates
from pysurvdml.learners._xgboost import ResidualTrees
from tests.learners.tasks import covariates, self_selection, task
from tests.support import make_pair

RNG = np.random.default_rng(8)
X = covariates(6000)
CHANCES = softmax([np.sin(2 * X[:, 0]), X[:, 1] * X[:, 2], 0 * X[:, 0]], axis=0)
CODES = (RNG.random(len(X)) > CHANCES.cumsum(axis=0)).sum(axis=0)
REFITTED = Stack(Stack.auto().learners, folds=3)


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


def test_equal_rows_are_found_among_more_than_64_indicators():
    x = 1.0 * np.tile(np.eye(150), (2, 1))
    first, pattern = equal_rows(x, np.zeros(300, dtype=int))
    assert first.tolist() == list(range(150))
    assert pattern.tolist() == 2 * list(range(150))


@pytest.mark.parametrize("x", [X, np.column_stack([X, X.sum(axis=1)])], ids=["plain", "collinear"])
def test_glms_shares_are_its_separate_fits(x):
    levels = task("binomial", x, CODES, RNG.uniform(0.5, 1.5, len(X)))
    shares = fit_shares(GLM(), levels, 3, x).predictions
    np.testing.assert_allclose(shares, one_by_one(GLM(), levels, x), rtol=1e-8)


def test_shares_are_about_as_close_to_the_truth_as_a_fully_refitted_stacks():
    errors = np.zeros(2)
    for rows in np.split(np.arange(len(X)), 4):
        levels = task("binomial", X[rows], CODES[rows])
        quick = fit_shares(Stack.auto(), levels, 3, X)
        both = np.array([quick.predictions, one_by_one(REFITTED, levels, X)])
        errors += np.mean((both - CHANCES) ** 2, axis=(1, 2))
    assert errors[0] < 1.25 * errors[1]
    weights = pd.DataFrame(quick.members).groupby("term")["weight"].sum()
    assert weights.to_dict() == pytest.approx({0: 1, 1: 1, 2: 1})


def test_trees_find_a_product_of_three_that_the_smooth_fit_cannot():
    rng = np.random.default_rng(1)
    x = 1.0 * (rng.random((6000, 3)) < 0.5)
    truth = expit(4 * x.prod(axis=1) - x.sum(axis=1))
    binary = task("binomial", x, rng.random(len(x)) < truth)
    auto, smooth = (fit_and_predict(one, binary, x) for one in (Stack.auto(), Smooth()))
    assert max(auto.members, key=lambda member: member["weight"])["learner"] == "boosted trees"
    assert np.mean((auto.predictions - truth) ** 2) < np.mean((smooth.predictions - truth) ** 2) / 2


def test_no_tree_is_grown_where_main_effects_are_all_that_is_found(monkeypatch):
    monkeypatch.delattr(ResidualTrees, "_correct")
    x = 1.0 * np.array(list(product([0, 1], repeat=3))).repeat(50, axis=0)
    model = Stack.auto().fit(x, x @ [1, 2, 3] + np.tile([-1, 1], 200))
    np.testing.assert_allclose(model.predict(x), x @ [1, 2, 3], atol=0.05)
    assert len({member["risk"] for member in model.model_.members}) == 1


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
    fit = Scoring(Link.of(selection), selection.y, unit_weights(selection), True, hasty=True)
    shared = Covariates(selection.x)
    hasty, exact = Smooth()._finish(start_fit(shared, fit), shared, fit), Smooth()._train(selection)
    x = np.tile(x[:2000], 2)
    assert np.abs(hasty.score(x) - exact.score(x)).mean() < 0.02


def test_the_order_of_the_levels_changes_nothing():
    forward, backward = (
        fit_shares(Stack.auto(), task("binomial", X[:1500], codes[:1500]), 3, X).predictions
        for codes in (CODES, 2 - CODES)
    )
    np.testing.assert_allclose(forward, backward[::-1], rtol=1e-12)


def scores_without_the_last_third(kind, y, variance):
    columns = np.column_stack([np.ones(900), X[:900]])
    fit = Scoring(Link(kind), y, np.ones(900), binary=True)
    fit.use(columns)
    fit.improve(np.r_[1e8, np.full(3, variance)], tolerance=1e-10)
    return fit.score, fit.score_from_first(600)


def test_one_step_gives_the_ridge_regression_without_the_held_out_rows():
    y = X[:900] @ [1, -1, 2] + np.random.default_rng(2).normal(size=900)
    found = scores_without_the_last_third("gaussian", y, 0.02)[1]
    expected = Ridge(alpha=50).fit(X[:600], y[:600]).predict(X[:900])
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_one_step_comes_near_the_logistic_regression_without_them():
    y = 1.0 * (np.random.default_rng(2).random(900) < expit(X[:900] @ [1, -1, 1]))
    whole, found = scores_without_the_last_third("binomial", y, 0.5)
    refitted = LogisticRegression(C=0.5, tol=1e-10).fit(X[:600], y[:600])
    expected = refitted.decision_function(X[:900])
    assert np.abs(found - expected).mean() < 0.15 * np.abs(whole - expected).mean()


def test_the_held_out_risk_does_not_reward_fitting_noise():
    """Least squares on 40 columns and 200 rows has a risk of 0.8 in them, and 1.25 in others."""
    rng, risks = np.random.default_rng(3), []
    for _ in range(8):
        x = 1.0 * (rng.random((300, 40)) < 0.5)
        y = x @ rng.normal(size=40) + rng.normal(size=300)
        risks.append(Stack.auto()._train(task("gaussian", x, y)).members[0]["risk"])
    assert np.mean(risks) == pytest.approx(1.25, abs=0.15)


def test_rows_without_weight_play_no_part():
    y, weights = 1.0 * (CODES[:900] == 0), 1.0 * (np.arange(900) < 600)
    with_them = Stack.auto()._train(task("binomial", X[:900], y, weights))
    without = Stack.auto()._train(task("binomial", X[:600], y[:600]))
    np.testing.assert_array_equal(with_them.predict(X), without.predict(X))


def test_an_earlier_versions_checkpoint_opens_but_none_of_its_fits_is_used(tmp_path, monkeypatch):
    """Up to 0.2.0 the default learner was stored as "Auto", and it fitted in another way."""
    pair, options = make_pair(), {"learner": "auto", "folds": 2}
    with monkeypatch.context() as earlier:
        earlier.setitem(stable_ids._ids, Auto, "Auto")
        earlier.setattr(Auto, "_train", lambda self, task: Smooth()._train(task))
        pair.fit(**options, checkpoint=tmp_path)
    resumed = pair.fit(**options, checkpoint=tmp_path)
    assert len(list(tmp_path.glob("*.npz"))) == 2 * 4
    assert resumed.tidy().equals(pair.fit(**options).tidy())
