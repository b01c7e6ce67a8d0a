"""Expressions in R's or pandas' spelling, such as `I(age^2)` or `sex == 'M' & age < 45`.

They are read with Python's parser and evaluated here, so that a user's text never runs as code.
"""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._formulas.functions import (
    FACTOR_FUNCTIONS,
    FUNCTIONS,
    compare,
    equals,
    is_among,
    numbers,
    truth,
)
from pysurvdml._tables.columns import Column, harmonise
from pysurvdml._tables.frames import column

TOKEN = re.compile(
    r"""(?P<quoted>`(?:\\[`\\]|[^`])+`)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)
    |(?P<name>(?:splines::)?(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)
    |(?P<symbol>%in%|%%|%/%|\*\*|//|&&|\|\||[<>=!]=|\S)""",
    re.VERBOSE,
)
_SYMBOLS = {
    "^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not",
    "%in%": "in", "%%": "%", "%/%": "//", ":": "@", "#": "?",
}  # fmt: skip
_KEYWORDS = ("and", "or", "not", "in")
_CONSTANTS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0, "NA": np.nan, "Inf": np.inf}
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide,
}  # fmt: skip
_ORDERINGS: dict[type, np.ufunc] = {
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal
}  # fmt: skip
_LONGEST_RANGE = 100_000


@dataclass(frozen=True)
class Expression:
    """A parsed expression. In `tree`, each name or literal is a key of `words` or `literals`."""

    text: str
    tree: ast.expr
    words: dict[str, str]
    literals: dict[str, float | str]

    @property
    def label(self) -> str:
        """A bare column's name, or else the text."""
        bare = isinstance(self.tree, ast.Name) and self.tree.id in self.words
        return self.columns[0] if bare else self.text

    @cached_property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        called = {id(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        return self._names([node for node in ast.walk(self.tree) if id(node) not in called])

    @property
    def is_condition(self) -> bool:
        return isinstance(self.tree, ast.Compare | ast.BoolOp) or isinstance(
            getattr(self.tree, "op", None), ast.Not
        )

    @property
    def factor_columns(self) -> list[str]:
        """The columns that it declares to be categories."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        factors = [call for call in calls if self._function_name(call) in FACTOR_FUNCTIONS]
        return self._names([argument for call in factors for argument in call.args])

    def evaluate(self, columns: Mapping[str, Column]) -> Column:
        """One value per row, or a matrix for a spline or a polynomial."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.tree, columns)
        except (ValueError, TypeError, AttributeError, IndexError) as error:
            raise FormulaError(f"Cannot evaluate {self.text}: {error}.") from error
        if not isinstance(value, np.ndarray | pd.Categorical) or not value.ndim:
            raise FormulaError(f"{self.text} does not give one value per row.")
        return value

    def _names(self, nodes: list[Any]) -> list[str]:
        keys = [node.id for node in nodes if isinstance(node, ast.Name)]
        return list(dict.fromkeys(self.words[key] for key in keys if key in self.words))

    def _function_name(self, call: ast.Call) -> str:
        name = self.words.get(getattr(call.func, "id", ""), "")
        return name.removeprefix("np.").removeprefix("splines::")

    def _value(self, node: ast.expr, columns: Mapping[str, Column]) -> Any:
        def value(child: ast.expr) -> Any:
            return self._value(child, columns)

        match node:
            case ast.Name(key):
                return self.literals[key] if key in self.literals else columns[self.words[key]]
            case ast.List(items) | ast.Tuple(items):
                return [value(item) for item in items]
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - truth(value(operand))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return numbers(value(operand)) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.MatMult(), right):
                low, high = sorted((float(value(left)), float(value(right))))
                if high - low > _LONGEST_RANGE:
                    raise ValueError("the range is too long; use <= and >=")
                return np.arange(low, high + 1).tolist()
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return _ARITHMETIC[type(operator)](numbers(value(left)), numbers(value(right)))
            case ast.BoolOp(ast.And(), operands):
                return _all([truth(value(operand)) for operand in operands])
            case ast.BoolOp(ast.Or(), operands):
                return 1 - _all([1 - truth(value(operand)) for operand in operands])
            case ast.Compare(first, operators, others):
                sides = [value(side) for side in (first, *others)]
                return _all(list(map(_comparison, operators, sides, sides[1:])))
            case ast.Call(_, arguments, keywords):
                named = {self.words[str(k.arg)].replace(".", "_"): value(k.value) for k in keywords}
                return FUNCTIONS[self._function_name(node)](*map(value, arguments), **named)
        raise ValueError("it uses an operator that is not supported")


def _all(tests: list[Any]) -> Any:
    """R's `&`: false beats missing."""
    return reduce(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), tests)


def _comparison(operator: ast.cmpop, left: Any, right: Any) -> Any:
    if type(operator) in _ORDERINGS:
        return compare(_ORDERINGS[type(operator)], left, right)
    if isinstance(operator, ast.In | ast.NotIn):
        found = is_among(left, right if isinstance(right, list) else [right])
    elif isinstance(left, list) or isinstance(right, list):
        raise ValueError("use %in% to compare with several values")
    else:
        found = equals(left, right)
    return 1 - found if isinstance(operator, ast.NotEq | ast.NotIn) else found


def quote(name: str) -> str:
    """A column's name as an expression."""
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def parse_expression(text: str) -> Expression:
    """Read an expression, without evaluating it."""
    words: dict[str, str] = {}
    literals: dict[str, float | str] = {}
    source = []
    for index, token in enumerate(TOKEN.finditer(text)):
        key, word = f"_{index}", token[0]
        if token.lastgroup == "symbol" or word in _KEYWORDS:
            key = "?" if word in "'\"" else _SYMBOLS.get(word, word)
        elif token.lastgroup == "number":
            literals[key] = float(word.removesuffix("L"))
        elif token.lastgroup == "string":
            literals[key] = re.sub(r"\\(['\"\\])", r"\1", word[1:-1])
        elif token.lastgroup == "quoted":
            words[key] = re.sub(r"\\([`\\])", r"\1", word[1:-1])
        elif word in _CONSTANTS:
            literals[key] = _CONSTANTS[word]
        else:
            words[key] = word
        source.append(key)
    try:
        tree = ast.parse(" ".join(source), mode="eval").body
    except (SyntaxError, RecursionError) as error:
        raise FormulaError(
            f"Cannot read {text.strip()!r}. Put unusual column names in backticks and text in "
            "quotes, and test equality with ==."
        ) from error
    expression = Expression(text.strip(), tree, words, literals)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            name = expression._function_name(node)
            if name not in FUNCTIONS or any(k.arg not in words for k in node.keywords):
                available = sorted(FUNCTIONS, key=str.lower)
                raise FormulaError(
                    f"{expression.text} calls {name!r}, which is not available. Compute the "
                    f"column beforehand, or use {listing(available, 40)}."
                )
    return expression


def evaluate_on(text: str, frame: pd.DataFrame, sample: str = "data") -> pd.Series:
    """An expression's value on one frame: floats or categories."""
    expression = parse_expression(text)
    columns = {
        name: harmonise(
            name,
            {sample: column(frame, name, sample)},
            Remarks(),
            as_factor=name in expression.factor_columns,
        )
        for name in expression.columns
    }
    values = expression.evaluate(columns)
    if values.ndim != 1:
        raise FormulaError(f"{text} gives several columns, where one is needed.")
    return pd.Series(values, index=frame.index)
