from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor

import pysurvdml as sd
from pysurvdml._base.errors import LearnerError, OptionError, OverlapError, SurvDMLWarning
from pysurvdml.learners import GLM, HAL, Smooth, Stack, XGBoost
from pysurvdml.learners._base import inner_folds
from pysurvdml.learners._stack import _thinned, convex_weights, resolve
from pysurvdml.learners._validation import held_out_rows
from tests.learners.tasks import covariates, self_selection, task

X = covariates(600)
Y = X[:, 0] + 0.5 * X[:, 1] ** 2 + np.random.default_rng(1).normal(size=600)


@pytest.mark.parametrize(
    ("kind", "loss"), [("gaussian", mean_squared_error), ("binomial", log_loss)]
)
def test_weights_equal_a_general_optimiser(kind, loss):
    rng = np.random.default_rng(2)
    y, weights = rng.random(600) < expit(X[:, 0] + X[:, 1]), rng.uniform(0.2, 3, 600)
    columns = expit(np.column_stack([2 * X[:, 0], 3 * X[:, 1], -X[:, 0]]))
    expected = minimize(
        lambda w: loss(y, columns @ w / w.sum(), sample_weight=weights) + (w.sum() - 1) ** 2,
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        tol=1e-13,
    ).x
    found = convex_weights(task(kind, X, y, weights), columns, np.zeros(3))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_members_report_their_clustered_risk_and_are_refitted_on_all_rows():
    outcome = task("gaussian", X, Y, groups=np.arange(600) // 10)
    members = [LinearRegression(), KNeighborsRegressor(15)]
    model = Stack([members[0], ("near", members[1])])._train(outcome)
    assert [row["learner"] for row in model.members] == ["LinearRegression", "near"]
    folds, expected = PredefinedSplit(inner_folds(outcome, 5)), 0
    for member, row in zip(members, model.members, strict=True):
        held_out = cross_val_predict(member, X, Y, cv=folds)
        assert row["risk"] == pytest.approx(mean_squared_error(Y, held_out))
        expected = expected + row["weight"] * member.fit(X, Y).predict(X)
    np.testing.assert_allclose(model.predict(X), expected)


def test_equal_members_share_the_weight_under_distinct_names():
    members = Stack(["glm", "glm"]).fit(X, Y).model_.members
    assert {row["learner"]: round(row["weight"], 6) for row in members} == {
        "glm": 0.5,
        "glm 2": 0.5,
    }


def test_a_failing_member_is_named():
    with pytest.raises(LearnerError, match=r"member 'Ridge' failed.*alpha"):
        Stack(["glm", Ridge(alpha=-1)]).fit(X, Y)


def test_a_member_without_a_maximum_gets_no_weight_unless_it_is_alone():
    selection = self_selection()[0]
    x = np.column_stack([selection.x[:, :2], selection.y * (selection.x[:, 1] > 1)])
    selection = replace(selection, x=x)
    with pytest.warns(SurvDMLWarning, match="'glm' got no weight"):
        model = Stack(["glm", Smooth()])._train(selection)
    assert [row["weight"] for row in model.members] == [0, 1]
    with pytest.raises(OverlapError, match="'x2'"):
        Stack(["glm"])._train(selection)


def test_a_member_that_takes_no_weights_is_refused_for_selection():
    with pytest.raises(OptionError, match="KNeighborsRegressor takes no weights"):
        Stack(["glm", Stack([KNeighborsRegressor()])])._check("selection")


def test_the_papers_library_serves_both_nuisances():
    selection, x, p = self_selection(size=10_000, surveyed=500)
    model = Stack.paper()._train(selection)
    assert [row["learner"] for row in model.members] == ["glm", "lasso", "gam", "hal", "xgboost"]
    assert np.mean(p / (selection.fraction * model.predict(x))) == pytest.approx(1, abs=0.15)
    fitted = Stack.paper().fit(X, Y).predict(X)
    assert mean_squared_error(X[:, 0] + 0.5 * X[:, 1] ** 2, fitted) < 0.1


def test_thinning_keeps_the_scarce_class_and_each_total_weight():
    events = task("binomial", X, np.arange(600) < 20)
    thin = _thinned(events, 200, events.y)
    assert (len(thin.y), thin.y.sum()) == (200, 20)
    assert thin.weights @ thin.y == 20
    assert thin.weights.sum() == pytest.approx(600)
    fitted = Stack([DummyRegressor()], max_rows=200)._train(events).predict(X[:1])
    assert fitted == pytest.approx(20 / 600)


def test_inner_folds_split_a_cluster_only_when_it_is_a_whole_sample():
    groups = np.arange(600) // 10
    for rows in held_out_rows(task("gaussian", X, Y, groups=groups), 3):
        assert not set(groups[rows]) & set(groups[~rows])
    panel = np.arange(600) >= 10
    folds = held_out_rows(task("selection", X, panel, groups=groups), 3)
    assert len(folds) == 3
    assert all((~panel[~rows]).any() for rows in folds)


@pytest.mark.parametrize(
    ("stack", "message"),
    [
        (Stack([]), "list of learners"),
        (Stack("glm"), "list of learners"),
        (Stack(["glm"], folds=1), "folds"),
        (Stack(["glm"], max_rows=3), "max_rows"),
        (Stack(["kim_haziza"]), "only as learner="),
    ],
)
def test_bad_settings_are_named(stack, message):
    with pytest.raises(OptionError, match=message):
        stack.fit(X, Y)


def test_names_resolve():
    assert [type(resolve(name)) for name in ("glm", "xgboost", "hal")] == [GLM, XGBoost, HAL]
    assert isinstance(resolve("auto"), Stack)
    assert resolve("auto")._label == "auto"


@pytest.mark.parametrize(
    ("spec", "advice"),
    [
        ("forest", "'auto', 'glm'"),
        (None, "'auto', 'glm'"),
        (Ridge, r"Ridge\(\)"),
        (["glm", "hal"], "Stack"),
        ("SL.glmnet", "Wrapper"),
    ],
)
def test_anything_else_gets_advice(spec, advice):
    with pytest.raises(OptionError, match=advice):
        resolve(spec)


@pytest.mark.r("SuperLearner")
def test_an_r_learner_is_a_member_like_any_other():
    in_python, in_r = Stack(["glm", sd.r.Wrapper("SL.glm")]).fit(X, Y).model_.members
    assert in_r["risk"] == pytest.approx(in_python["risk"], rel=1e-9)
    assert in_r["weight"] == pytest.approx(0.5, abs=1e-6)
