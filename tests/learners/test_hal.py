import pickle
from itertools import product

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.linear_model import Lasso

from pysurvdml._base.errors import LearnerError, OptionError
from pysurvdml.learners import HAL, Stack
from pysurvdml.learners._base import Task, inner_folds
from pysurvdml.learners._hal_basis import list_functions, place_knots, size_bound
from pysurvdml.learners._hal_path import Path
from pysurvdml.learners._hal_quadratic import solve_quadratic
from pysurvdml.learners._validation import InnerFolds


def make_task(kind="gaussian", rows=400, seed=0, covariates="mixed"):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(rows, 2)), rng.integers(0, 2, rows)])
    if covariates == "dummies":
        x = np.hstack([np.eye(4)[rng.integers(0, 4, rows)] for _ in range(3)])[:, ::-1]
    y = truth(x) + rng.normal(size=rows)
    if kind != "gaussian":
        y = (rng.random(rows) < expit(truth(x) - 1)).astype(float)
    return Task(kind, x, y, rng.uniform(0.2, 3, rows), rng.integers(0, 40, rows), (), seed)


def truth(x):
    return np.abs(x[:, 0]) + x[:, 1] * x[:, 2]


def whole_basis(task, counts, order):
    basis = list_functions(task.x, place_knots(task.x, counts), order)
    return basis.evaluate(task.x).toarray().T


@pytest.mark.parametrize("penalty", [None, 2e-3, 5e-5])
@pytest.mark.parametrize("covariates", ["mixed", "dummies"])
@pytest.mark.parametrize(("kind", "order"), [("gaussian", 0), ("gaussian", 1), ("binomial", 0),
                                             ("binomial", 1)])  # fmt: skip
def test_the_solution_meets_the_optimality_conditions(kind, order, covariates, penalty):
    task = make_task(kind, covariates=covariates)
    options = {} if order else {"reduce_basis": 0}
    model = HAL(2, order, (12, 5), penalty=penalty, rescale=False, **options)._train(task)
    residual = task.weights * (task.y - model.predict(task.x)) / task.weights.sum()
    assert abs(residual.sum()) < 1e-6 * model.penalty
    assert np.abs(residual @ whole_basis(task, [12, 5], order)).max() < model.penalty * (1 + 1e-5)
    assert len(model.coefficients) > 0
    pull = model.basis.evaluate(task.x) @ residual
    np.testing.assert_allclose(pull, model.penalty * np.sign(model.coefficients), rtol=1e-5)


def test_held_out_loss_is_that_of_separate_fits_on_whole_clusters():
    task = make_task(covariates="dummies", rows=900)
    learner = HAL(2, rescale=False)
    values, fold = whole_basis(task, [50, 25], 1), inner_folds(task, 5)
    path = Path(learner._pose(task, fold)[1])
    ours, plain = [], []
    for penalty in (0.03, 0.015):
        assert path.solve(penalty, 1e-9)
        ours.append(path.held_out_loss())
        errors = np.empty(len(fold))
        for k in range(5):
            out = fold == k
            lasso = Lasso(penalty, tol=1e-12).fit(values[~out], task.y[~out], task.weights[~out])
            errors[out] = task.y[out] - lasso.predict(values[out])
        plain.append(np.average(errors**2, weights=task.weights) / 2)
    # Merging equal rows takes a constant off the loss.
    assert np.diff(ours) == pytest.approx(np.diff(plain), abs=1e-8)


def test_cluster_noise_is_not_mistaken_for_signal():
    rng = np.random.default_rng(3)
    groups = np.repeat(np.arange(40), 10)
    x, y = rng.normal(size=(40, 2))[groups], rng.normal(size=40)[groups]
    whole = HAL(2, 0).fit(x, y, groups=groups).predict(x)
    split = HAL(2, 0).fit(x, y).predict(x)
    assert whole.var() < 0.4 * y.var() < split.var()


@pytest.mark.parametrize("order", [0, 1])
def test_a_kink_and_an_interaction_are_learnt(order):
    task, fresh = make_task(rows=2000), make_task(seed=1).x
    error = HAL(2, order, (25, 10))._train(task).predict(fresh) - truth(fresh)
    assert np.mean(error**2) < (0.05 if order else 0.15)  # A linear model leaves 0.6.


def test_selection_gives_the_density_ratio():
    rng = np.random.default_rng(5)
    x = np.r_[rng.normal(0.7, 1, 3000), rng.normal(0, 1, 1000)][:, None]
    y, weights = np.repeat([1.0, 0.0], [3000, 1000]), np.repeat([1.0, 3.0], [3000, 1000])
    model = HAL()._train(Task("selection", x, y, weights, np.arange(4000), ("x",), 1, 1e-5))
    grid = np.linspace(-1, 1.5, 6)
    np.testing.assert_allclose(model.predict(grid[:, None]), np.exp(0.7 * grid - 0.245), rtol=0.2)


@pytest.mark.parametrize("covariates", ["mixed", "dummies"])
@pytest.mark.parametrize("order", [0, 1])
def test_the_units_of_y_x_and_the_weights_do_not_matter(order, covariates):
    task, fresh = make_task(covariates=covariates), make_task(seed=1, covariates=covariates).x

    def predict(x=task.x, y=task.y, weights=task.weights, at=fresh):
        return HAL(2, order, (12, 5)).fit(x, y, weights, groups=task.groups).predict(at)

    plain, unit = predict(), np.resize([1e5, 1e-3, 7.0], task.x.shape[1])
    np.testing.assert_allclose(predict(y=task.y + 100), plain + 100, atol=1e-8, rtol=0)
    np.testing.assert_allclose(predict(y=10 * task.y), 10 * plain, atol=1e-8)
    np.testing.assert_allclose(predict(weights=1e6 * task.weights), plain, atol=1e-8)
    np.testing.assert_allclose(predict(x=task.x * unit + 3, at=fresh * unit + 3), plain, atol=1e-6)


def test_whole_weights_equal_repeated_rows_and_zero_weights_absent_rows():
    task = make_task("binomial")
    x, counts = task.x.round(), np.random.default_rng(0).integers(0, 4, len(task.y))
    rows = np.repeat(np.arange(len(x)), counts)
    weighted = HAL(2, penalty=0.003).fit(x, task.y, counts).predict(x)
    repeated = HAL(2, penalty=0.003).fit(x[rows], task.y[rows]).predict(x)
    np.testing.assert_allclose(weighted, repeated, atol=1e-7)


def test_a_proportion_is_fitted_on_the_logit_scale():
    x = np.linspace(-2, 2, 200)[:, None]
    fitted = HAL().fit(x, expit(1.5 * x[:, 0])).predict(x)
    np.testing.assert_allclose(logit(fitted), 1.5 * x[:, 0], atol=0.01)


@pytest.mark.parametrize("events", [1, 2, 5])
def test_a_rare_outcome_keeps_its_mean(events):
    x, y = make_task().x, np.r_[np.ones(events), np.zeros(400 - events)]
    assert HAL(2, 1, 8).fit(x, y).predict(x).mean() == pytest.approx(events / 400, rel=1e-5)


def test_separated_classes_give_finite_probabilities():
    x = make_task().x
    fitted = HAL(2, 1, 8).fit(x, x[:, 0] > 0).predict(np.array([[-1e6, 0, 0], [1e6, 0, 0]]))
    assert 0 < fitted[0] < 0.5  # Hinges are flat below the lowest value.
    assert 1 - 1e-6 < fitted[1] < 1


def test_predictions_stay_within_a_deviation_of_the_outcomes():
    x = np.linspace(0, 10, 50)[:, None]
    assert HAL().fit(x, x[:, 0]).predict([[1e4]]) == pytest.approx(10 + x.std(ddof=1))


@pytest.mark.parametrize("x", [np.ones((4, 2)), np.empty((4, 0))])
def test_covariates_that_say_nothing_give_the_weighted_mean(x):
    assert HAL().fit(x, [1, 2, 3, 6], [1, 1, 1, 3]).predict(x) == pytest.approx(4)
    task = Task("selection", x, np.array([1.0, 1, 1, 0]), np.ones(4), np.arange(4), (), 0)
    assert HAL()._train(task).predict(x) == pytest.approx(3)


def test_a_constant_outcome_and_an_empty_basis():
    task = make_task()
    assert (HAL().fit(task.x, np.full(400, 7.0)).predict(task.x) == 7).all()
    nothing = HAL(1, 0, 1).fit(task.x, task.y)  # Each covariate's only step is constant.
    assert nothing.predict(task.x) == pytest.approx(task.y.mean())


@pytest.mark.parametrize("events", [1, 3])
def test_a_stack_copes_with_folds_that_hold_every_event(events):
    x, y = make_task().x, np.r_[np.ones(events), np.zeros(400 - events)]
    stack = Stack([HAL(2, 1, 5)]).fit(x, y, groups=np.arange(400) // 10)
    assert stack.predict(x).mean() == pytest.approx(events / 400, rel=1e-4)


def test_too_few_rows_need_a_fixed_penalty():
    with pytest.raises(LearnerError, match=r"too few.*penalty="):
        HAL().fit([[0], [1]], [0, 1])
    assert HAL(penalty=0.1).fit([[0], [1]], [0, 1]).predict([[1]]) == pytest.approx(0.8)


@pytest.mark.parametrize("penalty", [None, 0.01])
@pytest.mark.parametrize("kind", ["gaussian", "selection"])
def test_a_stack_gets_the_predictions_of_fits_without_each_fold(kind, penalty):
    task = make_task(kind, rows=900, covariates="dummies")
    inner = InnerFolds(task, 3)
    predictions, finish = inner.validate(HAL(2, penalty=penalty))
    model = finish()
    for rows in inner.held_out:
        alone = HAL(2, penalty=model.penalty)._train(task.rows(~rows))
        np.testing.assert_allclose(predictions[rows], alone.predict(task.x[rows]), atol=0.02)
    assert np.abs(predictions - model.predict(task.x)).max() > 0.1


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("covariates", ["mixed", "dummies"])
def test_the_size_bound_is_a_bound(order, covariates):
    x = make_task(covariates=covariates, rows=60).x
    knots = place_knots(x, [30, 12, 6])
    assert len(list_functions(x, knots, order).terms) <= size_bound(x, knots, order)


def test_a_huge_basis_is_refused_before_it_is_listed():
    x = np.random.default_rng(0).normal(size=(500, 300))
    with pytest.raises(OptionError, match=r"degree 4 on 300 columns.*GB.*max_cells.*num_knots"):
        HAL(4).fit(x, x[:, 0])


@pytest.mark.parametrize(
    "options",
    [{"max_degree": 0}, {"max_degree": 1.5}, {"smoothness_orders": 2}, {"num_knots": "ten"},
     {"smoothness_orders": [0, 1]}, {"num_knots": (5, 0)}, {"num_knots": ()}, {"penalty": 0},
     {"num_knots": (9, 5), "max_degree": 3}, {"penalty": float("nan")}, {"inner_folds": 1},
     {"reduce_basis": 0.1}, {"rescale": "no"}, {"max_cells": None}],
)  # fmt: skip
def test_a_bad_setting_is_named(options):
    with pytest.raises(OptionError, match=f"HAL's {next(iter(options))} must"):
        HAL(**options)._check("gaussian")


def test_it_clones_and_pickles():
    task, learner = make_task(), HAL(num_knots=[8, 3])
    first = pickle.loads(pickle.dumps(learner.fit(task.x, task.y))).predict(task.x)
    assert (clone(learner).fit(task.x, task.y).predict(task.x) == first).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_step_is_the_best_of_all_sign_patterns(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, 5)) + 3 * rng.normal(size=(30, 1))
    gram, target = x.T @ x / 30, x.T @ (x @ rng.normal(size=5)) / 30
    start, penalty = rng.normal(size=5) * rng.integers(0, 2, 5), rng.uniform(0.05, 1)

    def stationary(signs):
        beta, on = np.zeros(5), signs != 0
        beta[on] = np.linalg.solve(gram[on][:, on], (target - penalty * signs)[on])
        return beta

    best = min(
        map(stationary, np.array(list(product((-1, 0, 1), repeat=5)))),
        key=lambda beta: beta @ gram @ beta / 2 - target @ beta + penalty * np.abs(beta).sum(),
    )
    found = solve_quadratic(gram, target - gram @ start, start, penalty, 1e-10)
    assert found == pytest.approx(best, abs=1e-6)
    assert ((found == 0) == (best == 0)).all()
