"""The value of a parsed expression on typed columns."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._formulas.factors import level_numbers
from pysurvdml._formulas.functions import FUNCTIONS, match_arguments
from pysurvdml._formulas.operators import OPERATORS, both
from pysurvdml._formulas.syntax import COMPARISON, Call, Chain, Literal, Name, Node, unwrap
from pysurvdml._formulas.values import Refusal, logical
from pysurvdml._tables.columns import Column

_TEXT_FUNCTIONS = ("as.character", "ifelse")


def evaluate(tree: Node, columns: Mapping[str, Column]) -> Any:
    """Any of the values that `values.py` describes."""
    with np.errstate(all="ignore"):
        value = _value(tree, columns)
    if isinstance(value, pd.Categorical) and _function(tree) in _TEXT_FUNCTIONS:
        return value.remove_unused_categories()  # Text declares no levels.
    return value


def _function(node: Node) -> str | None:
    core = unwrap(node)
    return core.function if isinstance(core, Call) else None


def _value(node: Node, columns: Mapping[str, Column]) -> Any:
    if isinstance(node, Name):
        return columns[node.name]
    if isinstance(node, Literal):
        if node.value is None or isinstance(node.value, str):
            return node.value
        return logical(node.value) if node.logical else np.asarray(node.value)
    if isinstance(node, Call):
        return _call(node, columns)
    assert isinstance(node, Chain)
    value, tests = _operand(node.operands[0], columns), []
    for operator, operand in node.steps:
        right = _operand(operand, columns)
        value = OPERATORS[operator](value, right)
        if node.level == COMPARISON:  # 18 <= age < 45
            tests.append(value)
            value = right
    return reduce(both, tests) if tests else value


def _operand(node: Node, columns: Mapping[str, Column]) -> Any:
    value = _value(node, columns)
    if isinstance(value, np.ndarray) and value.ndim > 1:
        raise Refusal("a spline or a polynomial has several columns, so it must be a whole term")
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _call(call: Call, columns: Mapping[str, Column]) -> Any:
    dots, named = match_arguments(call)
    if call.function in ("(", "I"):
        return _value(named["x"], columns)
    values = {name: _operand(node, columns) for name, node in named.items()}
    # A factor that the expression itself makes has the level numbers that it would have in R.
    if call.function in ("as.numeric", "as.double", "as.integer") and _function(named["x"]) in (
        "as.factor", "as.ordered", "cut", "droplevels", "factor", "ordered", "relevel",
    ):  # fmt: skip
        values["x"] = level_numbers(values["x"])
    return FUNCTIONS[call.function](*(_operand(node, columns) for node in dots), **values)
