"""Real surveys, against values computed in R."""

import numpy as np
import pytest
from scipy.special import expit

import pysurvdml as sd
from tests.support import row

JVS_FORMULA = "single_shift ~ region + private + nace + size"


def test_job_vacancies_with_logistic_models(jvs):
    """The expected values are from nonprobsvy 0.2.2, and from plain R with survey::svytotal."""
    admin, survey = jvs
    fit = sd.estimate(JVS_FORMULA, admin, sd.Design(survey, weights="weight"), learner="glm")
    expected = {
        "naive": 0.66053082,
        "dr2": 0.70346946,
        "mass_imputation": 0.70320888,
        "dr2_clw": 0.70346440,
        "ipw": 0.70832290,
    }
    assert {name: row(fit, name).estimate for name in expected} == pytest.approx(expected, abs=1e-8)
    errors = row(fit)[["std_error", "std_error_reference", "std_error_nonprob"]]
    assert list(errors) == pytest.approx([0.01148793, 0.01042768, 0.00482036], abs=1e-8)


def test_job_vacancies_with_the_default_learner(jvs):
    admin, survey = jvs
    fit = sd.estimate(JVS_FORMULA, admin, sd.Design(survey, weights="weight"), seed=1)
    assert fit.estimate == pytest.approx(0.70346946, abs=0.0115)
    assert fit.std_error == pytest.approx(0.0115, rel=0.2)
    assert fit.weights().sum() == pytest.approx(51_870, rel=0.1)


def test_the_default_learner_removes_most_of_a_selection_bias_in_nhanes(nhanes):
    """One cycle is the reference. The panel favours the young, educated and active in the other."""
    covariates = ["Age", "Gender", "Race1", "Education", "PhysActive"]
    adults = nhanes[nhanes.WTMEC2YR > 0].dropna(subset=[*covariates, "BPSysAve"])
    other = adults[adults.SurveyYr == "2011_12"]
    keenness = expit(
        -0.3
        - 0.05 * (other.Age - 45)
        + 0.8 * (other.Education == "College Grad")
        + 0.7 * (other.PhysActive == "Yes") * (other.Gender == "female")
    )
    chance = keenness * other.WTMEC2YR / other.WTMEC2YR.quantile(0.9)
    panel = other[np.random.default_rng(0).random(len(other)) < chance]
    design = sd.Design(nhanes[nhanes.SurveyYr == "2009_10"], "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    formula = "BPSysAve ~ " + " + ".join(covariates)
    fit = sd.estimate(formula, panel, design, subset="Age >= 20", missing="drop", seed=1)
    truth = np.average(other.BPSysAve, weights=other.WTMEC2YR)
    assert abs(fit.estimate - truth) < 0.3 * abs(panel.BPSysAve.mean() - truth)
    assert fit.conf_int[0] < truth < fit.conf_int[1]
