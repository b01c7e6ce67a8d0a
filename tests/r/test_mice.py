from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import pysurvdml as sd
from pysurvdml._bridge.frames import frames_from_r
from pysurvdml.r import Mice, _mice

pytestmark = pytest.mark.r("mice")


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    x = rng.normal(size=80)
    group = pd.Categorical(rng.choice(["a b", "stop('é')", "NA"], 80)).add_categories("unused")
    frame = pd.DataFrame({"x `1`": x, "y ~ .": x + rng.normal(size=80), "group": group})
    return frame.mask(rng.random(frame.shape) < 0.15).set_axis(np.arange(80) // 2)


@pytest.mark.parametrize(
    ("imputer", "arguments"),
    [
        (Mice(2, maxit=2), ""),
        (Mice(2, "pmm", 2, {"donors": 2}), "method = 'pmm', donors = 2"),
        (Mice(2, maxit=4), ""),
        (Mice(2, maxit=1, arguments={"visitSequence": "monotone"}), "visitSequence = 'monotone'"),
        (Mice(2, maxit=3, arguments={"visitSequence": "monotone"}), "visitSequence = 'monotone'"),
        (Mice(2, maxit=2, arguments={"visit": "arabic", "ridge": 0.1}), "visit = 'a', ridge = .1"),
        (Mice(2, {"bmi": "norm"}, 2), "method = c('', 'norm', 'logreg', 'pmm')"),
    ],
)
def test_imputations_equal_a_call_written_in_r(r, imputer, arguments):
    settings = f"m = 2, maxit = {imputer.maxit}, seed = 7, printFlag = FALSE, {arguments}"
    call = f"mice::mice(mice::nhanes2, {settings})"
    expected = frames_from_r(r(call.replace(", )", ")")))
    copies = clone(imputer)._impute(frames_from_r(r("mice::nhanes2"))[0], 7)
    for copy, by_hand in zip(copies, expected, strict=True):
        pd.testing.assert_frame_equal(copy, by_hand)


@pytest.mark.r("nnet")
def test_copies_are_complete_and_keep_names_categories_and_observed_values(frame):
    first, second = Mice(m=2, maxit=2)._impute(frame, 1)
    assert first.notna().all(axis=None)
    assert not first.equals(second)
    pd.testing.assert_frame_equal(first.mask(frame.isna().to_numpy()), frame)


@pytest.mark.r("nnet")
def test_constant_and_collinear_columns_end_complete_with_a_warning(frame):
    frame["twin"] = 2 * frame["x `1`"]
    frame["same"] = np.where(np.arange(80) < 5, np.nan, 3.0)
    with pytest.warns(sd.SurvDMLWarning) as caught:
        copy = Mice(m=2, maxit=1)._impute(frame, 1)[0]
    assert copy.notna().all(axis=None)
    assert (copy.same == 3).all()
    messages = " ".join(str(warning.message) for warning in caught)
    assert "'same' has only one observed value" in messages
    assert "mice logged events" in messages
    assert "'twin'" in messages


@pytest.mark.r("nnet")
def test_a_method_for_an_absent_column_is_reported(frame):
    with pytest.warns(sd.SurvDMLWarning, match="names 'gruop'"):
        Mice(2, {"gruop": "cart"}, 1)._impute(frame, 1)


def test_columns_that_cannot_be_imputed(frame):
    with pytest.raises(sd.DataError, match="'empty' has no observed value"):
        Mice()._impute(frame.assign(empty=np.nan), 1)
    with pytest.raises(sd.DataError, match="no other column varies"):
        Mice()._impute(frame[["group"]], 1)


@pytest.mark.parametrize(
    ("imputer", "message"),
    [
        (Mice(m=1), "m must be a whole number of at least 2"),
        (Mice(maxit=0), "maxit must be"),
        (Mice(method="pnm"), "no method 'pnm'"),
        (Mice(method=["pmm"]), "method must be a name"),
        (Mice(arguments={"seed": 1}), "cannot hold 'seed'"),
    ],
)
def test_bad_settings(imputer, message):
    with pytest.raises(sd.OptionError, match=message):
        imputer._check()


def test_imputation_undoes_the_bias_of_complete_cases(samples):
    panel, survey = samples
    design = sd.Design(survey, weights="wt", cluster="psu")
    holed = panel.assign(x=panel.x.mask((panel.y > 0.5) & (panel.index % 4 > 0)))
    complete = sd.estimate("y ~ x + z", panel, design, learner="glm")
    dropped, imputed = (
        sd.estimate("y ~ x + z", holed, design, learner="glm", missing=missing, seed=1)
        for missing in ("drop", Mice())
    )
    assert abs(imputed.estimate - complete.estimate) < complete.std_error
    assert abs(dropped.estimate - complete.estimate) > 2 * complete.std_error


@pytest.mark.parametrize("progress", [None, False])
def test_a_slow_imputation_logs_its_iterations(samples, monkeypatch, capsys, progress):
    clock, call = SimpleNamespace(now=0), _mice.call

    def slowly(helper, *given, **seed):
        clock.now += 120 * (helper == "advance_chains")
        return call(helper, *given, **seed)

    monkeypatch.setattr("pysurvdml._running.progress.monotonic", lambda: clock.now)
    monkeypatch.setattr(_mice, "call", slowly)
    panel, survey = samples
    holed = panel.assign(x=panel.x.mask(panel.index % 5 == 0))
    design = sd.Design(survey, weights="wt")
    sd.estimate("y ~ x", holed, design, learner="glm", missing=Mice(2, maxit=3), progress=progress)
    start = f"Imputing {len(panel):,} rows:"
    expected = [
        f"{start} 1/3 iterations (33%) after 2 min; about 4 min left.",
        f"{start} 2/3 iterations (66%) after 4 min; about 2 min left.",
        f"{start} 3/3 iterations (100%) after 6 min.",
    ]
    assert capsys.readouterr().err.splitlines()[:3] == ([] if progress is False else expected)


def test_a_mids_object_equals_its_list_of_copies(r, samples):
    panel, survey = samples
    x = panel.x.mask(panel.index % 5 == 0).to_numpy()
    code = "mice::mice(data.frame(x, y), m = 3, maxit = 1, seed = 1, printFlag = FALSE)"
    mids = r(f"imputed <- {code}", x=x, y=panel.y.to_numpy())
    copies = [panel.assign(x=list(r(f"mice::complete(imputed, {k})$x"))) for k in (1, 2, 3)]
    design = sd.Design(survey, weights="wt")
    fits = [sd.estimate("y ~ x", data, design, learner="glm").tidy() for data in (mids, copies)]
    pd.testing.assert_frame_equal(*fits)
