import subprocess

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from studies import leftover_bias, questionnaire, references, runner, warning_rates


def uniform(rng, learner):
    return pd.DataFrame({"draw": [rng.random()]})


def errors(rows):
    return ((rows["estimate"] - rows["truth"]) / rows["std_error"]).abs()


def test_a_resumed_study_runs_only_what_it_lacks_and_gives_the_same_draws(tmp_path):
    whole = runner.run({"case": uniform}, "glm", 3, tmp_path / "whole")
    runner.run({"case": uniform}, "glm", 2, tmp_path)
    calls = []
    counted = {"case": lambda *given: calls.append(1) or uniform(*given)}
    assert list(runner.run(counted, "glm", 3, tmp_path)["draw"]) == list(whole["draw"])
    assert len(calls) == 1
    assert whole["draw"].is_unique


def test_a_missing_interval_is_a_miss():
    table = pd.DataFrame({"estimator": "dr2", "estimate": 1.0, "conf_low": [0, 0, np.nan]})
    rows = runner.judged(table.assign(std_error=1, conf_high=2), {"a": 1, "b": 3, "c": 1})
    assert list(rows["covered"]) == [True, False, False]


def test_a_study_without_its_population_says_why_it_is_skipped(monkeypatch):
    monkeypatch.setenv("PATH", "")
    questionnaire.men.cache_clear()
    assert "Rscript" in CliRunner().invoke(questionnaire.main).output


@pytest.mark.r("AER")
def test_the_census_coefficients_are_those_of_glm():
    script = """data(CPS1988, package = "AER")
    cat(coef(glm(parttime ~ education + experience, binomial, CPS1988)))
    cat("", coef(glm(round(wage / 100) ~ education + experience, poisson, CPS1988)))"""
    theirs = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    ours = [list(questionnaire.census_coefficients(m).values()) for m in ("logistic", "poisson")]
    np.testing.assert_allclose(np.ravel(ours), np.array(theirs.split(), float), rtol=1e-5)


@pytest.mark.r("AER")
@pytest.mark.parametrize("study", [questionnaire, references])
def test_estimates_are_near_their_truths_unless_base_weights_are_ignored(study, tmp_path):
    rows = runner.run(study.CASES, "glm", 1, tmp_path)
    wrong = (rows["case"] == "base_weights_ignored").to_numpy()
    assert (errors(rows)[~wrong] < 5).all()
    assert (errors(rows)[wrong] > 5).all()


@pytest.mark.r("AER")
def test_a_hidden_variable_is_counted_as_a_disagreement(tmp_path):
    arguments = ["hidden_in_both", "--replicates", "2", "--directory", str(tmp_path)]
    assert "disagreement 100" in CliRunner().invoke(warning_rates.main, arguments).output


def test_widened_intervals_hold_more_under_hidden_selection(data_dir, monkeypatch, tmp_path):
    monkeypatch.setenv("PYSURVDML_DATA", str(data_dir))
    rows = runner.run({"hidden": leftover_bias.CASES["health_1.0"]}, "glm", 3, tmp_path)
    assert rows["widened"].mean() > rows["usual"].mean()
