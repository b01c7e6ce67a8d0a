from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression

from pysurvdml._base.errors import OverlapError, SurvDMLWarning
from pysurvdml.learners import GLM
from tests.learners.tasks import covariates, self_selection, two_samples

RNG = np.random.default_rng(3)
X, WEIGHTS = covariates(400), RNG.uniform(0.2, 3, 400)
Y = X @ [1, -1, 2] + RNG.logistic(size=400)


def with_intercept(x):
    return np.column_stack([np.ones(len(x)), x])


def test_outcome_models_equal_scikit_learn():
    linear = LinearRegression().fit(X, Y, WEIGHTS).predict(X)
    np.testing.assert_allclose(GLM().fit(X, Y, WEIGHTS).predict(X), linear, atol=1e-11)
    logistic = LogisticRegression(C=1e300, solver="newton-cholesky", tol=1e-14)
    expected = logistic.fit(X, Y > 0, WEIGHTS).predict_proba(X)[:, 1]
    np.testing.assert_allclose(GLM().fit(X, Y > 0, WEIGHTS).predict(X), expected, atol=1e-9)


@pytest.mark.parametrize("rows", [400, 120_000])
def test_a_fractional_outcome_on_the_logistic_curve_is_reproduced(rows):
    x = covariates(rows)
    y = expit(x @ [1, -1, 2] - 1)
    np.testing.assert_allclose(GLM().fit(x, y).predict(x), y, atol=1e-10)


@pytest.mark.parametrize("y", [Y, Y > 0], ids=["linear", "logistic"])
def test_redundant_and_badly_scaled_columns_change_nothing(y):
    awkward = np.column_stack([X * [1e9, 1e-9, 1], np.full(400, 0.1), X[:, 0] + X[:, 2]])
    expected = GLM().fit(X, y).predict(X)
    np.testing.assert_allclose(GLM().fit(awkward, y).predict(awkward), expected, atol=1e-9)


@pytest.mark.parametrize("y", [Y, Y > 0], ids=["linear", "logistic"])
def test_raw_powers_of_a_year_equal_centred_ones(y):
    year = np.round(2000 + 8 * X[:, :1])
    raw, centred = year ** [1, 2, 3], (year - 2000) ** [1, 2, 3]
    expected = GLM().fit(centred, y).predict(centred)
    np.testing.assert_allclose(GLM().fit(raw, y).predict(raw), expected, atol=1e-6)


def test_separation_gives_the_limiting_probabilities():
    np.testing.assert_allclose(GLM().fit(X, X[:, 0] > 0).predict(X), X[:, 0] > 0, atol=1e-6)
    level, y = X[:, 2:], (Y > 0) * (1 - X[:, 2])
    expected = [y[X[:, 2] == 0].mean(), 0]
    np.testing.assert_allclose(GLM().fit(level, y).predict([[0], [1]]), expected, atol=1e-9)


@pytest.mark.parametrize(("share", "shrink"), [(0.05, 1), (0.05, 2e-8), (0.85, 1)])
def test_selection_solves_the_pseudo_likelihood_equations(share, shrink):
    task = self_selection(share=share, surveyed=5000)[0]
    task = replace(task, fraction=task.fraction * shrink)
    ratio, x = GLM()._train(task).predict(task.x), with_intercept(task.x)
    expected = (task.weights * ratio * (1 - task.y)) @ x
    np.testing.assert_allclose(expected, task.y @ x, atol=1e-11 * task.y.sum())
    scores = logit(task.fraction * ratio)
    np.testing.assert_allclose(x @ np.linalg.lstsq(x, scores, rcond=None)[0], scores, atol=1e-9)


def test_a_saturated_selection_model_gives_each_cell_its_sampling_fraction():
    reference, panel = np.repeat([[0.0], [1]], [30, 10], 0), np.repeat([[0.0], [1]], [3, 90], 0)
    task = two_samples(reference, np.full(40, 10.0), panel)
    p = task.fraction * GLM()._train(task).predict(np.array([[0.0], [1]]))
    np.testing.assert_allclose(p, [3 / 300, 90 / 100], rtol=1e-11)


def with_column(make):
    task = self_selection()[0]
    x = np.column_stack([task.x, make(task.x, task.y)])
    return task, replace(task, x=x, names=(*task.names, "added"))


@pytest.mark.parametrize(
    "make",
    [
        lambda x, panel: panel * (x[:, 1] > 1),
        lambda x, panel: (1 - panel) * (x[:, 1] > 1),
        lambda x, panel: x[:, 1] ** 2 + 30 * panel,
        lambda x, panel: x[:, 0] + x[:, 1] + 0.01 * np.sin(99 * x[:, 0]) + 0.2 * panel,
    ],
    ids=["only in the panel", "only in the survey", "out of range", "jointly out of range"],
)
def test_no_maximum_names_the_covariate(make):
    with pytest.raises(OverlapError, match=r"'added'.*selection_learner='auto'"):
        GLM()._train(with_column(make)[1])


def test_a_very_rare_level_of_one_sample_is_left_out_with_a_warning():
    plain, task = with_column(lambda x, panel: panel * (x[:, 1] > 2.7))
    with pytest.warns(SurvDMLWarning, match="'added' is rare"):
        fitted = GLM()._train(task).predict(task.x)
    np.testing.assert_allclose(fitted, GLM()._train(plain).predict(plain.x), rtol=1e-9)


def test_a_column_that_is_collinear_in_both_samples_is_harmless():
    plain, task = with_column(lambda x, panel: 1e9 * (x[:, 0] - x[:, 2]))
    expected = GLM()._train(plain).predict(plain.x)
    np.testing.assert_allclose(GLM()._train(task).predict(task.x), expected, rtol=1e-9)


def test_a_panel_larger_than_the_population_is_refused():
    with pytest.raises(OverlapError, match="weight_scale"):
        GLM()._train(two_samples(X[:50], np.ones(50), X[50:]))
