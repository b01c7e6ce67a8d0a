"""Formulas and conditions read as R reads them."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._columns.columns import suspect_codes
from pysurvdml._formulas.expressions import evaluate_on
from tests.support import assert_same_answer, make_pair, numbers_from_r

PAIR = make_pair()
RIGHT_SIDES = [
    "age + I(age^2)",
    "age * region - age",
    "(age + income + sex)^2",
    "region / income + sex:age",
    "factor(stratum) + log(age) + I(income > 0 & sex == 'M')",
    "sex + income %in% region",
    "poly(age, 3) * sex",
    "relevel(factor(region), 'west') + factor(sex, levels = c('M', 'F'))",
    "splines::ns(age, df = 4) + splines::bs(income, df = 5)",
    "cut(age, c(0, 35, 50, Inf)) + pmin(income, 1) + I(-income^2)",
    "ifelse(region %in% c('north', 'west'), age, 0) + I(age %% 2)",
]


@pytest.mark.r()
def test_terms_span_what_they_do_in_r():
    expected = numbers_from_r(
        f"""sapply(list({", ".join(f"~ {right}" for right in RIGHT_SIDES)}), function(right) {{
          x <- model.matrix(right, rbind(a, b[names(a)]))
          beta <- lm.fit(x[-seq_len(nrow(a)), ], b$y)$coefficients
          x %*% ifelse(is.na(beta), 0, beta)
        }})""",
        a=PAIR.survey.drop(columns="wt"),
        b=PAIR.panel,
    )
    for right, wanted in zip(RIGHT_SIDES, expected.reshape(len(RIGHT_SIDES), -1), strict=True):
        found = PAIR.fit(f"y ~ {right}", selection="age").predictions().m
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-8, err_msg=right)


def test_a_caret_is_a_power():
    pair = PAIR.change(both=lambda d: d.assign(**{"age": d.age.astype(int), "age.sq": d.age**2}))
    assert_same_answer(pair.fit("y ~ age + I(age^2)"), pair.fit("y ~ age + age.sq"))


def test_a_dot_is_the_shared_columns_without_the_design_s():
    assert_same_answer(PAIR.fit("y ~ ."), PAIR.fit("y ~ age + income + region + sex"))
    assert_same_answer(PAIR.fit("y ~ . - sex"), PAIR.fit())


def test_outcomes_may_be_expressions():
    fit = PAIR.fit("cbind(y > 2, region == 'west') ~ age")
    naive = fit.tidy().query("estimator == 'naive'").estimate
    assert list(naive) == pytest.approx(
        [(PAIR.panel.y > 2).mean(), (PAIR.panel.region == "west").mean()]
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s == 'M' & x < 45", [1, 0, np.nan, 0]),
        ("s == 'm' and x < 45", [1, 0, np.nan, 0]),
        ("s != 'M' | x > 45", [0, 1, np.nan, 1]),
        ("!is.na(x) && !x > 45", [1, 0, 0, 0]),
        ("18 <= x < 45", [1, 0, np.nan, np.nan]),
        ("x %in% 18:44", [1, 0, 0, 0]),
        ("s not in ['F']", [1, 1, 1, 0]),
    ],
)
def test_conditions_use_three_valued_logic(text, expected):
    frame = pd.DataFrame({"s": ["M", "M", "M", "F"], "x": [20, 50, None, None]})
    np.testing.assert_array_equal(evaluate_on(text, frame), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + income", "A formula is text"),
        ("y ~ age +", "Cannot read"),
        ("y ~ (age", "Cannot read"),
        ("y ~ log(age", "Cannot read"),
        ("y ~ age income", "Cannot read"),
        ("y ~ age | sex", "Cannot read"),
        ("y ~ age + age^2", r"I\(x\^2\)"),
        ("y ~ age - 1", "intercept"),
        ("y ~ 2 * age", "I\\(\\)"),
        ("y + 1 ~ age", "names no column"),
        ("y + y ~ age", "twice"),
        ("y ~ __import__('os')", "not available"),
        ("y ~ log(region)", "needs numbers"),
        ("y ~ log(income)", "undefined"),
        ("y ~ I(sex == 'male')", "'male'.*'F', 'M'"),
        ("y ~ I(sex == 1)", "levels are"),
        ("y ~ cut(age, c(30, 50))", "leave out"),
        ("y ~ factor(region, levels = c('north', 'west'))", "leaves out 'south'"),
        ("y ~ I(2)", "one value per row"),
    ],
)
def test_unreadable_formulas(formula, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        PAIR.fit(formula)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1, 2, 9], [9]),
        ([-1, 0, 3, 40, 999, 9999], [-1, 999, 9999]),
        (range(10), []),
        (range(18, 100), []),
        ([-2, -1, 0, 1, 2], []),
        (range(-5, 7), []),
        ([-5, -4, -3, -2, -1, 0, 12, 40], [-5, -4, -3, -2, -1]),
        ([-9, -4, -1, 1, 2], [-9, -4, -1]),
        ([-1, 0.4, -0.3, 2], []),
    ],
)
def test_suspect_codes(values, codes):
    assert suspect_codes(pd.Series(values)) == codes
