"""Regressions whose terms the covariates lack, or whose data are thin. All data are synthetic."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import pysurvdml as sd
from tests.questionnaire import rows

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
DRAWS = int(os.environ.get("PYSURVDML_CASES", "20"))
CELLS = pd.MultiIndex.from_product([list("abc"), list("PQ")], names=["job", "town"])
CENSUS = sd.Design.from_cells(CELLS.to_frame(index=False).assign(n=50_000), "n")


def panel(sizes=(200, 200, 200, 200, 200, 40), seed=0):
    """The last cell is far rarer than in the census, and alone has a raised outcome."""
    rng = np.random.default_rng(seed)
    people = CELLS.repeat(sizes).to_frame(index=False)
    raised = (people.job == "c") & (people.town == "Q")
    return people.assign(
        y=rng.normal(1.5 * raised),
        event=rng.binomial(1, expit(1.5 * raised - 0.5)),
        visits=rng.poisson(np.exp(1.0 * raised)),
        x=rng.normal(size=len(people)),
        place=people.town,  # The census does not have it under this name.
    )


def regress(model, people, design=CENSUS, covariates="job + town", *family, **options):
    options = {"learner": "glm", "seed": 1} | options
    return sd.regress(model, people, design, covariates, *family, **options)


def given(fit, estimator="dr2", **where):
    return rows(fit, estimator, **where).set_index("term").estimate.dropna()


@pytest.mark.parametrize("last", [40, 6], ids=["joins the models", "too thin to join"])
@pytest.mark.parametrize("learner", ["glm", "kim_haziza"])
@pytest.mark.parametrize(
    ("outcome", "family", "link"),
    [("y", "gaussian", np.asarray), ("event", "binomial", logit), ("visits", "poisson", np.log)],
)
def test_a_saturated_model_gives_the_cells_means(outcome, family, link, learner, last):
    people = panel((200, 200, 200, 200, 200, last), seed=3)
    fit = regress(f"{outcome} ~ job * town", people, CENSUS, None, family, learner=learner)
    means = link(people.groupby(["job", "town"])[outcome].mean().to_numpy())
    assert given(fit)["jobc:townQ"] == pytest.approx(means @ [1, -1, 0, 0, -1, 1], abs=1e-6)


@pytest.mark.parametrize("last", [40, 6])
@pytest.mark.parametrize("by", ["town", "place"])
def test_each_domain_has_coefficients_and_errors_of_its_own(by, last):
    people = panel((200, 200, 200, 200, 200, last))
    found = rows(regress("y ~ job", people, by=by), domain="Q", term="jobc")
    cells = people[people.town == "Q"].groupby("job").y
    variances = cells.var(ddof=0) / cells.size()
    assert found.estimate.item() == pytest.approx(cells.mean()["c"] - cells.mean()["a"], abs=1e-6)
    assert found.std_error.item() == pytest.approx(np.sqrt(variances[["a", "c"]].sum()), rel=0.01)


@pytest.mark.parametrize("term", ["I(age^2)", "I(age >= 60)", "log(age)"])
def test_a_transformed_term_is_not_shrunk(term):
    rng, ages = np.random.default_rng(1), np.arange(18, 86)
    age = rng.choice(ages, 1500, p=(chance := expit(2 - (ages - 40) ** 2 / 250)) / chance.sum())
    column = {"I(age^2)": age**2, "I(age >= 60)": age >= 60, "log(age)": np.log(age)}[term]
    people = pd.DataFrame({"age": age, "y": 0.1 * age + 2.0 * column})
    census = sd.Design.from_cells(pd.DataFrame({"age": ages, "n": 9000}), "n")
    fit = regress(f"y ~ age + {term}", people, census, "age")
    np.testing.assert_allclose(given(fit), [0, 0.1, 2], atol=1e-6)


def test_the_selection_model_gains_an_interaction_unless_the_user_wrote_it():
    people = panel()
    weights = regress("y ~ job * town", people).weights().to_numpy()
    np.testing.assert_allclose(
        weights, 50_000 / people.groupby(["job", "town"]).y.transform("size")
    )
    own = regress("y ~ job * town", people, selection="job + town")
    assert own.weights().iloc[-1] < 0.5 * weights[-1]
    np.testing.assert_allclose(given(own), given(own, "naive"))


def test_margins_are_calibrated_to_a_term_that_they_give_and_name_one_that_they_lack():
    joint = sd.Design.from_margins({("job", "town"): dict.fromkeys(CELLS, 50_000)})
    fit = regress("y ~ job * town", panel(), joint, None)
    assert fit.weights().iloc[-1] == pytest.approx(50_000 / 40)
    assert not fit.warnings
    assert "collinear" not in " ".join(fit.notes)
    thin = panel((200, 200, 200, 200, 200, 8))
    assert "not calibrated" not in " ".join(regress("y ~ job * town", thin, joint, ".").warnings)
    apart = {"job": dict.fromkeys("abc", 1 / 3), "town": dict.fromkeys("PQ", 1 / 2)}
    for people, design in [
        (panel(), sd.Design.from_margins(apart)),
        (panel((200, 200, 200, 200, 200, 0)), joint),
    ]:
        assert (
            "not calibrated to 'job:town'" in regress("y ~ job * town", people, design).warnings[0]
        )


def test_the_default_learner_does_not_shrink_an_interaction():
    fit = regress("y ~ job * town", panel(), learner="auto", folds=2)
    found, plain = (rows(fit, name, term="jobc:townQ").iloc[0] for name in ("dr2", "naive"))
    assert found.estimate == pytest.approx(plain.estimate, abs=0.3 * plain.std_error)
    assert found.std_error == pytest.approx(plain.std_error, rel=0.15)


def test_an_empty_cell_has_no_coefficient_and_moves_no_other():
    people = panel((200, 100, 150, 200, 200, 0))
    fit = regress("y ~ job * town", people)
    a_p, a_q, b_p, b_q, c_p = people.groupby(["job", "town"]).y.mean()
    expected = [a_p, b_p - a_p, c_p - a_p, a_q - a_p, b_q - b_p - a_q + a_p]
    np.testing.assert_allclose(given(fit), expected)
    assert "do not identify 'jobc:townQ'" in " ".join(fit.notes)


def test_an_empty_baseline_cell_warns_that_the_others_change_their_meaning():
    fit = regress("y ~ job * town", panel((200, 0, 200, 200, 200, 100)))
    assert "cannot tell 'jobc:townQ' apart from 'townQ', 'jobb:townQ'" in fit.warnings[0]


@pytest.mark.parametrize("term", ["job", "factor(job)"])
@pytest.mark.parametrize("options", [{"subset": "job != 'a'"}, {"missing_outcomes": "exclude"}])
def test_the_next_level_becomes_the_baseline_with_a_note(term, options):
    people = panel()
    fit = regress(f"y ~ {term}", people.assign(y=people.y.where(people.job != "a")), **options)
    assert list(rows(fit).term) == ["(Intercept)", f"{term}c"]
    assert "the baseline of any contrasts, is 'b'" in " ".join(fit.notes)


def test_a_domain_or_an_outcome_without_the_baseline_has_empty_coefficients_and_contrasts():
    people = panel()
    people["routed"] = people.y.where((people.job != "a") | (people.town != "Q"))
    fit = regress("y + routed ~ job + x", people, by="town", missing_outcomes="exclude")
    for estimator in ("dr2", "ipw", "naive"):
        assert list(given(fit, estimator, outcome="routed", domain="Q").index) == ["x"]
    assert rows(fit).estimate.notna().sum() == 13
    contrast = fit.contrast("P", "Q").query("outcome == 'routed'")
    assert contrast.p_value.notna().tolist() == [False, False, False, True]


def test_imputed_copies_cannot_pool_different_baselines():
    first = panel().assign(kind=lambda people: np.where(people.x > 0, "v", "w"))
    first.loc[:1, "kind"], first.loc[0, "y"] = ["u", "v"], np.nan
    second = first.copy()
    second.loc[1, "kind"] = "u"
    with pytest.raises(sd.DataError, match="differ between imputed copies"):
        regress("y ~ kind", [first, second], missing_outcomes="exclude")


@pytest.mark.parametrize(("outcome", "family"), [("event", "binomial"), ("visits", "poisson")])
@pytest.mark.parametrize(
    ("level", "expected"), [("b", ["(Intercept)", "jobc", "townQ"]), ("a", ["townQ"])]
)
def test_a_level_without_events_leaves_the_finite_coefficients(outcome, family, level, expected):
    people = panel()
    people.loc[people.job == level, outcome] = 0
    folds = sd.CrossFit(2, repeats=2)
    fit = regress(f"{outcome} ~ job + town", people, CENSUS, None, family, folds=folds)
    for estimator in ("dr2", "ipw", "naive"):
        assert list(given(fit, estimator).index) == expected
    assert "no finite solution" in " ".join(fit.warnings)


def test_a_level_that_the_survey_lacks_in_a_domain_is_empty_for_hajek_alone():
    survey = panel((60, 60, 60, 60, 60, 0), seed=1).assign(w=900.0)
    fit = regress("y ~ job", panel(), sd.Design(survey, "w"), by="town")
    assert list(given(fit, "hajek", domain="Q").index) == ["(Intercept)", "jobb"]
    np.testing.assert_allclose(given(fit, domain="Q"), given(fit, "naive", domain="Q"))


def test_a_coefficient_that_rests_on_a_few_answers_is_named():
    fit = regress("y ~ job * town", panel((200, 200, 200, 200, 200, 3)))
    assert "the standard error of 'jobc:townQ' rests on" in " ".join(fit.warnings)


def test_the_default_learners_slope_does_not_depend_on_origin_or_units():
    people = panel((50,) * 6)
    people["x"] += 1.0 * (people.job == "c")
    usual, moved = (
        rows(regress("y ~ x", one, learner="auto", folds=2), term="x")[["estimate", "std_error"]]
        for one in (people, people.assign(x=100 * people.x + 200_000))
    )
    np.testing.assert_allclose(100 * moved, usual, rtol=1e-4)


def test_true_nulls_are_rejected_at_about_their_level():
    """Selection has an interaction, one cell is thin, and nobody in Q has the first kind."""
    p_values = []
    for seed in range(DRAWS):
        rng, people = np.random.default_rng([5, seed]), panel((90, 40, 40, 90, 90, 20), seed)
        people["kind"] = rng.choice(list("uvw"), len(people))
        people.loc[(people.town == "Q") & (people.kind == "u"), "kind"] = "v"
        people["y"] = rng.normal(2.0 * (people.kind == "w") + 1.0 * (people.job == "c"))
        for model in ("y ~ job + kind + x", "I(y - 2 * (kind == 'w')) ~ job"):
            p_values += list(regress(model, people, by="town").contrast("P", "Q").p_value.dropna())
    assert len(p_values) == 6 * DRAWS
    assert np.mean(np.less(p_values, 0.05)) < 0.07 + 0.3 / np.sqrt(DRAWS)
