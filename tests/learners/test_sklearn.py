import pickle

import numpy as np
import pytest
from scipy.special import expit
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor, StackingClassifier
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBClassifier

import pysurvdml as sd
from pysurvdml._base.errors import LearnerError, OptionError
from pysurvdml.learners._stack import resolve
from pysurvdml.simulation import paper_scenario
from tests.learners.tasks import covariates, self_selection, task

X = covariates(300)
Y = X[:, 0] + np.random.default_rng(1).normal(size=300)
SELECTION, POPULATION, P = self_selection()


def logistic():
    return LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)


def piped(last):
    return Pipeline([("scale", StandardScaler()), ("model", last)])


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        logistic(),
        piped(piped(logistic())),
        GridSearchCV(piped(logistic()), {"model__C": [1e-9, 1e12]}),
        piped(GridSearchCV(logistic(), {"C": [1e-9, 1e12]}, cv=3)),
    ],
    ids=["bare", "pipelines", "search of a pipeline", "pipeline of a search"],
)
def test_design_weights_reach_the_classifier(estimator, routing):
    by_hand = logistic().fit(SELECTION.x, SELECTION.y, SELECTION.weights)
    with config_context(enable_metadata_routing=routing):
        odds = resolve(estimator)._train(SELECTION).predict(X)
    np.testing.assert_allclose(odds, np.exp(by_hand.decision_function(X)), rtol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        RandomForestRegressor(20, min_samples_leaf=50),
        XGBClassifier(n_estimators=20, max_depth=2, n_jobs=1),
        CalibratedClassifierCV(piped(LinearSVC())),
        StackingClassifier([("one", piped(logistic()))]),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_other_estimators_recover_the_selection_probabilities(estimator):
    fitted = SELECTION.fraction * resolve(estimator)._train(SELECTION).predict(POPULATION)
    assert np.mean(np.log(fitted / P) ** 2) < 0.25 * np.log(P).var()


@pytest.mark.parametrize(
    ("estimator", "kind", "message"),
    [
        (KNeighborsClassifier(), "selection", "KNeighborsClassifier takes no weights"),
        (piped(KNeighborsClassifier()), "selection", "KNeighborsClassifier takes no weights"),
        (GridSearchCV(KNeighborsClassifier(), {}), "selection", r"KNeighborsClassifier\) takes no"),
        (CalibratedClassifierCV(KNeighborsClassifier()), "selection", "takes no weights"),
        (
            GridSearchCV(piped(logistic()), {"model": [KNeighborsClassifier()]}),
            "selection",
            "takes no weights",
        ),
        (piped(LogisticRegression(class_weight={1: 5})), "selection", "class_weight"),
        (RandomForestClassifier(), "gaussian", "continuous.*outcome_learner="),
        (LinearSVC(), "binomial", "no probabilities"),
        (StandardScaler(), "gaussian", "cannot predict"),
    ],
)
def test_unfit_estimators_are_refused_before_any_fit(estimator, kind, message):
    with pytest.raises(OptionError, match=message):
        resolve(estimator)._check(kind)


def test_a_regressor_that_leaves_the_unit_interval_cannot_serve_selection():
    with pytest.raises(LearnerError, match="Use a classifier"):
        resolve(LinearRegression())._train(SELECTION).predict(10 * X)


def test_an_outcome_learner_needs_no_weights():
    expected = KNeighborsRegressor().fit(X, Y).predict(X)
    np.testing.assert_array_equal(resolve(KNeighborsRegressor()).fit(X, Y).predict(X), expected)


def test_a_classifier_fits_a_fractional_outcome():
    y = expit(X @ [1, -1, 2])
    np.testing.assert_allclose(resolve(logistic()).fit(X, y).predict(X), y, atol=1e-8)


def test_the_seed_fills_in_for_missing_random_states_and_the_users_object_is_untouched():
    forest = piped(RandomForestRegressor(5))
    search = GridSearchCV(forest, {"model__max_depth": [2, 3]}, cv=KFold(2, shuffle=True))
    before = pickle.dumps(search)
    first, again, other = (resolve(search).fit(X, Y, seed=seed).predict(X) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert pickle.dumps(search) == before
    seeded = RandomForestRegressor(5, random_state=3)
    np.testing.assert_array_equal(resolve(seeded).fit(X, Y).predict(X), seeded.fit(X, Y).predict(X))


@pytest.mark.parametrize(
    "tuner", [LassoCV(), GridSearchCV(DecisionTreeRegressor(), {"max_depth": [1, 2]}, cv=3)]
)
def test_tuning_keeps_clusters_whole(tuner):
    groups = np.arange(300) % 31
    splits = resolve(piped(tuner))._train(task("gaussian", X, Y, groups=groups)).estimator[-1].cv
    assert len(splits) == (tuner.cv or 5)
    assert not any(set(groups[train]) & set(groups[test]) for train, test in splits)


def test_columns_can_be_chosen_by_name():
    chosen = make_column_transformer((FunctionTransformer(), ["x0"]))
    model = resolve(make_pipeline(chosen, LinearRegression()))._train(task("gaussian", X, Y))
    np.testing.assert_allclose(model.predict(X), np.polyval(np.polyfit(X[:, 0], Y, 1), X[:, 0]))


def test_one_classifier_serves_both_nuisances_of_a_binary_outcome():
    sample = paper_scenario("5b").draw(1000)
    fit = sd.estimate(sample.formula, sample.panel, sample.design, learner=logistic(), seed=1)
    assert abs(fit.estimate - sample.truth) < 3 * fit.std_error
    assert abs(sample.panel.y.mean() - sample.truth) > 3 * fit.std_error
