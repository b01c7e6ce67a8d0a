"""A Pratt parser for R's grammar of expressions and formulas, with pandas' spellings beside it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.wording import option
from pysurvdml._formulas.tokens import Token, brief, tokenize

MOST_DEPTH = 100

# R's precedence, loosest first. Python's own spellings (in, // and %) have Python's place.
TILDE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SPECIAL, RANGE, SIGN, POWER = range(1, 12)
_INFIX = {
    "~": TILDE, "|": OR, "&": AND,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "in", "not in"), COMPARISON),
    "+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "//": PRODUCT, "%": PRODUCT,
    "%%": SPECIAL, "%/%": SPECIAL, "%in%": SPECIAL, ":": RANGE, "^": POWER,
}  # fmt: skip
_SYNONYMS = {"||": "|", "or": "|", "&&": "&", "and": "&", "**": "^"}
_PREFIX = {"!": NOT, "not": NOT, "~": NOT, "-": SIGN, "+": SIGN}
_CONSTANTS: dict[str, bool | float | None] = {
    "TRUE": True, "True": True, "FALSE": False, "False": False, "Inf": math.inf, "NULL": None,
    **dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), math.nan),
}  # fmt: skip
_ADVICE = {
    "=": "Test equality with ==.",
    "<-": "R reads <- as an assignment. To compare with a negative number, write x < -1.",
    "$": "Name a column alone, without its data frame.",
    "[": f"Rows cannot be indexed. Use {option('subset')} or ifelse().",
    "": "It ends too soon: an operand or a closing bracket is absent.",
    **dict.fromkeys("'\"`", "A quote is not closed."),
    **dict.fromkeys("\u2018\u2019\u201c\u201d", "Put text in straight quotes."),
}


@dataclass(frozen=True)
class Node:
    """A part of an expression. Two are equal if they read alike, whatever their spacing."""

    text: str = field(compare=False)

    @property
    def children(self) -> tuple["Node", ...]:
        return ()


@dataclass(frozen=True)
class Name(Node):
    name: str
    quoted: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class Literal(Node):
    value: bool | float | str | None  # NaN is NA, and None is NULL.
    logical: bool = False

    @property
    def is_na(self) -> bool:
        return isinstance(self.value, float) and math.isnan(self.value)


@dataclass(frozen=True)
class Call(Node):
    """A function's call. Brackets, `!` and the signs are functions too, as in R."""

    function: str
    arguments: tuple[Node, ...]
    names: tuple[str | None, ...] = (None,)

    @property
    def children(self) -> tuple[Node, ...]:
        return self.arguments


@dataclass(frozen=True)
class Chain(Node):
    """Operands joined by operators of one precedence. It is flat, so a long sum is not deep."""

    operands: tuple[Node, ...]
    operators: tuple[str, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands

    @property
    def level(self) -> int:
        return _INFIX[self.operators[0]]

    @property
    def steps(self) -> Iterator[tuple[str, Node]]:
        """Each operator, with the operand on its right."""
        return zip(self.operators, self.operands[1:], strict=True)


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it, in reading order."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting.extend(reversed(node.children))


def unwrap(node: Node, wrappers: tuple[str, ...] = ("(", "I")) -> Node:
    """What is inside any brackets and I()."""
    while isinstance(node, Call) and node.function in wrappers and len(node.arguments) == 1:
        node = node.arguments[0]
    return node


def parse(text: str) -> Node:
    """The tree of an expression, or of one side of a formula."""
    parser = _Parser(text)
    tree = parser.expression(TILDE)
    parser.expect("")
    layer, depth = [tree], 0
    while layer := [child for node in layer for child in node.children]:
        parser.check_depth(depth := depth + 1)
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, tokenize(text)
        self.at = self.depth = 0

    def expression(self, floor: int) -> Node:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.depth += 1
        self.check_depth(self.depth)
        start = self.peek().start
        left = self.operand()
        while (level := _INFIX.get(self.infix(), 0)) > floor:
            operands, operators = [left], []
            while _INFIX.get(operator := self.infix()) == level:
                self.at += len(operator.split())
                operators.append(operator)
                # ^ groups from the right, so its operand may hold another ^.
                operands.append(self.expression(level - 1 if level == POWER else level))
            left = Chain(self.since(start), tuple(operands), tuple(operators))
        self.depth -= 1
        return left

    def operand(self) -> Node:
        token = self.peek()
        if token.kind in ("symbol", "end") and token.word not in (*_PREFIX, "(", "["):
            self.fail()
        self.at += 1
        if token.kind == "number":
            return Literal(token.word, token.number)
        if token.kind == "string":
            return Literal(token.word, token.content)
        if token.kind != "symbol":
            return self.named(token)
        if token.word in _PREFIX:
            level = _PREFIX[token.word]
            inner = self.expression(level)
            return Call(self.since(token.start), "!" if level == NOT else token.word, (inner,))
        items, names = self.items(")" if token.word == "(" else "]", named=False)
        grouping = token.word == "(" and len(items) == 1 and self.peek(-2).word != ","
        return Call(self.since(token.start), "(" if grouping else "c", items, names)

    def named(self, token: Token) -> Node:
        if self.peek().word == "(":
            self.at += 1
            arguments, names = self.items(")", named=True)
            function = token.content.split("::")[-1].removeprefix("np.")
            return Call(self.since(token.start), function, arguments, names)
        if token.word in _CONSTANTS:
            value = _CONSTANTS[token.word]
            return Literal(token.word, value, isinstance(value, bool) or token.word == "NA")
        return Name(token.word, token.content, token.kind == "quoted")

    def items(
        self, closing: str, *, named: bool
    ) -> tuple[tuple[Node, ...], tuple[str | None, ...]]:
        items: list[Node] = []
        names: list[str | None] = []
        while self.peek().word != closing:
            is_named = self.peek().kind in ("name", "quoted", "string") and self.peek(1).word == "="
            names.append(self.peek().content if named and is_named else None)
            if named and is_named:
                self.at += 2  # The name and its =.
            items.append(self.expression(TILDE))
            if self.peek().word != closing:
                self.expect(",")
        self.at += 1
        return tuple(items), tuple(names)

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)]

    def infix(self) -> str:
        word = self.peek().word
        return "not in" if (word, self.peek(1).word) == ("not", "in") else _SYNONYMS.get(word, word)

    def since(self, start: int) -> str:
        return self.text[start : self.tokens[self.at - 1].end]

    def expect(self, word: str) -> None:
        if self.peek().word != word:
            self.fail()
        self.at += 1

    def check_depth(self, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise FormulaError(
                f"{brief(self.text)!r} is nested past the limit of {MOST_DEPTH} levels. Compute "
                "the column beforehand."
            )

    def fail(self) -> NoReturn:
        word = self.peek().word
        advice = "Put unusual column names in backticks, and text in quotes."
        if len(word) > 2 and word[0] == "%":
            advice = "The operators of this kind are %in%, %% and %/%."
        place = f" at {brief(word, 30)!r}" if word else ""
        raise FormulaError(f"Cannot read {brief(self.text)!r}{place}. {_ADVICE.get(word, advice)}")
