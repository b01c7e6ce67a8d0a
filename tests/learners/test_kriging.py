"""The default learner's fourth member, for outcomes with little noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from pysurvdml.learners import Smooth, Stack, _kriging
from pysurvdml.learners._kriging import _Process, krige
from tests.learners.tasks import covariates, task

X, NEW = covariates(300), covariates(1000, seed=5)
NOISE = np.random.default_rng(1).normal(size=300)


def ripple(x):
    return 3 * x[:, 0] + np.sin(2 * x[:, 0] * x[:, 1])


def members(model):
    return [member["learner"] for member in model.members]


def test_the_scales_are_as_likely_as_scikit_learns():
    y = np.sin(2 * X[:, 0] * X[:, 1]) + 0.2 * NOISE
    logs = _Process(X, np.zeros((300, 300)), np.ones(300)).likeliest(y)
    kernel = 1.0 * (Matern(np.sqrt(3) / np.exp(logs[:-1]), nu=1.5) + WhiteKernel(np.exp(logs[-1])))
    variance = y @ np.linalg.solve(kernel(X), y) / 300
    peer = GaussianProcessRegressor(1.0 * (Matern(np.ones(3), (0.1, 700), 1.5) + WhiteKernel(0.1)))
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(Warning)  # The idle column's scale ends at its bound.
        peer.fit(X, y)
    ours = peer.log_marginal_likelihood(np.r_[np.log(variance), kernel.theta[1:]])
    assert ours == pytest.approx(peer.log_marginal_likelihood_value_, abs=1)


def test_held_out_predictions_are_those_of_a_process_without_the_fold(monkeypatch):
    logs, y = np.array([0.5, 0.2, -1.0, -2.0]), ripple(X) + 0.1 * NOISE
    monkeypatch.setattr(_Process, "likeliest", lambda self, y: logs)
    weights = np.random.default_rng(2).uniform(0.5, 2, 300)
    training, held_out = task("gaussian", X, y, weights), np.arange(300) % 3 == 0
    predictions, model = krige(training, Smooth()._train(training), held_out)
    terms, residuals = model.base.columns(X), y - model.base.predict(X)
    prior = Matern(np.sqrt(3) / np.exp(logs[:-1]), nu=1.5)(model.scores(X)) + 0.3 * terms @ terms.T
    noisy = prior + np.diag(np.exp(logs[-1]) * weights.mean() / weights)
    every = np.ones(300, dtype=bool)
    for used, out, found in [(~held_out, held_out, predictions), (every, every, model.predict(X))]:
        added = prior[:, used] @ np.linalg.solve(noisy[np.ix_(used, used)], residuals[used])
        assert_allclose(found, (y - residuals + added)[out], atol=1e-6)


@pytest.mark.parametrize("most_rows", [1500, 200])
def test_it_learns_what_the_other_members_miss(most_rows, monkeypatch):
    monkeypatch.setattr(_kriging, "_MOST_ROWS", most_rows)
    training, auto = task("gaussian", X, ripple(X) + 0.1 * NOISE), Stack.auto()
    with_it, without = auto._train(training), Stack(auto.learners, 3)._train(training)
    assert members(with_it) == [*members(without), "kriging"]
    errors = [np.mean((one.predict(NEW) - ripple(NEW)) ** 2) for one in (with_it, without)]
    assert errors[0] < 0.7 * errors[1]


def test_it_is_not_tried_on_a_noisy_or_a_binary_outcome():
    for training in (task("gaussian", X, ripple(X) + 3 * NOISE), task("binomial", X, X[:, 0] > 0)):
        assert "kriging" not in members(Stack.auto()._train(training))


def test_units_change_nothing():
    y, units = ripple(X) + 0.1 * NOISE, np.array([1e6, 1e-4, 3])
    plain = Stack.auto()._train(task("gaussian", X, y)).predict(NEW)
    rescaled = Stack.auto()._train(task("gaussian", X * units, 1e5 * y - 7)).predict(NEW * units)
    assert_allclose((rescaled + 7) / 1e5, plain, atol=1e-3)


@pytest.mark.parametrize("rows", [8, 300])
@pytest.mark.parametrize("x", [X, X.round(), X[:, 2:]], ids=["numbers", "ties", "one indicator"])
def test_an_outcome_without_noise_is_fitted_with_any_weights(x, rows):
    y, weights = 2 + 3 * x[:, -1] + x[:, 0], np.exp(2 * NOISE) * (np.arange(300) % 7 > 0)
    model = Stack.auto()._train(task("gaussian", x[:rows], y[:rows], weights[:rows]))
    assert np.isfinite(model.predict(x)).all()
    if rows == 300:
        assert_allclose(model.predict(x), y, atol=0.01)
