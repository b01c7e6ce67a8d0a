"""Each estimand beside each other feature of the package."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.questionnaire import RIGHT, questionnaire, rows, run

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning", "error::RuntimeWarning")
PAIR = questionnaire()
EXCLUDE = {"missing_outcomes": "exclude"}
ESTIMANDS = {
    "shares": lambda *given, **options: run(sd.estimate, "party" + RIGHT, *given, **options),
    "routed groups": lambda *given, **options: run(
        sd.estimate, "daily" + RIGHT, *given, **EXCLUDE, **{"by": "mood"} | options
    ),
    "quantiles": lambda *given, **options: run(
        sd.quantile, "y" + RIGHT, *given, probs=0.5, **options
    ),
    "shared regressors": lambda *given, **options: run(
        sd.regress, "smokes ~ age", *given, covariates=RIGHT, family="binomial", **options
    ),
    "own regressors": lambda *given, **options: run(
        sd.regress, "y ~ mood", *given, covariates=RIGHT, **options
    ),
}


@cache
def plainly(estimand):
    return ESTIMANDS[estimand](PAIR)


def replicates():
    survey = PAIR.survey
    columns = {
        f"rep{psu}": survey.wt * np.where(survey.stratum == psu // 60, (survey.psu != psu) / 0.9, 1)
        for psu in survey.psu.unique()
    }
    options = {"replicates": "^rep", "replicate_type": "JKn", "rscales": 0.9}
    return sd.Design(survey.assign(**columns), "wt", **options)


def gappy():
    return PAIR.change(both=lambda d: d.assign(income=d.income.mask(d.index % 30 == 0)))


def cells():
    people = PAIR.population.assign(income=lambda d: d.income.round(1))
    return sd.Design.from_cells(people.groupby(["age", "income", "region"]).size(), "n")


def margins():
    people = PAIR.population
    shares = people.region.value_counts().to_dict()
    return {"region": shares, "age": people.age.mean(), "income": people.income.mean()}


SAME = {
    "replicate weights": lambda: (PAIR, replicates(), {}),
    "copies alike": lambda: (PAIR, [PAIR.design()] * 2, {}),
    "R's design": lambda: (PAIR, sd.Design.from_r(PAIR.design().to_r()), {}),
    "R's replicates": lambda: (PAIR, sd.Design.from_r(replicates().to_r()), {}),
    "R's variance": lambda: (PAIR, None, {"variance": "survey"}),
}
NEAR = {
    "repeats": lambda: (PAIR, None, {"folds": sd.CrossFit(2, repeats=3)}),
    "relative weights": lambda: (PAIR, None, {"weight_scale": "relative"}),
    "rescaled": lambda: (PAIR, None, {"weight_scale": "relative", "population_size": 19_200}),
    "dropped rows": lambda: (gappy(), None, {"missing": "drop"}),
    "missing category": lambda: (gappy(), None, {"missing": "category"}),
    "kim_haziza": lambda: (PAIR, None, {"learner": "kim_haziza"}),
    "auto": lambda: (PAIR, None, {"learner": "auto", "folds": 2}),
    "small_sample": lambda: (PAIR, None, {"interval": "small_sample"}),
    "own weights and groups": lambda: (PAIR, None, {"data_weights": "base", "data_groups": "home"}),
    "cells": lambda: (PAIR, cells(), {"folds": 2}),
    "margins": lambda: (PAIR, sd.Design.from_margins(margins()), {}),
    "calibrated": lambda: (PAIR, PAIR.design().calibrate(margins()), {}),
    "R's mice": lambda: (gappy(), None, {"missing": sd.r.Mice(m=2, maxit=1)}),
    "R's SuperLearner": lambda: (PAIR, None, {"learner": sd.r.Wrapper("SL.glm"), "folds": 2}),
}
NEEDS = {"R's mice": "mice", "R's SuperLearner": "SuperLearner"}


def marked(features):
    return [
        pytest.param(
            name, marks=[pytest.mark.r(NEEDS.get(name, "survey"))] * name.startswith("R's")
        )
        for name in features
    ]


def fitted(estimand, feature):
    pair, design, options = feature()
    fit = ESTIMANDS[estimand](pair, design, **options)
    opened = sd.Result.from_json(fit.to_json())
    pd.testing.assert_frame_equal(opened.tidy(), fit.tidy())
    pd.testing.assert_frame_equal(opened.vcov(), fit.vcov())
    np.testing.assert_allclose(fit.vcov().to_numpy().diagonal(), rows(fit).std_error ** 2)
    assert fit.augment().weight.min() > 0
    assert len(fit.diagnostics()["weights"]) == fit.tidy().domain.nunique()
    assert fit.predictions().m.notna().all()
    return fit


@pytest.mark.parametrize("feature", marked(SAME))
@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_another_form_of_the_design_gives_the_same_answer(estimand, feature):
    found, expected = fitted(estimand, SAME[feature]), plainly(estimand)
    np.testing.assert_allclose(rows(found).estimate, rows(expected).estimate, rtol=1e-9)
    # Woodruff's interval, and so the error, moves with the degrees of freedom.
    tolerance = 0.1 if estimand == "quantiles" else 1e-8
    np.testing.assert_allclose(found.vcov(), expected.vcov(), rtol=tolerance, atol=1e-14)


@pytest.mark.parametrize("feature", marked(NEAR))
@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_another_feature_gives_an_answer_nearby(estimand, feature):
    found, expected = rows(fitted(estimand, NEAR[feature])), rows(plainly(estimand))
    errors = expected.std_error.to_numpy()
    assert (abs(found.estimate.to_numpy() - expected.estimate) < 2 * errors).all()
    assert (found.std_error / errors).between(0.5, 1.6).all()


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_two_copies_of_the_samples_as_domains_each_give_the_answer(estimand):
    doubled = PAIR.change(
        both=lambda d: pd.concat(
            [d.assign(wave=k, psu=d.psu + 240 * k, stratum=d.stratum + 4 * k) for k in (0, 1)]
        )
    )
    by = ["wave", "mood"] if estimand == "routed groups" else "wave"
    found = rows(ESTIMANDS[estimand](doubled, by=by)).estimate
    np.testing.assert_allclose(found, np.tile(rows(plainly(estimand)).estimate, 2), rtol=1e-6)


def test_a_large_stored_result_keeps_the_contrasts_within_each_outcome():
    pair = PAIR.change(both=lambda d: d.assign(group=d.index % 30))
    fit = pair.fit("party + cut(y, 6) + mood" + RIGHT, by="group")
    opened = sd.Result.from_json(fit.to_json())
    assert len(rows(fit)) == 330
    pd.testing.assert_frame_equal(opened.contrast(3, 4), fit.contrast(3, 4))
    with pytest.raises(sd.StorageError, match="within each outcome"):
        opened.contrast(3, 4, estimator="tmle2")
