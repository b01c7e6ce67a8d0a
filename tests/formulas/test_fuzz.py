"""Any text gives a result or our own short error, in the user's terms."""

import random
import re

import numpy as np
import pytest

from pysurvdml import FormulaError
from pysurvdml._base.notes import Remarks
from pysurvdml._formulas.expressions import parse_expression
from pysurvdml._formulas.formula import parse_groups, parse_terms, split_formula
from pysurvdml._formulas.functions import FUNCTIONS
from pysurvdml._formulas.tokens import tokenize
from tests.formulas.generated import (
    EFFORT,
    EXPRESSIONS,
    SEED,
    TERMS,
    evaluate,
    generate,
    make_frame,
    typed_columns,
)

FRAME = make_frame().assign(none=np.nan, one=1.0, wild=[np.inf, -np.inf, 1e308, 0, 1e-320] * 6)
FRAMES = [typed_columns(FRAME), typed_columns(FRAME[:1]), typed_columns(FRAME[:0])]
VALUES = [
    *FRAME, "NULL", "NA", "Inf", "-Inf", "0", "-1", "2", "1e308", "1e-308", "1e999", "TRUE", "F",
    "''", "'north'", "'%Y%Y'", "'%'", "'2020-02-30'", "c()", "c(1, NA)", "c('a', 1)", "1:3", "[]",
    "c(-1e308, 1e308)", "c(-Inf, Inf)", "ns(x, 2)", "factor(none)", "(x > 0)",
]  # fmt: skip
SYMBOLS = [*"()[]{},=~!+-*/^:<>&|%$@#?;.\\'\"`\n\0é²٣", "%in%", "%%", "not", "in", "==", "cbind("]
PRIVATE = re.compile(r"\b_[a-z0-9]|lambda|ndarray|numpy|Categorical|positional|NoneType|array\(")


def damaged_texts(count):
    rng = random.Random(SEED)
    functions = [name for name in FUNCTIONS if name[0].isalpha()]
    for text in generate(EXPRESSIONS, count) + generate(TERMS, count // 5):
        words = [token.word for token in tokenize(text)][:-1]
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(words))
            alike = VALUES if words[at][0].isalnum() else SYMBOLS
            words[at] = rng.choice(functions if words[at] in functions else alike)
        yield " ".join(words)
        yield f"{rng.choice(functions)}({', '.join(rng.choices(VALUES, k=rng.randint(0, 4)))})"
        yield rng.choice([" %in% ", " == ", " < ", ":", " & ", "^", " %% "]).join(
            rng.sample(VALUES, 2)
        )
        yield "".join(rng.choices(VALUES + SYMBOLS * 3, k=rng.randint(0, 6)))


def read_and_evaluate(text):
    expression = parse_expression(text, FRAME.columns)
    assert all(part.columns is not None for part in expression.conjuncts)
    assert {name for name, _ in expression.compared_labels} <= set(expression.columns)
    if set(expression.columns) <= set(FRAME):
        for typed in FRAMES:
            assert len(evaluate(expression, typed)) == len(typed["x", False])


READERS = [
    read_and_evaluate,
    lambda text: parse_terms(text, ["x", "z"], Remarks()),
    lambda text: parse_groups(f"~{text}"),
    lambda text: split_formula(f"{text} ~ x"),
]


@pytest.mark.filterwarnings("error")
def test_any_text_gives_a_result_or_our_error():
    faults = {}
    for text in damaged_texts(600 * EFFORT):
        for read in READERS:
            try:
                read(text)
            except FormulaError as error:
                if PRIVATE.search(str(error)) or len(str(error)) > 800:
                    faults[str(error)] = text
            except Exception as error:
                faults[repr(error)[:150]] = text
    assert not faults, "\n".join(f"{text!r}: {fault}" for fault, text in faults.items())


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("x + " * 10**6 + "x", "100,000"),
        ("(" * 5000 + "x" + ")" * 5000, "100 levels"),
        ("-" * 5000 + "x", "100 levels"),
        ("x" + "^2" * 5000, "100 levels"),
        ("I(" * 40 + "x" + "^2 * 3 + 1 > 2 & b)" * 40, "100 levels"),
        ("I(x %in% 1:1e9)", "100,000 values"),
        ("I(x %in% c(" + "1:99999, " * 1000 + "0))", "500,000 values"),
        ("(" + " + ".join(f"a{i}" for i in range(3000)) + ")^2", "100,000 terms"),
        ("(" + " + ".join(f"a{i}" for i in range(40)) + ")^40", "100,000 terms"),
    ],
    ids=lambda value: value[:12],
)
def test_limits_give_a_short_refusal(text, limit):
    with pytest.raises(FormulaError, match=f"limit of {limit}") as caught:
        evaluate(parse_terms(text, (), Remarks()).variables["v0"], FRAMES[0])
    assert len(str(caught.value)) < 300


def test_a_long_sum_is_not_deep():
    assert len(parse_terms("+".join(f"a{i}" for i in range(5000)), (), Remarks()).terms) == 5000
    total = evaluate(parse_expression("+".join(["one"] * 5000)), FRAMES[0])
    assert (total == 5000).all()
