"""Expressions in R's or pandas' spelling, such as `I(age^2)` or `sex == 'M' & age < 45`.

They are parsed and evaluated here, so that a user's text never runs as code.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import Remarks
from pysurvdml._columns.columns import Column, harmonise
from pysurvdml._columns.frames import column
from pysurvdml._formulas.evaluation import MEMBERSHIP, evaluate
from pysurvdml._formulas.functions import FACTOR_FUNCTIONS, match_arguments
from pysurvdml._formulas.syntax import (
    AND,
    COMPARISON,
    Call,
    Chain,
    Literal,
    Name,
    Node,
    parse,
    unwrap,
    walk,
)
from pysurvdml._formulas.tokens import brief, quote
from pysurvdml._formulas.values import Refusal

_UNRESERVED = {"T": True, "F": False, "pi": math.pi}  # Constants, unless a column has the name.
_MATCHES = ("==", "!=", *MEMBERSHIP)


@dataclass(frozen=True)
class Expression:
    """A parsed expression, with the name that `cbind(name = ...)` gave it."""

    text: str
    tree: Node
    name: str | None = None

    @property
    def label(self) -> str:
        """Its given name, or a bare column's, or else the text."""
        return self.name or (self.columns[0] if self.is_bare else self.text)

    @property
    def is_bare(self) -> bool:
        """Whether it is a column's name alone."""
        return isinstance(unwrap(self.tree, ("(",)), Name)

    @cached_property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return _names(walk(self.tree))

    @property
    def is_condition(self) -> bool:
        """Whether its outermost operator is a comparison or a logical one."""
        core = unwrap(self.tree, ("(",))
        if isinstance(core, Chain):
            return core.level <= COMPARISON or core.operators[-1] == "%in%"
        return isinstance(core, Call) and core.function == "!"

    @property
    def conjuncts(self) -> list["Expression"]:
        """The parts that `&` joins, or else itself."""
        core = unwrap(self.tree, ("(",))
        if not isinstance(core, Chain) or core.level != AND:
            return [self]
        parts = [unwrap(operand, ("(",)) for operand in core.operands]
        return [each for part in parts for each in Expression(part.text, part).conjuncts]

    @property
    def writes_na(self) -> bool:
        """Whether it holds an NA, so that a missing value from complete inputs is meant."""
        return any(isinstance(node, Literal) and node.is_na for node in walk(self.tree))

    @property
    def declares_categories(self) -> bool:
        """Whether its outermost call makes categories."""
        core = unwrap(self.tree)
        return isinstance(core, Call) and core.function in (*FACTOR_FUNCTIONS, "cut")

    @property
    def factor_columns(self) -> list[str]:
        """The columns that it declares to be categories."""
        calls = [node for node in walk(self.tree) if isinstance(node, Call)]
        factors = [call for call in calls if call.function in FACTOR_FUNCTIONS]
        return _names(unwrap(match_arguments(call)[1]["x"]) for call in factors)

    @property
    def compared_labels(self) -> list[tuple[str, str]]:
        """(column, label) for each text that ==, != or %in% compares with a bare column."""
        pairs = [
            (unwrap(left), unwrap(right))
            for chain in walk(self.tree)
            if isinstance(chain, Chain)
            for left, (operator, right) in zip(chain.operands, chain.steps, strict=False)
            if operator in _MATCHES
        ]
        found = [
            (one.name, text)
            for pair in pairs
            for one, other in (pair, pair[::-1])
            if isinstance(one, Name)
            for text in _texts(other)
        ]
        return list(dict.fromkeys(found))

    @property
    def tests_membership(self) -> bool:
        """Whether it uses `%in%`, which turns a missing value into FALSE without being asked."""
        chains = [node for node in walk(self.tree) if isinstance(node, Chain)]
        return any(operator in MEMBERSHIP for chain in chains for operator in chain.operators)

    def evaluate(self, columns: Mapping[str, Column], *, keeping_na: bool = False) -> Column:
        """One value per row, or a matrix for a spline or a polynomial.

        With `keeping_na`, `%in%` is missing for a missing value, unlike R's.
        """
        try:
            value = evaluate(self.tree, columns, keeping_na=keeping_na)
        except Refusal as error:
            raise FormulaError(f"Cannot evaluate {brief(self.text)}: {error}.") from error
        if not isinstance(value, np.ndarray | pd.Categorical) or not value.ndim:
            raise FormulaError(f"{brief(self.text)} does not give one value per row.")
        return value if isinstance(value, pd.Categorical) else np.asarray(value)


def parse_expression(text: str, columns: Collection[str] | None = None) -> Expression:
    """Read an expression, without evaluating it. `columns` says if T, F and pi are columns."""
    return from_tree(parse(text), columns)


def from_tree(tree: Node, columns: Collection[str] | None) -> Expression:
    """The expression of a parsed tree, with its calls checked."""
    for node in walk(tree):
        if isinstance(node, Call):
            try:
                match_arguments(node)
            except Refusal as error:
                raise FormulaError(f"Cannot read {brief(tree.text)!r}: {error}.") from error
    names = set(_names(walk(tree)))
    constants = {n for n in names & _UNRESERVED.keys() if columns is None or n not in columns}
    if constants and constants != names:  # An expression needs some column.
        tree = _with_constants(tree, constants)
    return Expression(tree.text, tree)


def all_of(expressions: Iterable[Expression]) -> Expression:
    """The conditions, joined by `&`. With none it is TRUE."""
    parts = list(expressions)
    if len(parts) < 2:
        return parts[0] if parts else parse_expression("TRUE")
    text = " & ".join(
        f"({part.text})" if isinstance(part.tree, Chain) and part.tree.level < AND else part.text
        for part in parts
    )
    trees = tuple(part.tree for part in parts)
    return Expression(text, Chain(text, trees, ("&",) * (len(parts) - 1)))


def as_factor(expression: Expression) -> Expression:
    """The expression as categories, under the same label. Declared levels all stay."""
    text = f"factor({expression.text})"
    return Expression(text, Call(text, "as.factor", (expression.tree,)), expression.label)


def of_column(name: str) -> Expression:
    """A column alone."""
    return Expression(quote(name), Name(quote(name), name, quoted=True))


def evaluate_on(text: str, frame: pd.DataFrame, sample: str = "data") -> pd.Series:
    """An expression's value on one frame: floats or categories."""
    expression = parse_expression(text, frame.columns)
    factors = expression.factor_columns
    columns = {
        name: harmonise(
            name, {sample: column(frame, name, sample)}, Remarks(), as_factor=name in factors
        )
        for name in expression.columns
    }
    values = expression.evaluate(columns)
    if values.ndim != 1:
        raise FormulaError(f"{brief(text)} gives several columns, where one is needed.")
    return pd.Series(values, index=frame.index)


def _names(nodes: Iterable[Node]) -> list[str]:
    return list(dict.fromkeys(node.name for node in nodes if isinstance(node, Name)))


def _texts(node: Node) -> Iterator[str]:
    if isinstance(node, Literal) and isinstance(node.value, str):
        yield node.value
    elif isinstance(node, Call) and node.function in ("c", "("):
        for item in node.arguments:
            yield from _texts(item)


def _with_constants(node: Node, names: set[str]) -> Node:
    if isinstance(node, Name) and node.name in names and not node.quoted:
        return Literal(node.text, _UNRESERVED[node.name], logical=node.name != "pi")
    children = tuple(_with_constants(child, names) for child in node.children)
    if isinstance(node, Call):
        return replace(node, arguments=children)
    return replace(node, operands=children) if isinstance(node, Chain) else node
