"""Generated expressions and terms give R's value, or one of the documented refusals."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pysurvdml import FormulaError
from pysurvdml._base.notes import Remarks
from pysurvdml._formulas.expressions import parse_expression
from pysurvdml._formulas.formula import parse_terms
from tests.formulas.generated import (
    EFFORT,
    EXPRESSIONS,
    TERMS,
    evaluate,
    generate,
    make_frame,
    typed_columns,
)

pytestmark = pytest.mark.r()

FRAME = make_frame()
COLUMNS = typed_columns(FRAME)
REFUSALS = re.compile(
    "does not give one value per row|needs a column|names no column|the breaks leave out"
)


@pytest.fixture(scope="module")
def answers(rscript, tmp_path_factory):
    """For each kind, R's answer to each generated text."""
    folder = tmp_path_factory.mktemp("formulas")
    FRAME.assign(took=FRAME.took.dt.total_seconds() / 60).to_csv(folder / "columns.csv")
    texts = {
        "expressions": generate(EXPRESSIONS, 2500 * EFFORT),
        "terms": generate(TERMS, 500 * EFFORT),
    }
    for kind, lines in texts.items():
        (folder / f"{kind}.txt").write_text("\n".join(lines) + "\n")
    rscript(Path(__file__).with_name("evaluate.R"), folder)

    def read(kind):
        lines = (folder / f"{kind}.txt.answers").read_text().splitlines()
        return [line.split("\t") for line in lines]

    return {kind: dict(zip(lines, read(kind), strict=True)) for kind, lines in texts.items()}


def same_value(found, kind, values, levels):
    if kind == "numbers":
        expected = np.array(values.replace("NA", "nan").split(";"), dtype=float)
        if isinstance(found, pd.Categorical):  # R's ifelse() has no type when it picks no text.
            found = pd.to_numeric(np.asarray(found, dtype=object), errors="raise")
        return found.size == expected.size and np.allclose(
            found.ravel(order="F"), expected, rtol=1e-9, atol=1e-10, equal_nan=True
        )
    return (
        isinstance(found, pd.Categorical)
        and ["" if pd.isna(label) else label for label in found] == values.split(";")
        and found.ordered == (kind == "ordered")
        and (kind == "text" or ";".join(found.categories) == levels)
    )


def test_expressions_have_r_s_value(answers):
    wrong, compared = [], 0
    for text, (kind, values, levels) in answers["expressions"].items():
        expression = parse_expression(text, FRAME.columns)
        if not set(expression.columns) & set(FRAME):
            continue
        try:
            found = evaluate(expression, COLUMNS)
        except FormulaError as error:
            if kind != "error" and not REFUSALS.search(str(error)):
                wrong.append(str(error))
            continue
        compared += kind != "error"
        if kind == "error" or not same_value(found, kind, values, levels):
            wrong.append(f"{text}: R gives {values[:60]}")
    print(f"{compared:,} values compared, of {len(answers['expressions']):,} expressions")
    assert not wrong, "\n".join(sorted(wrong, key=len)[:40])
    assert compared > 0.9 * len(answers["expressions"])


def test_terms_are_r_s_in_r_s_order(answers):
    wrong, compared = [], 0
    for text, (_, labels, intercept) in answers["terms"].items():
        try:
            found = parse_terms(text, (), Remarks(), model=True)
        except FormulaError as error:
            assert "leaves no term" in str(error)
            continue
        compared += 1
        if (";".join(map(found.label, found.terms)), found.intercept) != (labels, int(intercept)):
            wrong.append(f"{text}: R gives {labels}")
    print(f"{compared:,} expansions compared, of {len(answers['terms']):,} formulas")
    assert not wrong, "\n".join(sorted(wrong, key=len)[:20])
    assert compared > 0.9 * len(answers["terms"])
