"""The value of a parsed expression on typed columns."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._columns.columns import Column, is_missing, without_labels
from pysurvdml._formulas.dates import cut_arguments
from pysurvdml._formulas.factors import level_numbers
from pysurvdml._formulas.functions import FACTOR_FUNCTIONS, FUNCTIONS, match_arguments
from pysurvdml._formulas.operators import OPERATORS, both
from pysurvdml._formulas.syntax import COMPARISON, Call, Chain, Literal, Name, Node, unwrap, walk
from pysurvdml._formulas.values import LONGEST_VECTOR, Refusal, is_column, is_na, logical

MEMBERSHIP = ("%in%", "in", "not in")
_TEXT_MAKERS = ("as.character", "ifelse")
_FACTOR_MAKERS = {*FACTOR_FUNCTIONS, "cut"} - {"as.character", "C"}
_NUMBER_MAKERS = ("as.numeric", "as.double", "as.integer")
_MOST_WRITTEN = 5 * LONGEST_VECTOR


def evaluate(tree: Node, columns: Mapping[str, Column], *, keeping_na: bool = False) -> Any:
    """Any of the values that `values.py` describes.

    With `keeping_na`, `%in%` is missing for a missing value, as `==` is, unless it lists NA.
    """
    with np.errstate(all="ignore"):
        value = _Evaluation(columns, keeping_na).value(tree)
    if isinstance(value, pd.Categorical) and _function(tree) in _TEXT_MAKERS:
        return value.remove_unused_categories()  # Text declares no levels.
    return value


def _function(node: Node) -> str | None:
    core = unwrap(node)
    return core.function if isinstance(core, Call) else None


class _Evaluation:
    def __init__(self, columns: Mapping[str, Column], keeping_na: bool) -> None:
        self.columns, self.keeping_na = columns, keeping_na
        self.written = 0  # The items of all ranges and vectors so far.

    def value(self, node: Node) -> Any:
        match node:
            case Name(name=name):
                return without_labels(self.columns[name])
            case Literal(value=None | str() as text):
                return text
            case Literal(value=number):
                return logical(number) if node.logical else np.asarray(number)
            case Call():
                return self.call(node)
        assert isinstance(node, Chain)
        value, tests = self.operand(node.operands[0]), []
        for operator, operand in node.steps:
            right = self.operand(operand)
            value = self.counted(self.operate(operator, value, right))
            if node.level == COMPARISON:  # 18 <= age < 45
                tests.append(value)
                value = right
        return reduce(both, tests) if tests else value

    def operate(self, operator: str, left: Any, right: Any) -> Any:
        value = OPERATORS[operator](left, right)
        if not (self.keeping_na and operator in MEMBERSHIP and is_column(left)):
            return value
        lists_na = any(map(is_na, right if isinstance(right, list) else [right]))
        return value if lists_na else logical(np.where(is_missing(left), np.nan, value))

    def operand(self, node: Node) -> Any:
        value = self.value(node)
        if isinstance(value, np.ndarray) and value.ndim > 1:
            raise Refusal("a spline or a polynomial has several columns, so must be a whole term")
        return value[0] if isinstance(value, list) and len(value) == 1 else value

    def call(self, call: Call) -> Any:
        dots, named = match_arguments(call)
        if call.function in ("(", "I"):
            return self.value(named["x"])
        values = {name: self.operand(node) for name, node in named.items()}
        if call.function in FACTOR_FUNCTIONS and isinstance(bare := unwrap(named["x"]), Name):
            values["x"] = self.columns[bare.name]  # With the labels of dates, TRUE and FALSE.
        # A factor that the expression itself makes has the level numbers that it would have in R.
        if call.function in _NUMBER_MAKERS and _function(named["x"]) in _FACTOR_MAKERS:
            values["x"] = level_numbers(values["x"])
        if call.function == "cut" and "as.Date" in map(_function, walk(named["breaks"])):
            values = cut_arguments(values)
        return self.counted(FUNCTIONS[call.function](*map(self.operand, dots), **values))

    def counted(self, value: Any) -> Any:
        self.written += len(value) if isinstance(value, list) else 0
        if self.written > _MOST_WRITTEN:
            raise Refusal(f"its ranges are past the limit of {_MOST_WRITTEN:,} values; use <=")
        return value
