"""Files that each released format wrote, which every later release must open whole."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.conftest import ROOT

STORED = ROOT / "tests" / "stored"


def analyse(**options):
    """The synthetic analysis behind the stored files. It draws no random number."""
    row = np.arange(60)
    survey = pd.DataFrame({"x": row % 7, "g": row % 2, "wt": 20 + row % 5, "y": row % 7 + row % 3})
    panel = pd.DataFrame({"x": row**2 % 11 % 7, "g": row // 30, "y": row**2 % 11 % 7 + row % 4})
    design = sd.Design(survey, weights="wt")
    settings = {"learner": "glm", "by": "g", "population_size": 1320, "seed": 1}
    return sd.estimate("y ~ x", panel, design, **settings | options)


def simulate(directory, replicates):
    """The synthetic study behind the stored folders."""
    row = np.arange(2000)
    units = pd.DataFrame({"x": row**2 % 17 / 8, "area": row // 40})
    scenario = sd.simulation.Scenario(
        "stored", sd.simulation.Population(units, ["x"], cluster="area"),
        outcome=lambda people: people.x, selection=lambda people: people.x - 3,
        clusters=15, households=10,
    )  # fmt: skip
    estimators = [
        "DR2",
        sd.simulation.Method("hal", estimators=["dr2"], learner=sd.learners.HAL(1)),
    ]
    return sd.simulation.run(scenario, estimators, replicates=replicates, directory=directory)


@pytest.mark.parametrize("path", sorted(STORED.glob("result-*.json")), ids=lambda path: path.name)
def test_stored_results_open_with_the_estimates_that_they_list(path):
    opened, listed = (
        sd.Result.from_json(path),
        pd.DataFrame(json.loads(path.read_text())["estimates"]),
    )
    pd.testing.assert_frame_equal(opened.tidy().replace(np.inf, np.nan), listed)
    assert len(opened.contrast()) == 1
    assert len(opened.totals()) == 6
    assert "y ~ x" in str(opened)


@pytest.mark.parametrize("path", sorted(STORED.glob("checkpoint-*")), ids=lambda path: path.name)
def test_stored_checkpoints_resume_without_fitting(path, tmp_path, monkeypatch):
    fresh = analyse()
    monkeypatch.setattr(sd.learners.GLM, "_train", pytest.fail)
    resumed = analyse(checkpoint=shutil.copytree(path, tmp_path / "checkpoint"))
    pd.testing.assert_frame_equal(resumed.tidy(), fresh.tidy())


@pytest.mark.parametrize("path", sorted(STORED.glob("simulation-*")), ids=lambda path: path.name)
def test_stored_studies_open_and_resume_under_a_later_release(path, tmp_path, monkeypatch):
    records = [json.loads(file.read_text()) for file in path.glob("replicates/*.json")]
    listed = sorted(row["estimate"] for record in records for row in record["rows"])
    assert sorted(sd.simulation.Study.load(path).replicates["estimate"]) == listed
    monkeypatch.setattr("pysurvdml.simulation._store.__version__", "99.0")
    folder = shutil.copytree(path, tmp_path / "study")
    for replicates in (3, 4):
        with pytest.warns(sd.SurvDMLWarning, match=r"started by pysurvdml 0\.1\.0"):
            rows = simulate(folder, replicates).replicates
        assert len(rows) == 2 * replicates
        assert sorted(rows["estimate"][rows["replicate"] <= 2]) == listed
