import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import pysurvdml as sd
from pysurvdml._crossfit.fitting import fit_shares
from pysurvdml.r import HAL9001, SuperLearner, Wrapper
from tests.learners.tasks import task

pytestmark = pytest.mark.r("SuperLearner")
needs_all = pytest.mark.r("hal9001", "xgboost", "glmnet", "gam")
HERE = Path(__file__).parent
OWN = HERE / "own_wrappers.R"
COLUMNS = ["x", "z", "flag"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(260, 2)).round(3), columns=["x", "z"])
    frame["flag"] = rng.integers(2, size=260)
    frame["y"] = (np.sin(2 * frame.x) + frame.z * frame.flag + rng.normal(size=260)).round(3)
    frame = frame.assign(event=(frame.y > 0).astype(int), w=rng.uniform(0.5, 2, 260).round(2))
    return frame[:200].assign(id=np.arange(200) // 5 + 1), frame[COLUMNS][200:]


@pytest.fixture(scope="module")
def by_hand(data, rscript, tmp_path_factory):
    folder = tmp_path_factory.mktemp("by_hand")
    for frame, name in zip(data, ("train", "new"), strict=True):
        frame.to_csv(folder / f"{name}.csv", index=False)
    rscript(HERE / "by_hand.R", folder)
    return pd.read_csv(folder / "predictions.csv"), pd.read_csv(folder / "paper.csv")


def fitted(learner, train, outcome="event"):
    return learner.fit(train[COLUMNS], train[outcome], train.w, groups=train.id, seed=11)


CASES = {
    "screened": (
        SuperLearner(
            ["SL.mean", ["SL.glm", "screen.corRank", "All"], "SL.gam"], "method.NNloglik", folds=4
        ),
        "event",
    ),
    "lasso": (Wrapper("SL.glmnet"), "y"),
    "xgboost": (Wrapper("SL.xgboost", {"ntrees": 30, "max_depth": 2}), "event"),
    "hal": (HAL9001(max_degree=2, num_knots=[4, 2]), "y"),
    "hal_binomial": (HAL9001(1, 0, 6, fit_control={"nfolds": 4}), "event"),
}


@needs_all
@pytest.mark.parametrize("name", CASES)
def test_predictions_equal_a_call_written_in_r(data, by_hand, name):
    learner, outcome = CASES[name]
    learner = pickle.loads(pickle.dumps(fitted(clone(learner), data[0], outcome)))
    assert learner.predict(data[1]) == pytest.approx(by_hand[0][name].to_numpy(), abs=1e-8)


@needs_all
def test_the_papers_library_equals_a_call_written_in_r(data, by_hand):
    train, new = data
    learner = SuperLearner.paper(folds=2).fit(train[COLUMNS], train.y, train.w, seed=11)
    assert learner.predict(new) == pytest.approx(by_hand[0].paper.to_numpy(), abs=1e-8)
    members = pd.DataFrame(learner.model_.members)
    assert members.learner.tolist() == list(learner.library)
    expected = by_hand[1][["weight", "risk"]].to_numpy()
    assert members[["weight", "risk"]].to_numpy() == pytest.approx(expected, abs=1e-8)


@needs_all
@pytest.mark.parametrize(
    "learner",
    [
        Wrapper("SL.glmnet"),
        Wrapper("SL.gam"),
        Wrapper("SL.xgboost", {"ntrees": 40, "max_depth": 2}),
        HAL9001(max_degree=1, num_knots=4),
        SuperLearner(["SL.mean", "SL.glm"], folds=3),
        SuperLearner(["SL.mean", "SL.glm"], "method.NNloglik", folds=3),
    ],
    ids=repr,
)
def test_tiny_selection_probabilities_keep_the_population_size(samples, learner):
    panel, survey = samples
    panel["y"] = panel.y > 0
    survey["wt"] *= 2000
    design = sd.Design(survey, weights="wt", cluster="psu")
    fit = sd.estimate("y ~ x + z", panel, design, learner=learner, folds=3, seed=1)
    assert 5e-6 < fit.predictions()["pi"].median() < 2e-5
    assert fit.weights().sum() / survey.wt.sum() == pytest.approx(1, abs=0.2)


def test_r_learners_stack_in_python_and_report_each_folds_weights(samples):
    panel, survey = samples
    design = sd.Design(survey, weights="wt", cluster="psu")
    ensemble = SuperLearner(folds=2)
    stack = sd.learners.Stack([sd.learners.GLM(), Wrapper("SL.mean"), ensemble])
    for learner, members in ((ensemble, 2), (stack, 3)):
        table = sd.estimate("y ~ x + z", panel, design, learner=learner, folds=2, seed=1).ensemble()
        folds = table.groupby(["nuisance", "fold"])
        assert folds.size().tolist() == [members] * 4
        assert folds.weight.sum().to_numpy() == pytest.approx(1)
        assert table.risk.notna().all()


def test_inner_folds_keep_clusters_whole(data):
    train = data[0]
    x = train[["x", "id"]].rename(columns={"id": "cluster"})
    learner = SuperLearner(["SL.whole_clusters"], source=OWN)
    assert learner.fit(x, train.event, groups=train.id).predict(x)[0] == train.event.mean()
    with pytest.raises(sd.LearnerError, match="whole_clusters failed"):
        learner.fit(x, train.event)


@pytest.mark.parametrize("name", ["SL.spline", "SL.no_method", "SL.bare_fit", "SL.via_option"])
def test_own_wrappers_predict_whatever_their_predict_method(r, data, name):
    train, new = data
    expected = r(
        """fit <- glm(y ~ splines::ns(x, 2), quasibinomial(), weights = w)
        predict(fit, data.frame(x = new), type = "response")""",
        **{"x": train.x.to_numpy(), "y": train.event.to_numpy(), "w": train.w.to_numpy()},
        new=new.x.to_numpy(),
    )
    for learner in (Wrapper(name, source=OWN), SuperLearner([name], folds=2, source=OWN)):
        assert fitted(learner, train).predict(new) == pytest.approx(np.array(expected), abs=1e-8)


def test_estimate_fits_a_wrapper_once_a_fold_whatever_its_predict_method(samples, tmp_path):
    panel, survey = samples
    log, source = tmp_path / "fits", tmp_path / "counted.R"
    source.write_text(f"""SL.counted <- function(Y, X, newX, ...) {{
      cat("fit\\n", file = "{log}", append = TRUE)
      list(pred = predict(lm(Y ~ ., X), newX))
    }}""")
    in_r, native = (
        sd.estimate(
            "y ~ x + z", panel, sd.Design(survey, weights="wt", cluster="psu"),
            outcome_learner=learner, selection_learner="glm", folds=3, seed=1,
        ).predictions()["m"].to_numpy()
        for learner in (Wrapper("SL.counted", source=source), "glm")
    )  # fmt: skip
    assert in_r == pytest.approx(native, abs=1e-8)
    assert log.read_text() == "fit\n" * 3


def test_wrappers_of_a_live_session_and_of_a_file_are_in_the_fingerprint(r, data, tmp_path):
    live, filed = Wrapper("SL.live"), Wrapper("SL.live", source=tmp_path / "own.R")
    fingerprints = set()
    for value in (3, 4):
        code = f"function(newX, ...) list(pred = rep({value}, nrow(newX)))"
        r(f"assign('SL.live', {code}, globalenv())")
        filed.source.write_text(f"SL.live <- {code}\n")
        assert fitted(live, data[0], "y").predict(data[1])[0] == value
        fingerprints |= {live._fingerprint(), filed._fingerprint()}
    r("rm(SL.live, envir = globalenv())")
    assert len(fingerprints) == 4


@pytest.mark.parametrize("name", ["SL.glm", "SL.gam"])
def test_column_names_stay_text(data, name):
    train = data[0]
    expected = fitted(Wrapper(name), train).predict(train[COLUMNS])
    for names in (["Y", "obsWeights", "stop('run')"], ["a b", "a.b", "é`"], ["...", "", "if"]):
        x = train[COLUMNS].set_axis(names, axis=1)
        assert Wrapper(name).fit(x, train.event, train.w).predict(x) == pytest.approx(expected)


def test_shares_are_fitted_as_numbers_not_classes(data):
    train = data[0].assign(share=lambda frame: frame.y.rank(pct=True))
    x = np.column_stack([np.ones(len(train)), train[COLUMNS]])
    expected = np.clip(x @ np.linalg.lstsq(x, train.share)[0], 0, 1)
    learner = Wrapper("SL.glm").fit(train[COLUMNS], train.share)
    assert learner.predict(train[COLUMNS]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    [
        "randomForest",
        "svm",
        "ksvm",
        "knn",
        "kernelKnn",
        "ridge",
        "step",
        "ipredbagg",
        "logreg",
        "earth",
        "lda",
        "unweighted",
    ],
)
def test_a_selection_learner_that_ignores_weights_is_refused(samples, name):
    panel, survey = samples
    design = sd.Design(survey, weights="wt")
    ensemble = SuperLearner(["SL.mean", f"SL.{name}"], source=OWN)
    for learner in (Wrapper(f"SL.{name}", source=OWN), ensemble):
        with pytest.raises(sd.LearnerError, match=f"SL.{name} ignores obsWeights"):
            sd.estimate("y ~ x + z", panel, design, learner=learner)


@pytest.mark.r("randomForest")
def test_it_still_serves_the_outcome_and_a_weighted_wrapper_serves_selection(samples):
    panel, survey = samples
    learners = {
        "outcome_learner": Wrapper("SL.randomForest", {"ntree": 30}),
        "selection_learner": Wrapper("SL.no_method", source=OWN),
    }
    fit = sd.estimate("y ~ x + z", panel, sd.Design(survey, "wt"), folds=2, seed=1, **learners)
    assert abs(fit.estimate) < 3 * fit.std_error  # The population's mean is 0.


@pytest.mark.parametrize(
    ("learner", "error", "message"),
    [
        (SuperLearner(["SL.glm", "SL.broken"]), sd.LearnerError, "broken failed.*is singular"),
        (SuperLearner([["SL.glm", "SL.broken"]]), sd.LearnerError, "broken failed.*is singular"),
        (SuperLearner(["SL.glm", "SL.gaps"]), sd.LearnerError, "gaps failed.*finite"),
        (SuperLearner(["SL.negative"]), sd.LearnerError, "zero weight to all of SL.negative"),
        (Wrapper("SL.link_scale"), sd.LearnerError, "must predict probabilities"),
        (Wrapper("SL.needy"), sd.RError, "pysurvdml r setup anAbsentPackage"),
        (Wrapper("SL.glmnt"), sd.OptionError, "nearest name is 'SL.glmnet'"),
        (Wrapper("stop('run')"), sd.OptionError, "R has no function"),
        (Wrapper("SL.glm", {"ntrees": 5}), sd.OptionError, "would ignore the argument 'ntrees'"),
        (Wrapper("SL.glm", {"obsWeights": 1}), sd.OptionError, "sets itself"),
        (Wrapper("SL.glm", {"model": print}), sd.OptionError, "must be a dict"),
        (SuperLearner([]), sd.OptionError, "library must list"),
        (SuperLearner(folds=1), sd.OptionError, "folds must be"),
        (SuperLearner(method="NNLS"), sd.OptionError, "R has no function 'NNLS'"),
    ],
)
def test_failures_name_their_cause(data, learner, error, message):
    with pytest.raises(error, match=message):
        fitted(learner.set_params(source=OWN), data[0]).predict(data[1])


def test_a_likelihood_method_is_refused_for_an_outcome_that_is_not_binary(data):
    train = data[0].assign(share=lambda frame: frame.y.rank(pct=True))
    for outcome in ("y", "share"):
        with pytest.raises(sd.OptionError, match="NNloglik needs an outcome of 0 and 1"):
            fitted(SuperLearner(method="method.NNloglik"), train, outcome)


def test_a_failed_member_can_be_left_out_with_a_warning(data):
    train, new = data
    learner = SuperLearner(["SL.glm", "SL.broken"], source=OWN, drop_failed=True)
    with pytest.warns(sd.SurvDMLWarning, match="SL.broken failed.*is singular") as caught:
        fitted(learner, train)
    assert len(caught) == 1
    assert learner.predict(new) == pytest.approx(fitted(Wrapper("SL.glm"), train).predict(new))


def test_faulty_source_files(data, tmp_path):
    learner = Wrapper("SL.glm", source=tmp_path / "own.R")
    with pytest.raises(sd.OptionError, match=r"Wrapper\(source=\) must be the path"):
        fitted(learner, data[0])
    learner.source.write_text("SL.mine <- function( {\n")
    with pytest.raises(sd.RError, match=r"own\.R.*unexpected"):
        fitted(learner, data[0])


@needs_all
def test_hal9001_settings(data):
    with pytest.raises(sd.OptionError, match="cannot hold 'weights'"):
        fitted(HAL9001(fit_control={"weights": [1, 2]}), data[0])
    fixed = HAL9001(1, num_knots=3, fit_control={"cv_select": False})
    with pytest.raises(sd.OptionError, match="exactly one value in lambda_"):
        fitted(fixed, data[0])
    heavily_penalised = fitted(fixed.set_params(lambda_=1e3), data[0], "y")
    expected = np.average(data[0].y, weights=data[0].w)
    assert heavily_penalised.predict(data[1]) == pytest.approx(expected)


@pytest.mark.parametrize("learner", [Wrapper("SL.glm"), SuperLearner(["SL.glm"], folds=2)])
def test_counts_and_shares_equal_the_native_glms(data, learner):
    train, new = data
    counts = np.round(np.exp(train.y / 2))
    in_r, native = (
        one.fit(train[COLUMNS], counts, train.w, family="poisson").predict(new)
        for one in (clone(learner), sd.learners.GLM())
    )
    assert in_r == pytest.approx(native, rel=1e-6)
    levels = task("binomial", train[COLUMNS].to_numpy(), counts.clip(0, 2), train.w.to_numpy())
    in_r, native = (
        fit_shares(one, levels, 4, new.to_numpy()).predictions
        for one in (learner, sd.learners.GLM())
    )
    assert in_r == pytest.approx(native, abs=1e-6)


@needs_all
@pytest.mark.parametrize("learner", [HAL9001(1, 1, 3), Wrapper("SL.glmnet"), Wrapper("SL.gam")])
def test_other_engines_fit_counts_on_the_log_scale(data, learner):
    train, new = data
    fitted = learner.fit(train[COLUMNS], np.round(30 * np.exp(train.x)), family="poisson")
    inside = new[new.x.abs() < 1.5]
    assert fitted.predict(inside) == pytest.approx(30 * np.exp(inside.x.to_numpy()), rel=0.15)


def test_a_wrapper_without_a_log_link_is_refused_for_counts():
    with pytest.raises(sd.OptionError, match=r"SL\.lm has no log link"):
        SuperLearner(["SL.glm", "SL.lm"])._check("poisson")


def test_a_wrapper_that_ignores_an_outcomes_weights_is_refused(data):
    SuperLearner()._check_weights()
    with pytest.raises(sd.LearnerError, match=r"SL\.step ignores obsWeights.*own weights"):
        SuperLearner(["SL.glm", "SL.step"])._check_weights()
    with pytest.raises(sd.LearnerError, match=r"SL\.unweighted ignores obsWeights.*own weights"):
        fitted(Wrapper("SL.unweighted", source=OWN), data[0], "y")
