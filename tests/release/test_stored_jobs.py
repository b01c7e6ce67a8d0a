"""Every kind of fit that a release stored is found again, however our private names change."""

import json
import shutil

import pytest

import pysurvdml as sd
from pysurvdml._base import stable_ids
from pysurvdml._running import fingerprint, runner
from tests.conftest import ROOT
from tests.release import cases, jobs

STORED = ROOT / "tests" / "stored" / "checkpoints-895ecff"
MADE = json.loads((STORED / "made.json").read_text())
NAMES = [
    pytest.param(name, marks=[pytest.mark.r("mice")] if name == "mice" else [])
    for name in jobs.ANALYSES
]
pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")


@pytest.fixture
def without_stable_id(monkeypatch):
    """Gathers our private functions and classes that enter a hash under their own names."""
    public, found = cases.interface(), set()

    def record(named):
        is_public = any(path.endswith(f".{named.__qualname__}") for path in public)
        if not is_public and named not in stable_ids._ids:
            found.add(f"{named.__module__}.{named.__qualname__}")
        return stable_ids.stored_name(named)

    monkeypatch.setattr(fingerprint, "stored_name", record)
    return found


@pytest.mark.parametrize("name", NAMES)
def test_a_released_checkpoint_resumes_without_fitting(
    name, tmp_path, monkeypatch, without_stable_id
):
    if name == "sklearn" and not jobs.VERSIONS.items() <= MADE.items():
        pytest.skip("A library's estimator is rightly fitted again under other versions.")
    monkeypatch.setattr(runner, "_run", lambda key, task: pytest.fail(f"{key} is fitted again."))
    folder = shutil.copytree(STORED / name, tmp_path / name)
    fit = jobs.analyse(**jobs.ANALYSES[name]() | {"seed": None, "checkpoint": folder})
    assert list(fit.tidy().query("estimator == 'dr2'")["estimate"]) == pytest.approx(MADE[name])
    assert without_stable_id == set()


def test_whatever_is_private_and_enters_a_hash_has_a_stable_id(tmp_path, without_stable_id):
    """The analyses that no stored checkpoint holds."""
    design = sd.Design(jobs.SURVEY, weights="wt")
    samples, options = (jobs.PANEL, design), {"seed": 1, "folds": 2}
    sd.estimate(
        "y + vote ~ x + g", *samples, benchmarks="covariates", **options, checkpoint=tmp_path / "a"
    )
    sd.quantile("y ~ x + g", *samples, 0.5, **options, checkpoint=tmp_path / "b")
    sd.regress(
        "routed ~ y", *samples, "x + g", missing="drop", **options, checkpoint=tmp_path / "c"
    )
    jobs.analyse(**jobs.ANALYSES["sklearn"](), checkpoint=tmp_path / "d")
    assert without_stable_id == set()
    fingerprint.Fingerprints().of(runner.Workers)  # The check does notice one that has no id.
    assert without_stable_id == {"pysurvdml._running.runner.Workers"}


def test_no_two_things_share_a_stable_id():
    identifiers = list(stable_ids._ids.values())
    assert len(set(identifiers)) == len(identifiers)
