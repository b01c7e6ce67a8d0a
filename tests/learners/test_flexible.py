"""Smooth, XGBoost and auto, against known truths."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import clone

from pysurvdml._base.errors import OptionError
from pysurvdml.learners import GLM, Smooth, Stack, XGBoost
from tests.learners.tasks import covariates, self_selection, task, two_samples

X, NEW = covariates(1500), covariates(3000, seed=9)
NOISE = np.random.default_rng(4).normal(size=1500)
every_learner = pytest.mark.parametrize(
    "learner", [Smooth(), XGBoost(), Stack.auto()], ids=lambda learner: learner._label
)
SHAPES = {
    "product": lambda x: 2 * x[:, 0] * x[:, 2] + x[:, 1] ** 2,
    "wave": lambda x: 2 * np.sin(2 * x[:, 0]),
    "steps": lambda x: 2 * (x[:, 0] > 0.3) + 2 * (x[:, 1] < -0.5) * x[:, 2],
}


def unexplained(fitted, truth):
    return np.mean((fitted - truth) ** 2) / truth.var()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("learner", "most"), [(Smooth(), 0.03), (Stack.auto(), 0.03), (XGBoost(), 0.12)]
)
def test_shapes_that_a_linear_model_misses_are_learnt(learner, most, shape):
    truth = SHAPES[shape]
    assert unexplained(GLM().fit(X, truth(X) + NOISE).predict(NEW), truth(NEW)) > 0.3
    assert unexplained(clone(learner).fit(X, truth(X) + NOISE).predict(NEW), truth(NEW)) < most


def test_auto_loses_little_where_the_truth_is_linear():
    fitted = Stack.auto().fit(X, X @ [1, 1, 2] + NOISE).predict(NEW)
    assert np.mean((fitted - NEW @ [1, 1, 2]) ** 2) < 4 * 4 / len(X)  # Least squares: 4 / n.


def test_a_long_tailed_covariate_may_act_through_its_logarithm():
    fitted = Smooth().fit(np.exp(1.5 * X), X[:, 0] + 0.3 * NOISE).predict(np.exp(1.5 * NEW))
    assert unexplained(fitted, NEW[:, 0]) < 0.02


def test_one_interaction_is_found_among_many_dummies():
    x = (np.random.default_rng(5).random((1500, 40)) < 0.3).astype(float)
    truth = 3 * x[:, 11] * x[:, 29]
    assert unexplained(Smooth().fit(x, truth + NOISE).predict(x), truth) < 0.05


def test_terms_can_be_switched_off():
    y, corners = (
        SHAPES["product"](X) + NOISE,
        np.array([[1, 0, 1], [1, 0, 0], [0, 0, 1], [0, 0, 0]]),
    )
    assert Smooth(interactions=False).fit(X, y).predict(corners) @ [1, -1, -1, 1] == pytest.approx(
        0
    )
    line = np.array([[0, -1, 0], [0, 0, 0], [0, 1, 0]])
    assert Smooth(curves=False).fit(X, y).predict(line) @ [1, -2, 1] == pytest.approx(0)


@every_learner
def test_units_and_origins_do_not_matter(learner):
    x, y = X[:500], (SHAPES["steps"](X) + NOISE)[:500]
    plain = clone(learner).fit(x, y).predict(NEW)
    np.testing.assert_allclose(clone(learner).fit(x, y + 100).predict(NEW) - 100, plain, atol=1e-8)
    np.testing.assert_allclose(clone(learner).fit(x, 10 * y).predict(NEW) / 10, plain, atol=1e-8)
    np.testing.assert_allclose(clone(learner).fit(x * 1e9, y).predict(NEW * 1e9), plain, atol=1e-8)


@every_learner
@pytest.mark.parametrize(("share", "shrink"), [(0.05, 1), (0.05, 2e-8), (0.6, 1)])
def test_selection_probabilities_are_recovered_at_any_fraction(learner, share, shrink):
    selection, x, p = self_selection(lambda x: 0.8 * (x[:, 0] > 0) + x[:, 2], share, 20_000)
    model = learner._train(replace(selection, fraction=selection.fraction * shrink))
    fitted = selection.fraction * model.predict(x)
    assert np.mean(p / fitted) == pytest.approx(1, abs=0.1)
    assert np.mean(np.log(fitted / p) ** 2) < 0.4 * np.log(p).var()


@every_learner
def test_a_small_reference_sample_with_poor_overlap_gives_no_wild_weight(learner):
    panel = covariates(2000, seed=6)
    panel[:100, 0] += 8
    ratio = learner._train(two_samples(X[:250], np.full(250, 2000.0), panel)).predict(panel)
    assert np.mean(1 / ratio) == pytest.approx(1, abs=0.15)
    assert ratio.min() > 0.1


@every_learner
@pytest.mark.parametrize("events", [1, 4])
def test_a_handful_of_events(learner, events):
    x = np.column_stack([X, np.random.default_rng(7).random((1500, 20)) < 0.1])
    fitted = learner._train(task("binomial", x[:500], np.arange(500) < events)).predict(x[500:])
    assert 0 < fitted.mean() < 3 * events / 500
    assert fitted.max() < 0.6


def test_a_fractional_outcome_is_fitted_as_closely_as_its_noise_allows():
    fitted = Stack.auto().fit(X, expit(X[:, 0] ** 2 - 1)).predict(X)
    assert unexplained(fitted, expit(X[:, 0] ** 2 - 1)) < 1e-3


@every_learner
@pytest.mark.parametrize(
    "x",
    [X[:60, :0], np.ones((60, 2)), np.tile(X[:60], 2), NEW[:, 0].reshape(60, 50)],
    ids=["no column", "constant", "copies", "wide"],
)
def test_uninformative_columns_do_not_fit_noise(learner, x):
    fitted = clone(learner).fit(x, NOISE[:60]).predict(x)
    assert np.mean((fitted - NOISE[:60].mean()) ** 2) < 0.5 * NOISE[:60].var()


@every_learner
def test_copies_and_stored_fits_agree(learner):
    y = X[:300, 0] ** 2 + NOISE[:300]
    stored = pickle.loads(pickle.dumps(clone(learner).fit(X[:300], y)))
    again = pickle.loads(pickle.dumps(learner)).fit(X[:300], y)
    np.testing.assert_array_equal(stored.predict(NEW), again.predict(NEW))


def test_rounds_are_chosen_on_whole_clusters():
    cluster = np.repeat(np.arange(60), 20)
    x, y = X[cluster], NOISE[cluster]  # Only a cluster's own rows predict it.
    assert XGBoost().fit(x, y).predict(x).var() > 0.8 * y.var()
    assert XGBoost().fit(x, y, groups=cluster).predict(x).var() < 0.4 * y.var()


def test_boosting_reaches_the_pseudo_likelihood_of_a_saturated_model():
    reference, panel = np.repeat([[0.0], [1]], 1500, 0), np.repeat([[0.0], [1]], [600, 5400], 0)
    cells = two_samples(reference, np.full(3000, 4.5), panel)
    p = cells.fraction * XGBoost()._train(cells).predict(np.array([[0.0], [1]]))
    np.testing.assert_allclose(p, [600 / 6750, 5400 / 6750], rtol=0.03)


@pytest.mark.parametrize(
    ("learner", "setting"),
    [
        (XGBoost(max_depth=0), "max_depth"),
        (XGBoost(learning_rate=0), "learning_rate"),
        (XGBoost(max_rounds=2.5), "max_rounds"),
        (XGBoost(folds=1), "folds"),
        (XGBoost(min_leaf_share="2%"), "min_leaf_share"),
        (Smooth(curves="no"), "curves"),
    ],
)
def test_bad_settings_are_named(learner, setting):
    with pytest.raises(OptionError, match=setting):
        learner.fit(X, NOISE)
