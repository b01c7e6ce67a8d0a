"""The methods paragraph says what was done, and nothing that was not."""

from dataclasses import replace

import pytest
from sklearn.linear_model import LogisticRegression

import pysurvdml as sd
from pysurvdml.reporting._methods import methods_paragraph

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")

CLASSIFIER = {"selection_learner": LogisticRegression(), "selection_form": "approximate"}


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"formula": "smokes ~ age"}, "outcome model was fitted by logistic regression"),
        ({"formula": "y + smokes ~ 1"}, "linear regression for y and logistic regression for smo"),
        ({"formula": "y ~ ."}, "modelled on age + income + region + sex"),
        ({"selection": "~ age"}, "and the probability of selection on age."),
        ({"learner": "kim_haziza"}, "Kim and Haziza"),
        ({"folds": 3}, "cross-fitted in 3 folds"),
        ({"folds": sd.CrossFit(2, repeats=3)}, "repeated 3 times"),
        ({"folds": 2, "selection_floor": 0.05}, "between 0.05 times"),
        (CLASSIFIER, "approximation for small fractions"),
        ({"subset": "age < 50"}, "among those with age < 50"),
        ({"by": ["sex", "region"]}, "each level of sex and region"),
        ({"weight_scale": "relative"}, "treated as relative"),
        ({"weight_scale": "relative", "population_size": 50_000}, "a population of 50,000"),
        ({"missing": "drop"}, "was left out"),
        ({"missing_outcomes": "exclude"}, "among the people who answer it"),
        ({"by": "sex"}, "modelled on age + income + region + sex."),
        ({"by": "sex", "selection": "~ age"}, "selection on age + sex."),
        ({"formula": "sex ~ age"}, "shares of sex"),
        ({"formula": "age ~ sex", "family": "poisson"}, "fitted by Poisson regression"),
        ({"formula": "sex ~ age", "learner": "kim_haziza"}, "serves a plain mean"),
        ({"data_weights": "age"}, "own weights (age)"),
        ({"data_groups": "psu"}, "people who joined together (psu)"),
        ({"interval": "small_sample"}, "Bell and McCaffrey"),
        ({"benchmarks": "covariates"}, "left out of the models in turn"),
        ({"missing": "category"}, "category of their own"),
        ({"interval": "normal", "level": 0.9}, "90% confidence intervals use the normal"),
    ],
)
def test_an_option_is_mentioned_only_when_used(pair, options, phrase):
    assert phrase in methods_paragraph(pair.fit(**options)._record)
    assert phrase not in methods_paragraph(pair.fit()._record)


def test_the_plain_parametric_fit(pair):
    text = methods_paragraph(pair.fit()._record)
    for phrase in (f"n = {len(pair.panel):,}", "n = 600", "Seaman, Nyberg, Copas and Presanis"):
        assert phrase in text
    assert "No cross-fitting" in text
    assert "allows for the fitting" in text
    assert "allows for the fitting" not in methods_paragraph(pair.fit(folds=2)._record)


def test_it_counts_strata_clusters_and_dropped_rows(pair):
    gaps = pair.change(
        panel=lambda frame: frame.assign(age=frame.age.mask(frame.index < 20)),
        survey=lambda frame: frame.assign(age=frame.age.mask(frame.index < 1)),
    )
    text = methods_paragraph(gaps.fit(missing="drop")._record)
    assert "The survey has 600 rows in 40 clusters, 4 strata;" in text
    assert "removed 20 rows of the nonprobability sample and 1 row of the reference" in text


def test_a_calibrated_survey_says_so(pair):
    design = pair.design().calibrate({"sex": pair.population.sex.value_counts().to_dict()})
    assert "; raked to 'sex';" in methods_paragraph(pair.fit(design=design)._record)


def test_the_default_learner_is_described_by_its_members(pair):
    fit = pair.fit("y ~ age", learner="auto", folds=2)
    assert set(fit.ensemble().learner) == {"main effects", "smooth", "boosted trees"}
    assert "main-effects model, a smooth model and boosted trees" in methods_paragraph(fit._record)


def test_copies_imputed_elsewhere_are_not_credited_to_mice(pair):
    fit = sd.estimate("y ~ age", [pair.panel] * 3, pair.design(), learner="glm")
    text = methods_paragraph(fit._record)
    assert "3 imputed copies" in text
    assert "mice" not in text


@pytest.mark.r("mice")
def test_mice_and_rs_versions_reach_the_report(pair, tmp_path):
    gaps = pair.change(panel=lambda frame: frame.assign(age=frame.age.mask(frame.index < 20)))
    fit = gaps.fit("y ~ age", missing=sd.r.Mice(m=2))
    sd.Result.from_json(fit.to_json()).report(tmp_path / "report.html")
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "imputed 2 times by chained equations" in source
    assert "<dt>R mice</dt>" in source
    assert "R was not used" not in source


@pytest.mark.parametrize(("formula", "joint"), [("y ~ age", True), ("sex ~ age", False)])
def test_joint_fitting_is_told_from_the_facts_or_else_the_estimand(pair, formula, joint):
    record = replace(pair.fit(formula, learner="kim_haziza")._record, notes=[])
    for one in (record, replace(record, facts=replace(record.facts, jointly_fitted=None))):
        assert ("fitting of both models" in methods_paragraph(one)) == joint


def test_a_leverage_correction_is_mentioned_only_when_made(pair):
    phrase = "for leverage, with Bell and McCaffrey's degrees of freedom"
    assert phrase in methods_paragraph(pair.fit(data_groups="psu")._record)
    assert phrase not in methods_paragraph(pair.fit()._record)
