import csv
import json

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml.datasets import synthetic_questionnaire


@pytest.fixture(scope="module")
def raw():
    return synthetic_questionnaire()


def test_a_seed_fixes_the_samples_and_the_population_never_changes(raw):
    spoilt = synthetic_questionnaire(2)
    spoilt.population.loc[:, "age"] = 0
    again = synthetic_questionnaire(1)
    for part in ("panel", "survey", "population"):
        assert getattr(again, part).equals(getattr(raw, part))
    assert again.population.age.min() == 18
    assert not spoilt.survey.equals(raw.survey)


def test_only_a_name_and_the_regions_differ_from_the_harmonised_panel(raw):
    clean = synthetic_questionnaire(harmonised=True).panel
    assert list(clean) == raw.covariates + raw.questions + raw.benchmarks
    assert raw.panel.gender.equals(clean.sex)
    assert set(raw.panel.region[clean.region == "East North Central"]) == {"E. Nor. Central"}
    others = raw.panel.drop(columns=["gender", "region"])
    assert others.equals(clean.drop(columns=["sex", "region"]))


def test_routing_heaping_and_gaps(raw):
    people = raw.population
    assert people.cigarettes.notna().equals(people.smoker == "Yes")
    assert people.drop(columns="cigarettes").notna().all(axis=None)
    assert people.income.skew() > 1
    assert (people.income % 5000 == 0).mean() > 0.6
    gaps = raw.panel.columns[raw.panel.isna().any()]
    assert set(gaps) == {"party", "income", "cigarettes", "economy"}
    assert set(raw.questions) - set(raw.survey) == set(raw.questions[5:])
    whole = synthetic_questionnaire(nonresponse=False).panel
    assert whole.cigarettes.notna().equals(whole.smoker == "Yes")


def test_the_survey_s_weights_are_unbiased_and_the_panel_is_not(raw):
    draws = [synthetic_questionnaire(seed) for seed in range(20)]

    def totals(frame, weight):
        return [
            np.sum(weight * part) for part in (frame.age > 0, frame.age, frame.place == "Rural")
        ]

    estimates = np.array([totals(draw.survey, draw.survey.weight) for draw in draws])
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert (abs(estimates.mean(axis=0) - totals(raw.population, 1)) < 4 * error).all()
    assert np.mean([len(draw.panel) for draw in draws]) == pytest.approx(4000, abs=60)
    assert len(raw.survey) == pytest.approx(2000, rel=0.05)
    assert raw.panel.age.mean() < raw.population.age.mean() - 3


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
def test_the_covariates_explain_all_selection_unless_a_trait_is_hidden():
    def errors_off(hidden):
        data = synthetic_questionnaire(harmonised=True, hidden=hidden)
        design = sd.Design(data.survey, weights="weight", strata="stratum", cluster="area")
        formula = f"will_vote ~ I(age^2) + age:education + {' + '.join(data.covariates)}"
        fit = sd.estimate(formula, data.panel, design, learner="glm")
        return (fit.estimate - (data.population.will_vote == "Yes").mean()) / fit.std_error

    assert abs(errors_off(0)) < 3.5 < errors_off(1)


def test_the_files_hold_the_frames_in_raw_form(raw, tmp_path):
    export, stata = raw.write(tmp_path / "new")
    with export.open(newline="") as file:
        names, wording, imports, *rows = csv.reader(file)
    assert wording[names.index("age")] == "How old are you?"
    assert json.loads(imports[names.index("ResponseId")]) == {"ImportId": "_recordId"}
    assert len({row[names.index("ResponseId")] for row in rows}) == len(raw.panel)
    panel = pd.read_csv(export, skiprows=[1, 2])[raw.panel.columns]
    assert panel.astype(raw.panel.dtypes).equals(raw.panel)
    assert (pd.read_stata(stata).party == "Refused").equals(raw.survey.party.isna())
    survey = sd.read(stata, missing_codes=raw.missing_codes)
    pd.testing.assert_frame_equal(survey.astype(object), raw.survey.astype(object))


@pytest.mark.parametrize(
    "option", [{"panel_size": 10**6}, {"survey_size": 100}, {"hidden": np.nan}, {"seed": -1}]
)
def test_bad_options(option):
    with pytest.raises(sd.OptionError, match=next(iter(option))):
        synthetic_questionnaire(**option)
