"""The Natsal analysis: on synthetic files, and on its nearest public relative."""

import json
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdml as sd
from pysurvdml.cli import main

ROOT = Path(__file__).parents[2]
VIGNETTES = ROOT / "vignettes"
PAPERS_ROWS = ["dr2", "tmle2", "dr2_clw", "tmle2", "dr2_clw", "hajek"]


def hajek(files):
    men = files.survey.query("rsex == 1 and 18 <= dage <= 44 and sam5yrs not in [-1, 999]")
    return np.average(men["sam5yrs"] > 0, weights=men["total_wt"])


@pytest.mark.r("mice", "nnet")
def test_the_quick_variant_prints_the_six_rows_near_the_truth(tmp_path):
    command = [sys.executable, VIGNETTES / "natsal.py", tmp_path, "--quick", "--size", "0.5"]
    done = subprocess.run(
        [*command, "--output", tmp_path / "a.csv"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "not the paper's" in done.stdout
    rows = pd.read_csv(tmp_path / "a.csv")
    files = sd.datasets.synthetic_natsal(seed=1, scale=0.5)
    assert rows["estimator"].tolist() == PAPERS_ROWS
    assert ((rows["estimate"] - files.truth).abs() < 3 * rows["std_error"]).all()
    assert rows["std_error"].max() < 0.007
    assert rows["estimate"].iloc[-1] == pytest.approx(hajek(files), abs=1e-10)


def test_the_four_panels_agree_and_pool_near_the_truth(tmp_path, monkeypatch):
    files = sd.datasets.synthetic_natsal(seed=1)
    files.write(tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("panels.toml").write_text((VIGNETTES / "natsal_panels.toml").read_text())
    result = CliRunner().invoke(main, "estimate --config panels.toml --missing drop --format json")
    assert result.exit_code == 0, result.stderr
    content = json.loads(result.stdout)
    rows = [row for row in content["estimates"] + content["pooled"] if row["estimator"] == "dr2"]
    assert [row["domain"] for row in rows[:4]] == ["1", "2", "3", "4"] and len(rows) == 6
    assert all(abs(row["estimate"] - files.truth) < 3 * row["std_error"] for row in rows)
    assert content["pooled"][0]["p_value"] > 0.01


def test_the_full_configuration_reads_stata_and_tab_files_alike(tmp_path, monkeypatch):
    """Its SuperLearner and imputations take hours, so cheaper ones stand in."""
    sd.datasets.synthetic_natsal(seed=2).write(tmp_path)
    monkeypatch.chdir(tmp_path)
    text = (VIGNETTES / "natsal.toml").read_text().replace("SuperLearner.paper()", "GLM()")
    outputs = []
    for ending in (".dta", ".tab"):
        Path("natsal.toml").write_text(text.replace(".dta", ending))
        flags = f"--missing drop --n-jobs 1 --format json --checkpoint kept{ending}"
        result = CliRunner().invoke(main, f"estimate --config natsal.toml {flags}")
        assert result.exit_code == 0, result.stderr
        outputs.append(json.loads(result.stdout)["estimates"])
    assert outputs[0] == outputs[1]
    assert [row["estimator"] for row in outputs[0]] == PAPERS_ROWS

    Path("natsal.toml").write_text(text.replace("sam5yrs = [-1, 999]", "sam5yrs = [-1]"))
    forgetful = CliRunner().invoke(main, ["estimate", "--config", "natsal.toml"])
    assert forgetful.exit_code == 1
    assert "999 (Not answered)" in forgetful.stderr


def test_the_native_variant_differs_in_its_first_learner_and_its_imputation_method_alone():
    configuration = runpy.run_path(str(VIGNETTES / "natsal.py"))["configuration"]
    full, native = (tomllib.loads(configuration(f"natsal{end}.toml")) for end in ("", "_native"))
    full["fits"][0] |= {"name": "Stack", "learner": "Stack.paper()"}
    assert native == full | {"missing": "Mice(m=20, method='pmm')"}


@pytest.mark.r("mice")
def test_the_coverage_study_runs():
    study = runpy.run_path(str(ROOT / "studies" / "natsal_coverage.py"))
    table = study["summarise"](study["replicate"](1, "glm", 0.3))
    assert {"domain", "contrast", "imputed"} == set(table.index.get_level_values("analysis"))
    assert (table["bias"].abs() < 4 * table["mean_std_error"]).all()


@pytest.mark.r("mice", "nnet")
def test_same_sex_experience_among_men_in_nhanes(data_dir):
    """One cycle is the reference. The panel is drawn from the other, favouring gay men."""
    nhanes = sd.read(data_dir / "nhanes" / "nhanesraw.csv.gz")
    survey = nhanes[nhanes["SurveyYr"] == "2009_10"]
    other = nhanes.query("SurveyYr == '2011_12' and Gender == 'male' and 18 <= Age <= 44")
    keenness = np.where(other["SexOrientation"].isin(["Homosexual", "Bisexual"]), 8, 1)
    chance = keenness * other["WTMEC2YR"] / other["WTMEC2YR"].quantile(0.95)
    panel = other[np.random.default_rng(0).random(len(other)) < chance]

    fit = sd.estimate(
        "SameSex ~ Age + Race1 + Education + Poverty + SexOrientation",
        panel,
        sd.Design(survey, weights="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU"),
        subset="Gender == 'male' & Age >= 18 & Age <= 44",
        missing=sd.r.Mice(m=5, maxit=2),
        learner="glm",
        seed=1,
    )
    rows = fit.tidy(details=True).set_index("estimator")
    print(fit)  # Shown by pytest -s.
    men = survey.query("Gender == 'male' and 18 <= Age <= 44").dropna(subset="SameSex")
    benchmark = np.average(men["SameSex"] == "Yes", weights=men["WTMEC2YR"])
    assert rows.loc["hajek", "estimate"] == pytest.approx(benchmark, abs=1e-10)
    assert fit.conf_int[0] < benchmark < fit.conf_int[1] < rows.loc["naive", "estimate"]
    assert 0 < rows.loc["dr2", "fmi"] < 1
