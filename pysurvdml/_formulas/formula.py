"""R's model formulas. formulaic does the term algebra; the variables are expressions."""

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._formulas.expressions import TOKEN, Expression, parse_expression, quote

_MOST_TERMS = 100_000


@dataclass(frozen=True)
class Terms:
    """A right-hand side. Each term is a product of variables, named by keys such as `v0`."""

    terms: tuple[tuple[str, ...], ...]
    variables: dict[str, Expression]

    def label(self, term: tuple[str, ...]) -> str:
        return ":".join(self.variables[key].label for key in term)


def split_formula(formula: str) -> tuple[list[Expression], str]:
    """The outcomes, and the text of the right-hand side."""
    sides = _split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(
            f"A formula is text such as 'y ~ age + factor(region)', not {formula!r}."
        )
    bound = re.fullmatch(r"\s*cbind\s*\((.*)\)\s*", sides[0], re.DOTALL)
    pieces = _split(bound[1], ",") if bound else _split(sides[0], "+")
    outcomes = [parse_expression(piece) for piece in pieces]
    for outcome in outcomes:
        if not outcome.columns:
            raise FormulaError(
                f"The outcome {outcome.text} names no column. On the left, + separates outcomes; "
                "put arithmetic inside I()."
            )
    if len({outcome.label for outcome in outcomes}) < len(outcomes):
        raise FormulaError(f"{formula!r} lists an outcome twice.")
    return outcomes, sides[1]


def parse_terms(text: str, shared: Collection[str], remarks: Remarks) -> Terms:
    """Expand a right-hand side, in which `.` stands for the columns in `shared`."""
    *left, text = _split(text, "~")
    if "".join(left).strip() or not text.strip():
        raise FormulaError("selection= takes a right-hand side alone, such as '~ age + sex'.")
    keys: dict[str, str] = {}
    variables: dict[str, Expression] = {}

    def key_for(source: str) -> str:
        expression = parse_expression(source)
        identity = "".join(token[0] for token in TOKEN.finditer(expression.text))
        identity = quote(expression.label) if isinstance(expression.tree, ast.Name) else identity
        key = keys.setdefault(identity, f"v{len(keys)}")
        variables.setdefault(key, expression)
        return key

    pieces = []
    for piece, is_variable in _pieces(text):
        if piece == ".":
            if not shared:
                raise FormulaError("'.' stands for no column: the samples share no covariate.")
            remarks.note(f"'.' stands for the shared columns {listing(sorted(shared), 30)}.")
            pieces.append("(" + " + ".join(key_for(quote(name)) for name in sorted(shared)) + ")")
        else:
            pieces.append(key_for(piece) if is_variable else piece.replace("^", "**"))
    terms = _expand(" ".join(pieces), text.strip())
    used = {key for term in terms for key in term}
    return Terms(terms, {key: value for key, value in variables.items() if key in used})


def _expand(source: str, text: str) -> tuple[tuple[str, ...], ...]:
    if re.search(r"v\d+ \*\*", source):
        raise FormulaError(
            f"In {text!r}, x^2 would mean x alone, as in R. For a power, write I(x^2)."
        )
    try:
        algebra = re.sub(r":|%in%", "@", source)
        if _work(ast.parse(algebra, mode="eval").body) > _MOST_TERMS:
            raise FormulaError(
                f"{text!r} expands past the limit of {_MOST_TERMS:,} terms. List fewer "
                "interactions: the default learner finds them by itself."
            )
        parsed = formulaic.Formula(source)
        terms = [tuple(str(factor) for factor in term.factors) for term in parsed]
    except (SyntaxError, FormulaicError, AttributeError, RecursionError) as error:
        raise FormulaError(
            f"Cannot read the terms {text!r}. Join them with + - * : / or ^, put arithmetic and "
            "comparisons inside I(), and put unusual column names in backticks."
        ) from error
    if ("1",) not in terms:
        raise FormulaError(f"{text!r} removes the intercept, which both models need.")
    terms.remove(("1",))
    if any(not key.startswith("v") for term in terms for key in term):
        raise FormulaError(f"{text!r} has a number as a term. Put arithmetic inside I().")
    return tuple(terms)


def _work(node: ast.expr) -> float:
    """An upper bound on the products that expanding a formula forms."""
    total = 0.0
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        total, node = total + _work(node.right), node.left
    match node:
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
            return total + min(_work(left), _MOST_TERMS + 1) ** min(power, 20)
        case ast.BinOp(left, ast.MatMult(), right):
            return total + _work(left) * _work(right)
        case ast.BinOp(left, ast.Mult() | ast.Div(), right):
            return total + (_work(left) + 1) * (_work(right) + 1) - 1
        case ast.Name() | ast.Constant() | ast.UnaryOp():
            return total + 1
    raise SyntaxError


def _with_depth(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each token, and the number of brackets that are open after it."""
    depth = 0
    for token in TOKEN.finditer(text):
        depth += (token[0] in ("(", "[")) - (token[0] in (")", "]"))
        yield token, depth


def _split(text: str, symbol: str) -> list[str]:
    cuts = [token.start() for token, depth in _with_depth(text) if token[0] == symbol and not depth]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _pieces(text: str) -> Iterator[tuple[str, bool]]:
    """Operators and variables in turn. A call, with all its arguments, is one variable."""
    tokens = list(_with_depth(text))
    index = 0
    while index < len(tokens):
        token, depth = tokens[index]
        if token.lastgroup == "name" and text[token.end() :].lstrip().startswith("("):
            closing = (at for at in range(index + 1, len(tokens)) if tokens[at][1] == depth)
            index = next(closing, len(tokens) - 1)
        yield text[token.start() : tokens[index][0].end()], token.lastgroup in ("name", "quoted")
        index += 1
