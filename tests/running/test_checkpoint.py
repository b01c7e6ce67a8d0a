"""Checkpoints, and progress."""

import json
import signal
import subprocess
import sys

import pytest

import pysurvdml as sd
from tests.conftest import ROOT
from tests.support import make_pair

PAIR = make_pair()
KILLED_AFTER_FOUR_FITS = """
import os, signal, sys
from tests.support import make_pair
from tests.running.test_checkpoint import Counting

class Counting(Counting):
    def _train(self, task):
        if self.fits == 4:
            os.kill(os.getpid(), signal.SIGKILL)
        return super()._train(task)

make_pair().fit(learner=Counting(), seed=None, checkpoint=sys.argv[1])
"""


class Counting(sd.learners.GLM):
    fits = 0

    def _train(self, task):
        type(self).fits += 1
        return super()._train(task)


def test_a_killed_fit_resumes_with_the_same_answer(tmp_path, monkeypatch):
    killed = subprocess.run([sys.executable, "-c", KILLED_AFTER_FOUR_FITS, tmp_path], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL
    monkeypatch.setattr(Counting, "fits", 0)
    resumed = PAIR.fit(learner=Counting(), seed=None, checkpoint=tmp_path)
    assert Counting.fits == 10 - 4
    unbroken = PAIR.fit(learner=Counting(), seed=resumed.settings["seed"])
    assert resumed.tidy().equals(unbroken.tidy())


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


def test_a_damaged_fit_is_done_again(tmp_path):
    first = PAIR.fit(checkpoint=tmp_path)
    damaged = next(tmp_path.glob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert PAIR.fit(checkpoint=tmp_path).tidy().equals(first.tidy())


def test_other_folders_and_later_formats_are_refused(tmp_path):
    (tmp_path / "thesis.txt").write_text("keep")
    with pytest.raises(sd.StorageError, match="other than a checkpoint"):
        PAIR.fit(checkpoint=tmp_path)
    later = {"format": "pysurvdml.checkpoint", "format_version": 2}
    (tmp_path / "manifest.json").write_text(json.dumps(later))
    with pytest.raises(sd.StorageError, match="Upgrade"):
        PAIR.fit(checkpoint=tmp_path)


def test_progress_goes_to_standard_error_on_request(capsys):
    PAIR.fit(folds=5)
    assert capsys.readouterr() == ("", "")
    PAIR.fit(folds=5, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "10/10" in err
