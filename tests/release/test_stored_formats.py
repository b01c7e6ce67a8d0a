"""Files that each released format wrote, which every later release must open whole."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.conftest import ROOT
from tests.support import numbers_from_r

STORED = ROOT / "tests" / "stored"
# What the stored checkpoints were made with, besides "checkpoint-1", which has the defaults.
IN_FOLDS = {"formula": "y ~ x + g", "folds": sd.CrossFit(3, repeats=2)}
IN_R = {"formula": "y ~ x + g", "folds": 2, "gaps": True}


def analyse(formula="y ~ x", gaps=False, shift=0, **options):
    """The synthetic analysis behind the stored files."""
    row = np.arange(60)
    survey = pd.DataFrame({"x": row % 7, "g": row % 2, "wt": 20 + row % 5, "y": row % 7 + row % 3})
    panel = pd.DataFrame({"x": row**2 % 11 % 7, "g": row // 30, "y": row**2 % 11 % 7 + row % 4})
    panel["y"] += shift
    if gaps:
        panel["x"] = panel["x"].mask(row % 10 == 3)
        options |= {"missing": sd.r.Mice(2), "learner": sd.r.Wrapper("SL.glm")}
    design = sd.Design(survey, weights="wt")
    settings = {"learner": "glm", "by": "g", "population_size": 1320, "seed": 1}
    return sd.estimate(formula, panel, design, **settings | options)


def copy_of(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / name)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def simulate(directory, replicates, hal=sd.learners.HAL):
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
        sd.simulation.Method("hal", estimators=["dr2"], learner=hal(1)),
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


def test_a_stored_questionnaire_opens_with_its_terms_and_benchmarks():
    path = STORED / "questionnaire-2.json"
    opened, content = sd.Result.from_json(path), json.loads(path.read_text())
    pd.testing.assert_frame_equal(
        opened.tidy().replace(np.inf, np.nan), pd.DataFrame(content["estimates"])
    )
    assert list(opened.table().index) == [("party", level) for level in ("right", "centre", "left")]
    assert list(opened.benchmarks().benchmark) == ["y", "smokes", "visits"]
    assert len(opened.widened()) == 3 == len(opened.vcov())


def test_stored_waves_open_with_their_banners_and_can_be_pooled():
    path = STORED / "waves-3.json"
    opened, content = sd.Result.from_json(path), json.loads(path.read_text())
    pd.testing.assert_frame_equal(
        opened.tidy().replace(np.inf, np.nan), pd.DataFrame(content["estimates"])
    )
    assert len(opened.pooled()) == 2 * 3  # Two methods, for the total and each sex.
    assert np.isfinite(opened.contrast("June", "May").std_error).all()


@pytest.mark.parametrize("name", ["checkpoint-1-folds", "checkpoint-2"])
def test_stored_checkpoints_resume_without_fitting(name, tmp_path, monkeypatch):
    fresh = analyse(**IN_FOLDS, level=0.9)
    monkeypatch.setattr(sd.learners.GLM, "_train", pytest.fail)
    folder = copy_of(name, tmp_path)
    resumed = analyse(**IN_FOLDS, level=0.9, seed=None, checkpoint=folder)
    pd.testing.assert_frame_equal(resumed.tidy(), fresh.tidy())
    assert contents(folder) == contents(STORED / name)


@pytest.mark.r("mice", "SuperLearner")
def test_a_stored_checkpoint_with_imputations_and_an_r_learner_resumes(tmp_path, monkeypatch):
    folder = copy_of("checkpoint-1-r", tmp_path)
    monkeypatch.setattr(sd.r.Mice, "_impute", pytest.fail)
    with monkeypatch.context() as patch:
        patch.setattr(sd.r.Wrapper, "_train_for", pytest.fail)
        whole = analyse(**IN_R, checkpoint=folder)
    for path in folder.glob("1-*.npz"):
        path.unlink()
    pd.testing.assert_frame_equal(analyse(**IN_R, checkpoint=folder).tidy(), whole.tidy())


def test_the_first_stored_checkpoint_gives_todays_answer_and_keeps_its_files(tmp_path):
    folder = copy_of("checkpoint-1", tmp_path)
    pd.testing.assert_frame_equal(analyse(checkpoint=folder).tidy(), analyse().tidy())
    assert contents(STORED / "checkpoint-1").items() <= contents(folder).items()


def test_version_1_fits_of_other_data_are_left_aside(tmp_path, monkeypatch):
    folder = copy_of("checkpoint-1-folds", tmp_path)
    with pytest.warns(sd.SurvDMLWarning, match=r"earlier release.*other data"):
        shifted = analyse(**IN_FOLDS, shift=5, checkpoint=folder)
    pd.testing.assert_frame_equal(shifted.tidy(), analyse(**IN_FOLDS, shift=5).tidy())
    with pytest.raises(sd.StorageError, match=r"other settings \(.seed"):
        analyse(**IN_FOLDS, seed=2, checkpoint=folder)
    unshifted = analyse(**IN_FOLDS)
    monkeypatch.setattr(sd.learners.GLM, "_train", pytest.fail)
    for shift, expected in ((0, unshifted), (5, shifted)):
        resumed = analyse(**IN_FOLDS, shift=shift, checkpoint=folder)
        pd.testing.assert_frame_equal(resumed.tidy(), expected.tidy())


def test_version_1_fits_of_the_users_own_code_are_left_aside(tmp_path):
    class GLM(sd.learners.GLM):  # Version 1 knew a class, or a function, only by its name.
        def _train(self, task):
            return super()._train(task.rows(np.arange(len(task.y)) % 3 > 0))

    options = IN_FOLDS | {"outcome_learner": GLM()}
    with pytest.warns(sd.SurvDMLWarning, match=r"earlier release.*your own functions"):
        resumed = analyse(**options, checkpoint=copy_of("checkpoint-1-folds", tmp_path))
    pd.testing.assert_frame_equal(resumed.tidy(), analyse(**options).tidy())


def test_a_version_1_study_of_the_users_own_code_resumes_with_a_warning(tmp_path):
    class HAL(sd.learners.HAL):
        pass

    with pytest.warns(sd.SurvDMLWarning, match="no record of your own functions"):
        simulate(copy_of("simulation-1", tmp_path), 2, HAL)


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


@pytest.mark.r
def test_a_saved_r_list_has_all_that_version_2_has(tmp_path):
    analyse().to_rds(tmp_path / "now.rds")
    same = numbers_from_r(f"""
        now <- readRDS("{tmp_path / "now.rds"}")
        stored <- readRDS("{STORED / "result-2.rds"}")
        parts <- c("format", "estimates", "totals", "vcov")
        c(all(names(stored) %in% names(now)), isTRUE(all.equal(now[parts], stored[parts])))
    """)
    assert list(same) == [1, 1]
