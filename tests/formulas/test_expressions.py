"""What R cannot check: pandas' spellings, the kept differences, refusals, and a formula's parts."""

import numpy as np
import pandas as pd
import pytest

from pysurvdml import FormulaError
from pysurvdml._base.notes import Remarks
from pysurvdml._formulas.expressions import all_of, as_factor, evaluate_on, parse_expression
from pysurvdml._formulas.formula import parse_groups, parse_terms, split_formula
from tests.formulas.generated import make_frame

FRAME = make_frame()


def texts(expressions):
    return [expression.label for expression in expressions]


@pytest.mark.parametrize(
    ("pandas", "r"),
    [
        ("x > 0 and not age < 30 or b == True", "x > 0 & !age < 30 | b"),
        ("18 <= age < 45 != x", "18 <= age & age < 45 & 45 != x"),
        ("s in ['north', 'west',]", "s %in% c('north', 'west')"),
        ("age + 1 not in (30, 40)", "!((age + 1) %in% c(30, 40))"),
        ("s in ('west',)", "s %in% 'west'"),
        ("~(x > 0) & ~b", "!(x > 0) & !b"),
        ("10 * age // 7 + 3 * age % 10", "(10 * age) %/% 7 + (3 * age) %% 10"),
        ("-np.log(age) ** 2", "-(log(age)^2)"),
        ("C(age)", "factor(age)"),
        ("x > 0 && b || z > 2", "x > 0 & b | z > 2"),
        ("cut(age, [18, 40, 99], include_lowest=True)", "cut(age, c(18, 40, 99), inc = T)"),
    ],
)
def test_pandas_spellings_mean_what_r_s_do(pandas, r):
    pd.testing.assert_series_equal(evaluate_on(pandas, FRAME), evaluate_on(r, FRAME))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("as.numeric(code)", [10, 9, 10]),
        ("as.numeric(factor(code))", [2, 1, 2]),
        ("code > 9", [1, 0, 1]),
        ("day >= '2020-02-01'", [0, 1, 1]),
        ("as.Date(day) - as.Date('2020-01-01')", [0, 31, 60]),
        ("as.numeric(said)", [1, 0, 1]),
        ("said == TRUE", [1, 0, 1]),
        ("ifelse(said, size, 'none')", ["l", "none", "s"]),
        ("size == 'unused'", [0, 0, 0]),
        ('answer == "don\'t know"', [1, 0, 0]),
        ("answer == 'cafe\\u0301'", [0, 1, 1]),
        ("T + F", [1, 2, 3]),
        ("ifelse(`T` > 1, pi, F)", [0, np.pi, np.pi]),
        ("scale(0 * T)", [0, 0, 0]),
    ],
)
def test_values_that_the_manual_gives(text, expected):
    frame = pd.DataFrame(
        {
            "code": ["10", "9", "10"],
            "day": ["2020-01-01", "2020-02-01", "2020-03-01"],
            "said": ["yes", "no", "yes"],
            "size": pd.Categorical(["l", "m", "s"], ["s", "m", "l", "unused"]),
            "answer": ["Don\u2019t know", "caf\u00e9", "caf\u00e9"],
            "T": [1, 2, 3],
        }
    )
    assert list(evaluate_on(text, frame)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s = 'west'", "Test equality with =="),
        ("x<-1", "assignment"),
        ("d$x > 1", "Name a column alone"),
        ("s %notin% 'west'", "%in%, %% and %/%"),
        ("s == \u201cwest\u201d", "straight quotes"),
        ("s == 'west", "not closed"),
        ("s == c('north', 'west')", "use %in%"),
        ("x + c(1, 2)", "recycle"),
        ("s < 'south'", "no order"),
        ("o > 'top'", "'top' is not a level.*'low', 'mid', 'high'"),
        ("o > g", "levels differ"),
        ("age & b", "true or false"),
        ("d > '1/2/2020'", "date such as '2020-12-31'"),
        ("as.Date(s)", "'north' is not a date"),
        ("as.Date('31/2/2020', '%d/%m/%Y') < d", "not a date of the format"),
        ("as.numeric(s)", "for level numbers"),
        ("cut(age)", "needs its argument 'breaks'"),
        ("cut(age, 3, colour = 1)", "no argument 'colour'.*include.lowest, right, dig.lab"),
        ("cut(age, c(0, 50, 99), c('a'))", r"each of the intervals '\(0,50\]'"),
        ("log(x, 2, 3)", "too many arguments; it takes x, base"),
        ("ns(age, knots = 200)", "between the boundary knots"),
        ("ns(age, 3) + 1", "whole term"),
        ("factor(s, c('north', 'North', 'south', 'west'))", "twice"),
        ("age - mean(age)", "'mean', which is not available"),
    ],
)
def test_refusals_name_the_way_out(text, message):
    with pytest.raises(FormulaError, match=message):
        evaluate_on(text, FRAME)


@pytest.mark.parametrize("text", ["poly(x, 3)", "ns(x, 3)", "bs(x, 5)", "scale(x)"])
def test_a_basis_ignores_missing_rows(text):
    x, expression = FRAME.x.to_numpy(), parse_expression(text)
    found, gaps = expression.evaluate({"x": x}), np.isnan(x)
    assert np.isnan(found[gaps]).all()
    np.testing.assert_allclose(found[~gaps], expression.evaluate({"x": x[~gaps]}))


def test_a_condition_splits_into_its_parts_and_joins_again():
    whole = parse_expression("((x > 0) and (b | z > 1)) & !s %in% c('west') & 18 < age < 60")
    assert texts(whole.conjuncts) == ["x > 0", "b | z > 1", "!s %in% c('west')", "18 < age < 60"]
    assert evaluate_on(all_of(whole.conjuncts).text, FRAME).equals(evaluate_on(whole.text, FRAME))
    assert texts(parse_expression("a & b | c").conjuncts) == ["a & b | c"]


def test_what_an_expression_says_of_itself():
    bare, filled = parse_expression("(`a b`)"), parse_expression("I(cut(ifelse(a, b, NA), 3))")
    assert (bare.is_bare, bare.writes_na, bare.declares_categories) == (True, False, False)
    assert (filled.is_bare, filled.writes_na, filled.declares_categories) == (False, True, True)
    assert (as_factor(bare).label, as_factor(bare).factor_columns) == ("a b", ["a b"])
    compared = parse_expression("a == 'x' | 'y' != b & c %in% c('z', 1) & factor(d) == 'w'")
    assert compared.compared_labels == [("a", "x"), ("b", "y"), ("c", "z")]


def test_outcomes_take_their_names_from_cbind():
    outcomes, _ = split_formula("party + cbind(heavy = n >= 20, 'a b' = u + v, w, `c` = k) ~ x")
    assert texts(outcomes) == ["party", "heavy", "a b", "w", "c"]
    assert [outcome.columns for outcome in outcomes[1:3]] == [["n"], ["u", "v"]]


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("~female", ["female"]),
        (" ~ a + cut(b, 3)", ["a", "cut(b, 3)"]),
        ("~interaction(a, b) + a", ["a", "b"]),
        ("~age > 40", ["age > 40"]),
        ("a + b", ["a + b"]),
    ],
)
def test_groups_read_as_in_svyby(text, groups):
    assert texts(parse_groups(text)) == groups


def test_a_variable_joins_the_main_effects_once():
    terms = parse_terms("a + log(b):c + d - d", (), Remarks())
    assert terms.including(parse_expression("`a`")) is terms
    wider = terms.including(parse_expression("log( b )")).including(parse_expression("e"))
    assert list(map(wider.label, wider.terms)) == ["a", "log(b)", "e", "log(b):c"]
    assert len(wider.variables) == 4
