"""A banner's columns are those of `by=`, side by side, with the covariances between them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import pysurvdml as sd
from tests.estimators.side_by_side import (
    ANALYSES,
    COVARIATES,
    assert_same_numbers,
    people,
    quietly,
    references,
    survey,
)

PANEL, REFERENCES = people(600, 1, youth=0.4), references()
DESIGN = REFERENCES["survey"][0]
PARTIES = ["left", "none", "right"]


@pytest.mark.parametrize("kind", REFERENCES)
@pytest.mark.parametrize("estimand", ANALYSES)
def test_each_column_equals_a_fit_by_its_variable(estimand, kind):
    design, covariates = REFERENCES[kind]

    def fit(**options):
        return quietly(ANALYSES[estimand], covariates, PANEL, design, **options)

    whole = fit(banner=["sex", "party"])
    domains = ["all", "sex: F", "sex: M", *(f"party: {one}" for one in PARTIES)]
    assert list(whole.tidy()["domain"].unique()) == domains
    assert_same_numbers(whole, "all", fit(), "all")
    assert_same_numbers(whole, "party: none", fit(by="party"), "none")
    assert_same_numbers(whole, "sex: M", fit(by="sex"), "M")


def test_the_covariances_are_those_of_overlapping_means():
    """With no model and no weights to speak of, the plain means show the overlap of the columns."""
    fit = quietly(sd.estimate, f"income ~ {COVARIATES}", PANEL, DESIGN, banner=["sex", "party"])
    members = [PANEL.sex == "F", PANEL.party == "left"]
    u = [(PANEL.income - PANEL.income[one].mean()) * one / one.sum() for one in members]
    factor = np.sqrt(np.prod([one.sum() / (one.sum() - 1) for one in members]))
    assert fit.vcov("naive").loc["sex: F", "party: left"] == pytest.approx(u[0] @ u[1] * factor)
    by_sex = quietly(sd.estimate, f"income ~ {COVARIATES}", PANEL, DESIGN, by="sex")
    sexes = ["sex: F", "sex: M"]
    np.testing.assert_allclose(fit.vcov().loc[sexes, sexes], by_sex.vcov())
    assert np.linalg.eigvalsh(fit.vcov()).min() > -1e-12


def test_a_banner_with_one_level_is_the_total_again():
    panel = PANEL.assign(adult="yes")
    fit = quietly(sd.estimate, f"y ~ {COVARIATES}", panel, DESIGN, banner="adult")
    row = fit.contrast("all", "adult: yes").iloc[0]
    assert (row["estimate"], row["std_error"]) == pytest.approx((0, 0), abs=1e-7)


def test_a_learner_fits_each_outcome_once_and_still_finds_the_subgroups_means():
    class Counting(LinearRegression):
        fits = 0

        def fit(self, x, y, sample_weight=None):
            Counting.fits += y.max() > 1  # Not the banner's indicators.
            return super().fit(x, y, sample_weight)

    # Selection leaves out age, so only the outcome model can remove the bias.
    fit = quietly(
        sd.estimate, f"income ~ {COVARIATES}", people(8000, 2, youth=0.7),
        sd.Design(survey(size=8000), weights="weight"), banner="party", selection="sex",
        outcome_learner=Counting(), selection_learner="glm", learner="auto", folds=2,
    )  # fmt: skip
    assert Counting.fits == 2
    rows = fit.tidy().set_index(["estimator", "domain"])["estimate"]
    for party, truth in people(400_000, 3).groupby("party")["income"].mean().items():
        assert rows["dr2", f"party: {party}"] == pytest.approx(truth, abs=0.3)
        assert abs(rows["naive", f"party: {party}"] - truth) > 1


@pytest.mark.parametrize("learner", ["glm", sd.learners.Stack([("a", "glm"), ("b", "glm")], 2)])
def test_skipped_banners_routed_questions_and_a_subset(learner):
    panel = PANEL.assign(
        party=PANEL.party.mask(PANEL.index % 7 == 0),
        income=PANEL.income.where(PANEL.party == "left"),
    )
    options = {"subset": "region != 'west' & y >= 0", "missing_outcomes": "exclude", "folds": 2}
    formula, options["learner"] = f"view + income ~ {COVARIATES}", learner
    fit = quietly(sd.estimate, formula, panel, DESIGN, banner=["party", "sex"], **options)
    alone = quietly(sd.estimate, formula, panel, DESIGN, **options)
    assert_same_numbers(fit, "all", alone, options["subset"])
    rows = fit.tidy().query("estimator == 'dr2'")
    shares = rows[rows.outcome == "view"].groupby("domain")["estimate"].sum()
    np.testing.assert_allclose(shares, 1)
    income = rows[rows.outcome == "income"].set_index("domain")
    assert np.isnan(income.estimate["party: right"])
    assert income.estimate["party: left"] == pytest.approx(income.estimate["all"], abs=0.3)
    counts = panel[panel.region != "west"].party.value_counts()
    assert fit.table().loc[("view", "bad"), ("party: none", "base")] == counts["none"]
    assert any("to no level of that banner" in note for note in fit.notes)


def test_the_result_is_an_ordinary_one(tmp_path):
    fit = quietly(sd.estimate, f"y ~ {COVARIATES}", PANEL, DESIGN, banner="~sex + party")
    facts = fit._record.facts
    assert facts.domain_banners == [None, "sex", "sex", "party", "party", "party"]
    assert facts.domain_levels == [None, "F", "M", *PARTIES]
    stored = sd.Result.from_json(fit.to_json())
    pd.testing.assert_frame_equal(stored.contrast(), fit.contrast())
    assert list(fit.diagnostics()["weights"]["domain"]) == fit._record.domains
    unchanged = fit.sensitivity(1.0)["estimate"]
    np.testing.assert_allclose(unchanged, fit.tidy().query("estimator == 'dr2'")["estimate"])
    assert len(fit.weights()) == len(fit.augment()) == len(PANEL)
    fit.to_excel(tmp_path / "book.xlsx")
    fit.report(tmp_path / "report.html")
    assert "party: left" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"banner": "sex", "by": "region"}, "one or the other"),
        ({"banner": "~interaction(sex, party)"}, "crosses variables"),
        ({"banner": "income"}, "banner='income' has 600 levels"),
        ({"banner": "parti"}, "nearest name is 'party'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(sd.SurvDMLError, match=words):
        quietly(sd.estimate, f"y ~ {COVARIATES}", PANEL, DESIGN, **options)
