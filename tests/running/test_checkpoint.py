"""Checkpoints."""

import json
import signal
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pysurvdml as sd
from pysurvdml._crossfit.checkpoint import Checkpoint
from pysurvdml._crossfit.work import working
from pysurvdml._running.jobs import Fitted
from tests.conftest import ROOT
from tests.support import make_pair

PAIR = make_pair()
KILLED_AFTER_FOUR_FITS = """
import itertools, os, signal, sys
import pysurvdml as sd
from tests.support import make_pair

def train(self, task, train=sd.learners.GLM._train, count=itertools.count(1)):
    if next(count) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    return train(self, task)

sd.learners.GLM._train = train
make_pair().fit(folds=5, seed=None, checkpoint=sys.argv[1])
"""


@pytest.fixture
def trained(monkeypatch):
    """The tasks on which `GLM` is trained from now on."""
    tasks, train = [], sd.learners.GLM._train
    monkeypatch.setattr(
        sd.learners.GLM, "_train", lambda self, task: tasks.append(task) or train(self, task)
    )
    return tasks


def test_a_killed_fit_resumes_with_the_same_answer(tmp_path, trained):
    killed = subprocess.run([sys.executable, "-c", KILLED_AFTER_FOUR_FITS, tmp_path], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL
    resumed = PAIR.fit(folds=5, seed=None, checkpoint=tmp_path)
    assert len(trained) == 10 - 4
    assert resumed.tidy().equals(PAIR.fit(folds=5, seed=resumed.settings["seed"]).tidy())


def test_changed_data_or_settings_are_refused(tmp_path):
    options = {"folds": 3, "checkpoint": tmp_path}
    first = PAIR.fit(**options)
    for changed in ({"seed": 2}, {"outcome_learner": "xgboost"}, {"by": "sex"}):
        with pytest.raises(sd.StorageError, match=f"other settings.*{next(iter(changed))}"):
            PAIR.fit(**options | changed)
    for side, column in (("panel", "y"), ("survey", "income"), ("survey", "wt")):
        nudged = PAIR.change(
            **{side: lambda d, c=column: d.assign(**{c: d[c] + 0.01 * (d.index == 5)})}
        )
        with pytest.raises(sd.StorageError, match="other data"):
            nudged.fit(**options)
    assert PAIR.fit(**options, n_jobs=2).tidy().equals(first.tidy())


def test_options_that_no_fit_depends_on_may_change(tmp_path, trained):
    options = {"folds": 2, "subset": "sex == 'M'", "population_size": 19_200}
    changed = {"level": 0.8, "interval": "normal", "fluctuation": "linear", "max_columns": 50}
    changed["domain_size"] = 9600
    expected = PAIR.fit(**options | changed)
    PAIR.fit(**options, checkpoint=tmp_path)
    assert trained
    trained.clear()
    assert PAIR.fit(**options | changed, checkpoint=tmp_path).tidy().equals(expected.tidy())
    assert not trained


def test_an_option_added_since_matters_only_when_it_is_used(tmp_path):
    PAIR.fit(checkpoint=tmp_path)
    stored = json.loads((tmp_path / "manifest.json").read_text())["settings"]
    learners = [sd.learners.GLM()] * 2
    for unused in (None, (), "auto", "raise"):
        Checkpoint(tmp_path).claim_settings(stored | {"added": unused}, learners)
    for used in ("exclude", ["age"], 0):
        with pytest.raises(sd.StorageError, match=r"other settings \(.added"):
            Checkpoint(tmp_path).claim_settings(stored | {"added": used}, learners)


def transformed(function):
    return make_pipeline(FunctionTransformer(function), LinearRegression())


def test_a_changed_function_is_fitted_again_and_the_other_model_is_not(tmp_path):
    first, second = transformed(lambda x: x * 0), transformed(lambda x: x * 1)
    PAIR.fit(outcome_learner=first, folds=2, checkpoint=tmp_path)
    resumed = PAIR.fit(outcome_learner=second, folds=2, checkpoint=tmp_path)
    assert resumed.tidy().equals(PAIR.fit(outcome_learner=second, folds=2).tidy())
    assert len(list(tmp_path.glob("*.npz"))) == 4 + 2


def test_a_learner_that_cannot_be_read_is_never_resumed(tmp_path):
    for power in (1, 2):
        hidden = np.frompyfunc(partial(pow, exp=power), 1, 1)
        options = {"outcome_learner": transformed(lambda x, f=hidden: f(x)), "folds": 2}
        with pytest.warns(sd.SurvDMLWarning, match="cannot keep 2 of the 4 fits"):
            fit = PAIR.fit(**options, checkpoint=tmp_path)
        assert fit.tidy().equals(PAIR.fit(**options).tidy())


def test_two_runs_that_start_together_never_read_each_others_fits(tmp_path, monkeypatch):
    other, claim = PAIR.change(panel=lambda d: d.assign(y=-d.y)), Checkpoint.claim_settings

    def overtaken(*arguments):  # The other run starts and ends once this one has seen no fits.
        claim(*arguments)
        monkeypatch.undo()
        other.fit(folds=2, checkpoint=tmp_path)

    monkeypatch.setattr(Checkpoint, "claim_settings", overtaken)
    alone = PAIR.fit(folds=2).tidy()
    for _ in range(2):
        assert PAIR.fit(folds=2, checkpoint=tmp_path).tidy().equals(alone)


def scaled(values, factor):
    return Fitted(values * factor)


def test_one_key_may_name_different_jobs_in_turn(tmp_path):
    for _ in range(2):
        with working(n_jobs=1, executor=None, progress=False, checkpoint=tmp_path) as work:
            work.claim_settings({"seed": 1}, SimpleNamespace(outcome=None, selection=None))
            for factor in (2, 3):
                job = partial(partial, scaled, np.ones(1), factor)
                assert work.run({"any/key": job}, "Fitting")["any/key"].predictions == [factor]
    assert len(list(tmp_path.glob("*.npz"))) == 2


def test_a_damaged_fit_is_done_again(tmp_path):
    first = PAIR.fit(checkpoint=tmp_path)
    damaged = next(tmp_path.glob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert PAIR.fit(checkpoint=tmp_path).tidy().equals(first.tidy())


def test_other_folders_and_later_formats_are_refused(tmp_path):
    (tmp_path / "thesis.txt").write_text("keep")
    with pytest.raises(sd.StorageError, match="other than a checkpoint"):
        PAIR.fit(checkpoint=tmp_path)
    later = {"format": "pysurvdml.checkpoint", "format_version": 99}
    (tmp_path / "manifest.json").write_text(json.dumps(later))
    with pytest.raises(sd.StorageError, match="Upgrade"):
        PAIR.fit(checkpoint=tmp_path)
