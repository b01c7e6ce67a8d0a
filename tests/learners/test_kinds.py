"""Counts, shares and weighted rows, for each native learner."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import poisson
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor

from pysurvdml import OptionError
from pysurvdml._crossfit.fitting import fit_and_predict, fit_selection, fit_shares
from pysurvdml.learners import GLM, HAL, Smooth, Stack, XGBoost
from pysurvdml.learners._loss import risk
from pysurvdml.learners._stack import resolve
from tests.learners.tasks import task

RNG = np.random.default_rng(5)
X = RNG.uniform(-1.5, 1.5, (1500, 2))
RATE = np.exp(0.5 + 0.7 * X[:, 0] - 0.4 * X[:, 1])
COUNTS = RNG.poisson(RATE).astype(float)
CHANCES = softmax([X[:, 0], 0 * X[:, 0], -X[:, 1]], axis=0)
CODES = (RNG.random(len(X)) > CHANCES.cumsum(axis=0)).sum(axis=0)
WEIGHTS = RNG.uniform(0.5, 1.5, len(X))
NATIVE = [GLM(), Smooth(), XGBoost(), Stack(["glm", Smooth()], folds=3), Stack.auto()]
each_native = pytest.mark.parametrize("learner", NATIVE, ids=lambda one: one._label)


def test_the_poisson_risk_is_the_log_likelihood_ratio():
    ratio = poisson.logpmf(COUNTS, COUNTS) - poisson.logpmf(COUNTS, RATE)
    expected = np.average(ratio, weights=WEIGHTS)
    assert risk("poisson", COUNTS, WEIGHTS, RATE) == pytest.approx(expected)


def test_the_poisson_glm_is_scikit_learns():
    peer = PoissonRegressor(alpha=0, tol=1e-12, solver="newton-cholesky").fit(X, COUNTS, WEIGHTS)
    ours = GLM().fit(X, COUNTS, WEIGHTS, family="poisson")
    np.testing.assert_allclose(ours.predict(X), peer.predict(X), rtol=1e-8)


@each_native
def test_counts_are_learnt_in_any_unit(learner):
    plain, scaled = (
        fit_and_predict(learner, task("poisson", X, unit * COUNTS), X).predictions / unit
        for unit in (1, 1e-4)
    )
    assert np.abs(np.log(plain / RATE)).mean() < 0.17
    np.testing.assert_allclose(scaled, plain, rtol=1e-5)


@each_native
def test_a_single_count_above_zero_gives_a_small_positive_mean(learner):
    y = 3.0 * (np.arange(200) == 17)
    fitted = fit_and_predict(learner, task("poisson", X[:200], y), X[:200]).predictions
    assert fitted.min() >= 0
    assert 0.3 < fitted.mean() / y.mean() < 3


@pytest.mark.parametrize("learner", [HAL(), Stack(["glm", "hal"]), LogisticRegression()])
def test_a_learner_without_a_log_link_is_refused_by_name(learner):
    with pytest.raises(OptionError, match=r"^(HAL has no log link|LogisticRegression is a class)"):
        resolve(learner)._check("poisson")


def test_a_regressor_fits_counts_as_it_is():
    fitted = fit_and_predict(resolve(LinearRegression()), task("poisson", X, COUNTS), X)
    np.testing.assert_allclose(fitted.predictions, LinearRegression().fit(X, COUNTS).predict(X))


@pytest.mark.parametrize("learner", [*NATIVE, HAL(1), resolve(LinearRegression())], ids=str)
def test_shares_sum_to_one_and_an_absent_level_gets_none(learner):
    fitted = fit_shares(learner, task("binomial", X, np.array([0, 1, 3])[CODES]), 4, X)
    np.testing.assert_allclose(fitted.predictions.sum(axis=0), 1)
    assert not fitted.predictions[2].any()
    assert np.abs(fitted.predictions[[0, 1, 3]] - CHANCES).mean() < 0.06
    assert {member["term"] for member in fitted.members} <= {0, 1, 3, None}


@each_native
def test_two_levels_are_the_binary_outcome(learner):
    binary = task("binomial", X, CODES == 0)
    alone = fit_and_predict(learner, binary, X).predictions
    np.testing.assert_allclose(fit_shares(learner, binary, 2, X).predictions, [1 - alone, alone])


@each_native
def test_shares_with_nothing_to_learn_from(learner):
    one = fit_shares(learner, task("binomial", X, np.ones(len(X))), 3, X[:1])
    assert one.predictions.tolist() == [[0], [1], [0]]
    flat = fit_shares(learner, task("binomial", X[:, :0], CODES, WEIGHTS), 3, X[:1, :0])
    np.testing.assert_allclose(flat.predictions[:, 0], np.bincount(CODES, WEIGHTS) / WEIGHTS.sum())
    assert fit_shares(learner, task("binomial", X, CODES), 3, X[:0]).predictions.shape == (3, 0)


@pytest.mark.parametrize("learner", [*NATIVE, HAL(1), resolve(LinearRegression())], ids=str)
def test_an_outcomes_weights_are_honoured(learner):
    learner._check_weights()
    weights = np.where(CODES == 0, 3.0, 1.0)
    weights /= weights.mean()
    for kind in ("gaussian", "binomial"):
        fitted = fit_and_predict(learner, task(kind, X, CODES == 0, weights), X).predictions
        assert weights @ ((CODES == 0) - fitted) / len(X) == pytest.approx(0, abs=0.015)
    shares = fit_shares(learner, task("binomial", X, CODES, weights), 3, X).predictions
    np.testing.assert_allclose(shares @ weights, np.bincount(CODES, weights), rtol=0.06)


@pytest.mark.parametrize("learner", [*NATIVE, HAL(1), resolve(LogisticRegression())], ids=str)
def test_base_weights_that_undo_the_selection_leave_none_to_learn(learner):
    x = np.repeat([0.0, 1, 0, 1], [200, 200, 100, 300])[:, None]
    weights = np.repeat([1, 1, 2, 2 / 3], [200, 200, 100, 300])
    selection = task("selection", x, np.arange(800) >= 400, weights, fraction=0.01)
    p = fit_selection(learner, selection, np.array([[0.0], [1]]), "odds").predictions
    np.testing.assert_allclose(p, 0.01, rtol=0.1)


@pytest.mark.parametrize("learner", [KNeighborsRegressor(), Stack(["glm", KNeighborsRegressor()])])
def test_an_outcome_learner_that_takes_no_weights_is_refused_by_name(learner):
    with pytest.raises(OptionError, match="KNeighborsRegressor takes no weights"):
        resolve(learner)._check_weights()
