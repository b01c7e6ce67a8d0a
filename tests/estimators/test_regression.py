"""Regression coefficients, against plain estimating equations and `svyglm`."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pysurvdml as sd
from tests import plain
from tests.questionnaire import RIGHT, census, folds_of, questionnaire, rows, run
from tests.support import numbers_from_r

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PAIR = questionnaire()
LINKS = {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}


def sandwich(models, equations, start):
    """The root of the debiased totals of `equations`, and its standard errors."""

    def totals(beta):
        return np.array([models.total(*one) for one in equations(beta)]) / models.w.sum()

    beta = plain.root(totals, start)
    steps = 1e-6 * np.eye(len(beta))
    slopes = np.array([(totals(beta + h) - totals(beta - h)) / 2e-6 for h in steps]).T
    psi = equations(beta)
    errors = []
    for row in np.linalg.inv(slopes) / models.w.sum():
        y = row @ np.array([one[0] for one in psi])
        m = [row @ np.array([one[1][side] for one in psi]) for side in (0, 1)]
        errors.append(np.sqrt(models.variance(y, m)))
    return np.column_stack([beta, errors])


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("smokes", "binomial")])
def test_shared_regressors_equal_the_plain_implementation(outcome, family):
    fit = run(sd.regress, f"{outcome} ~ income", PAIR, None, RIGHT, family, folds=5)
    models, y = plain.CrossFitted(PAIR.survey, PAIR.panel, *folds_of(fit)), PAIR.panel[outcome]
    m_a, m_b = models.mean_of(y, binary=family == "binomial")
    v_a, v_b = models.x_a[:, [0, 2]], models.x_b[:, [0, 2]]

    def equations(beta):
        h_a, h_b = LINKS[family](v_a @ beta), LINKS[family](v_b @ beta)
        return [
            (b * (y.to_numpy() - h_b), (a * (m_a - h_a), b * (m_b - h_b)))
            for a, b in zip(v_a.T, v_b.T, strict=True)
        ]

    expected = sandwich(models, equations, np.zeros(2))
    np.testing.assert_allclose(rows(fit)[["estimate", "std_error"]], expected, rtol=1e-5)


@pytest.mark.parametrize(("outcome", "family"), [("smokes", "binomial"), ("visits", "poisson")])
def test_a_panel_only_regressor_equals_the_plain_implementation(outcome, family):
    fit = run(sd.regress, f"{outcome} ~ mood", PAIR, None, RIGHT, family, folds=5)
    models, y = plain.CrossFitted(PAIR.survey, PAIR.panel, *folds_of(fit)), PAIR.panel[outcome]
    v = np.column_stack([np.ones(len(y)), PAIR.panel.mood == "sad"])

    def psi(beta):
        return v.T * (y.to_numpy() - LINKS[family](v @ beta))

    first = plain.root(lambda beta: psi(beta) @ (1 / models.p_b) / models.w.sum(), np.zeros(2))
    learnt = [models.mean_of(one, binary=False) for one in psi(first)]
    expected = sandwich(models, lambda beta: list(zip(psi(beta), learnt, strict=True)), first)
    assert list(rows(fit).term) == ["(Intercept)", "moodsad"]
    np.testing.assert_allclose(rows(fit)[["estimate", "std_error"]], expected, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"folds": 3}, {"by": "mood"}, {"by": "sex"}], ids=str)
def test_an_intercept_alone_is_the_mean(options):
    coefficient = rows(run(sd.regress, "y ~ 1", PAIR, None, RIGHT, **options))
    numbers = ["estimate", "std_error", "df"]
    np.testing.assert_allclose(coefficient[numbers], rows(PAIR.fit(**options))[numbers], rtol=1e-7)


MODELS = {
    "y ~ age * sex + region": "gaussian",
    "y ~ 0 + region + sex:income + I(age > 40)": "gaussian",
    "smokes ~ mood * region + I(income^2)": "binomial",
    "visits ~ log(age) + grade": "poisson",
    "daily ~ age + mood": "gaussian",
}


@pytest.mark.r("survey")
def test_a_census_gives_svyglms_coefficients_under_its_names(rscript, tmp_path):
    people = PAIR.population.iloc[::12].reset_index(drop=True)
    people["grade"] = pd.Categorical(people.psu % 4, ordered=True)
    pair, _ = census(people)
    design = sd.Design(pair.survey.drop(columns=["mood", "daily"]), "wt")
    pair.survey.to_csv(tmp_path / "people.csv")
    calls = "".join(f"show({model}, {family})\n" for model, family in MODELS.items())
    (tmp_path / "fits.R").write_text(f"""
        people <- transform(read.csv("{tmp_path / "people.csv"}"), grade = ordered(grade))
        design <- survey::svydesign(~1, weights = ~wt, data = people)
        show <- function(model, family) {{
          found <- coef(survey::svyglm(model, design, family = family, epsilon = 1e-13))
          cat(sprintf("%s\\t%.17g\\n", names(found), found), sep = "")
        }}
        {calls}""")
    expected = [line.split("\t") for line in rscript(tmp_path / "fits.R").splitlines()]
    found = pd.concat(
        rows(run(sd.regress, model, pair, design, RIGHT, family, missing_outcomes="exclude"))
        for model, family in MODELS.items()
    )
    assert list(found.term) == [name for name, _ in expected]
    np.testing.assert_allclose(found.estimate, [float(x) for _, x in expected], 1e-6, 1e-9)


@pytest.mark.r("survey")
def test_the_surveys_own_coefficients_have_svyglms_errors():
    pair = questionnaire(with_outcome=True)
    expected = numbers_from_r(
        """
        design <- survey::svydesign(~psu, strata = ~stratum, weights = ~wt, data = survey)
        fit <- survey::svyglm(smokes ~ age + sex, design, family = quasibinomial, epsilon = 1e-14)
        c(coef(fit), survey::SE(fit))
        """,
        survey=pair.survey,
    )
    found = rows(run(sd.regress, "smokes ~ age + sex", pair, None, RIGHT, "binomial"), "hajek")
    np.testing.assert_allclose([*found.estimate, *found.std_error], expected, rtol=1e-6)


def test_the_units_of_a_regressor_and_of_counts_do_not_matter():
    usual = rows(run(sd.regress, "visits ~ age + mood", PAIR, None, RIGHT, "poisson"))
    model = "I(visits * 1e6) ~ I(age * 1e5) + mood"
    scaled = rows(run(sd.regress, model, PAIR, None, RIGHT, "poisson"))
    np.testing.assert_allclose(scaled.estimate * [1, 1e5, 1] - [np.log(1e6), 0, 0], usual.estimate)
    np.testing.assert_allclose(scaled.std_error * [1, 1e5, 1], usual.std_error, rtol=1e-6)


def test_a_regressor_that_a_domain_fixes_is_left_empty():
    fit = run(sd.regress, "y ~ sex + age", PAIR, None, RIGHT, by="sex")
    assert list(rows(fit).estimate.isna()) == [False, True, False] * 2
    assert "earlier regressors determine 'sexM'" in " ".join(fit.notes)


def test_separation_gives_no_number():
    fit = run(sd.regress, "smokes ~ is.na(daily)", PAIR, None, RIGHT, "binomial")
    assert rows(fit)[["estimate", "std_error", "conf_low"]].isna().all(axis=None)
    assert "no finite solution" in " ".join(fit.warnings)


def test_a_learner_without_a_log_link_still_gives_poisson_coefficients():
    options = {"outcome_learner": sd.learners.HAL(1), "folds": 2}
    found = rows(run(sd.regress, "visits ~ age", PAIR, None, RIGHT, "poisson", **options))
    assert abs(found.estimate.iloc[1] - 0.3 / 15) < 3 * found.std_error.iloc[1]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y ~ mood", {}, "nothing would be adjusted"),
        ("y ~ age", {"family": "gamma"}, "family"),
        ("y ~ age", {"family": "binomial"}, r"\[0, 1\]"),
        ("party ~ age", {}, "categorical"),
        ("y ~ age + daily", {}, "'daily'"),
        ("y ~ age + factor(home)", {}, "200 coefficients"),
        ("y ~ age + log(visits)", {}, "infinite"),
    ],
)
def test_bad_models_are_refused(model, options, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        run(sd.regress, model, PAIR, **options)
