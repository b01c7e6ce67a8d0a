"""Synthetic columns, and seeded generators of R's expressions and terms over them.

Operands often go without brackets, so that the two parsers must agree on precedence.
"""

import os
import random
import re

import numpy as np
import pandas as pd

from pysurvdml._base.notes import Remarks
from pysurvdml._columns.columns import harmonise

# How many times the usual number of cases to generate, and from which seed.
EFFORT = int(os.environ.get("PYSURVDML_FORMULA_EFFORT", "1"))
SEED = int(os.environ.get("PYSURVDML_FORMULA_SEED", "1"))


def typed_columns(frame):
    """For a column alone, and for one that a formula declares to be categories."""
    return {
        (name, declared): harmonise(name, {"data": frame[name]}, Remarks(), as_factor=declared)
        for name in frame
        for declared in (False, True)
    }


def evaluate(expression, typed):
    declared = expression.factor_columns
    return expression.evaluate({name: typed[name, name in declared] for name in expression.columns})


def make_frame(rows=30):
    """`evaluate.R` gives these columns the same types in R."""
    rng = np.random.default_rng(0)

    def factor(levels, ordered):
        return pd.Categorical.from_codes(np.resize(rng.permutation(12) % 3, rows), levels, ordered)

    def moments(unit, most):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, most, rows), unit=unit)

    frame = pd.DataFrame(
        {
            "x": rng.normal(0, 3, rows).round(2),
            "z": rng.integers(0, 40, rows) / 8,
            "age": rng.integers(18, 80, rows).astype(float),
            "b": pd.array(rng.random(rows) < 0.5, "boolean"),
            "s": rng.choice(["north", "south", "west"], rows),
            "f": factor(["west", "north", "south", "isles"], False),
            "o": factor(["low", "mid", "high"], True),
            "g": factor([3, 2, 1], True),
            "d": moments("D", 700),
            "e": moments("D", 700),
            "at": moments("min", 10**6),
            "took": pd.to_timedelta(rng.integers(0, 200, rows), unit="min"),
        }
    )
    return frame.mask(rng.random(frame.shape) < 0.12)


# In a rule, <name> stands for that symbol's expansion. The first list holds the leaves.
EXPRESSIONS = {
    "number": (
        ["x", "z", "age", "x", "age", "(b + 0)", "<constant>", "<constant>"],
        [
            *["<number> <arithmetic> <number>"] * 6,
            "<number> <arithmetic> <number> <arithmetic> <number>",
            "<column> <division> <divisor>",
            "<constant> * <column> <division> <divisor>",
            "-<column> <division> <divisor> <arithmetic> <number>",
            "<number>^<exponent>", "-<column> ** <exponent>", "2^-z^2",
            "(<number>)", "I(<number>)", "-<number>", "+<number>", "((<test>) + 0)",
            "<function>(<number>)", "<function>(x = <number>)",
            "log(<number>, <base>)", "log(base = <base>, <number>)",
            "round(<number>)", "round(<number>, <digits>)", "round(digits = <digits>, x = x / 2)",
            "ifelse(<test>, <number>, <number>)", "ifelse(no = <number>, <test>, y = <number>)",
            "ifelse(is.na(<column>), 0, <column>)",
            "pmax(<number>, <number>)", "pmin(<number>, na.rm = <flag>, <number>, <constant>)",
            "(as.integer(<column>) + 0)", "as.numeric(<test>)", "as.numeric(o)",
            "as.numeric(<factor>)", "as.numeric(as.character(g))",
            "as.numeric(<date>)", "as.numeric((<date>) - (<date>))",
            "as.numeric(took, units = <unit>)",
            "as.numeric(difftime(<date>, <date>, units = <unit>))",
            "(cut(age, <breaks>, labels = FALSE) + 0)",
        ],
    ),
    "test": (
        ["b", "x > 0", "age <= 44", "s == 'north'", "o >= 'mid'", "is.na(x)"],
        [
            *["<number> <comparison> <number>", "<test> <logic> <test>"] * 3,
            "<test> <logic> <test> <logic> <test>", "!<test>", "(<test>)", "!(<test>)",
            "<test> <logic> <flag>", "<test> <logic> NA", "xor(<test>, <test>)",
            "is.na(<number>)", "is.na(<category>)", "is.na(<date>)", "b == <flag>",
            "<column> %in% <set>", "<constant> + <column> %in% <set> == 1", "!age %in% <set>",
            "-age %in% -50:-30", "z %in% x", "s %in% f", "(NA %in% <column>) <logic> <test>",
            "<region> <equality> <label>", "<label> <equality> <region>", "s <equality> f",
            "<region> %in% c(<label>, <label>)", "<region> %in% c(<label>, NA)", "f != 'isles'",
            "<region> <equality> NA", "o <comparison> <rank>", "<rank> <comparison> o",
            "g <comparison> <grade>", "g %in% 1:2", "age <equality> '30'",
            "ordered(s, c('west', 'north', 'south')) <comparison> <label>",
            "factor(o, levels = c('high', 'mid', 'low')) <comparison> <rank>",
            "ifelse(<test>, 'yes', 'no') == 'yes'", "ifelse(<test>, <flag>, <flag>)",
            "<date> <comparison> <date>", "d <comparison> '2020-09-01'", "d - e > 30",
        ],
    ),
    "date": (
        ["d", "e"],
        [
            "d + 30", "as.Date(<date>)", "as.Date(at)", "as.Date('2020-06-15')",
            "as.Date('2020/6/1')", "as.Date('15.6.2020', '%d.%m.%Y')",
            "as.Date(age, origin = '2020-05-01')",
        ],
    ),
    "factor": (
        ["factor(s)", "factor(f)", "as.factor(f)", "ordered(o)", "factor(age)", "factor(g)"],
        [
            "factor(<test>)", "factor(z)", "droplevels(f)", "as.ordered(f)",
            "factor(<test>, levels = c(FALSE, TRUE), labels = c('no', 'yes'))",
            "factor(<test>, c(T, F))", "factor(b, c(TRUE, FALSE), c('on', 'off'))",
            "factor(<region>, c('south', 'east', 'west', 'north'), ordered = <flag>)",
            "factor(s, labels = c('n', 'rest', 'rest'))", "factor(<region>, labels = 'r')",
            "factor(d)", "factor(b)", "factor(<region>, exclude = c(NA, <label>))",
            "ordered(g, lev = 1:3, lab = c('a', 'b', 'c'))", "factor(o, ordered = <flag>)",
            "relevel(f, <label>)", "relevel(ref = <grade>, factor(s))",
            "cut(<number>, c(-Inf, <cutoff>, Inf), include.lowest = TRUE, right = <flag>)",
            "cut(age, <breaks>)", "cut(age, <breaks>, NULL, <flag>, <flag>)",
            "cut(age * 100, br = <breaks> * 100, dig.lab = <grade>, ordered_result = <flag>)",
            "cut(<column>, <count>)", "cut(<column>, <count>, right = F, dig.lab = 5)",
            "cut(age, c(0, 40, Inf), c('young', 'old'))",
            "cut(d, as.Date(c('2019-12-01', '2023-01-01', <day>)))",
            "cut(d, c(as.Date('2019-12-01'), as.Date(<day>) + c(0, 999)), right = <flag>)",
        ],
    ),
    "category": (
        ["s", "f", "o"],
        [
            "<factor>", "<factor>", "as.character(<factor>)", "as.character(<test>)",
            "ifelse(<test>, <label>, <region text>)", "ifelse(<test>, NA_character_, s)",
            "factor(<region>, exclude = <label>)", "factor(<region>, exclude = NULL)",
            "ifelse(is.na(s), 'none', s)", "ifelse(<test>, 'low', age)",
        ],
    ),
    "basis": (
        [],
        [
            "scale(<column>)", "scale(<column>, <flag>, <flag>)", "scale(age, 40, scale = 10)",
            "scale(<column>, scale = <flag>)", "poly(<complete>, <count>)",
            "poly(<column>, degree = <count>, raw = TRUE)", "ns(<column>, <count>)",
            "splines::ns(<column>, df = <count>, intercept = <flag>)", "ns(<column>)",
            "ns(age, knots = c(50, 30))", "ns(age, <count>, Boundary.knots = <ends>)",
            "ns(age, NULL, 45, <flag>, <ends>)", "bs(<column>)", "bs(<column>, 4 + <count>)",
            "bs(age, NULL, c(30, 50), <grade>)", "bs(age, 5, 40)",
            "bs(<column>, df = 4 + <count>, degree = <grade>, intercept = <flag>)",
            "bs(age, knots = 45, deg = <grade>, Boundary.knots = <ends>)",
        ],
    ),
    "any": ([], [*["<number>", "<test>"] * 3, "<category>", "<factor>", "<basis>"]),
}  # fmt: skip
TERMS = {
    "terms": (
        ["x", "z", "age", "s", "f", "log(age)", "I(x^2)"],
        [
            *["<terms> + <terms>"] * 3, "<terms> * <terms>", "<terms>:<terms>", "(<terms>)",
            "<terms> - <terms>", "<terms> / <terms>", "<terms> %in% <terms>", "(<terms>)",
            "(<terms> + <terms> + <terms>)^<power>",
        ],
    ),
    "any": ([], ["<terms>", "<terms> + <terms> <intercept>", "0 + <terms>", "-1 + <terms>"]),
}  # fmt: skip
WORDS = {
    "arithmetic": ["+", "-", "*", "/"],
    "base": ["2", "10", "1.5"],
    "breaks": ["c(17, 44, 64, 99)", "seq(10, 90, by = 20)", "c(99, 0, 30.125)", "0:4 * 25"],
    "column": ["x", "z", "age"],
    "comparison": ["<", "<=", ">", ">=", "==", "!="],
    "complete": ["ifelse(is.na(x), 0, x)", "pmax(age, 20, na.rm = TRUE)"],
    "constant": ["0", "1", "2", "10", ".5", "1e2", "0x10", "pi", "NA_real_", "Inf", "-1"],
    "count": ["2", "3", "4L"],
    "cutoff": ["0", "1 / 3", "1234.5", "1, 1.0001", "-2.5, 40"],
    "day": [f"'{day:%Y-%m-%d}'" for day in make_frame().d.dropna()[:3]],
    "digits": ["1", "2", "-1", "0"],
    "division": ["%%", "%/%"],
    "divisor": ["2", "10", "-3", "0.25", "0.1", "z"],
    "ends": ["c(25, 70)", "c(0, 100)"],
    "equality": ["==", "!="],
    "exponent": ["2", "3", "0", "-1", "0.5"],
    "flag": ["TRUE", "FALSE", "T", "F"],
    "function": "abs ceiling exp floor log log10 log1p log2 sign sqrt trunc".split(),  # noqa: SIM905
    "grade": ["1", "2", "3"],
    "intercept": ["- 1", "+ 1", "+ 0", "- 0", "- 1 + 1", "- (x - 1)"],
    "label": ["'north'", '"south"', "'west'"],
    "logic": ["&", "|"],
    "power": ["2", "3"],
    "rank": ["'low'", "'mid'", "'high'"],
    "region": ["s", "f"],
    "region text": ["s", "as.character(f)", "'other'"],
    "set": ["18:44", "c(1, 2, NA)", "5:0", "c(20:30, 60:70)", "NA", "seq(0, 5, 0.5)", "0.5:3"],
    "unit": ["'days'", "'weeks'", "'hours'", "'mins'", "'secs'"],
}


def generate(grammar, count, seed=SEED):
    """Distinct texts, from at most `count` draws."""
    rng = random.Random(seed)

    def expand(symbol, depth):
        if symbol in WORDS:
            return rng.choice(WORDS[symbol])
        leaves, rules = grammar[symbol]
        rule = rng.choice(leaves if leaves and depth <= 0 else rules)
        return re.sub(r"<([a-z ]+)>", lambda m: expand(m[1], depth - rng.choice([1, 1, 2])), rule)

    return list(dict.fromkeys(expand("any", rng.randint(3, 5)) for _ in range(count)))
