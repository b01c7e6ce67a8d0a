"""R's model formulas: outcomes on the left, and the algebra of terms on the right."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NoReturn, TypeAlias

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._base.wording import option
from pysurvdml._formulas.expressions import Expression, from_tree, of_column
from pysurvdml._formulas.syntax import POWER, Call, Chain, Literal, Name, Node, parse, unwrap
from pysurvdml._formulas.tokens import brief, tokenize

_MOST_TERMS = 100_000
_MOST_WORK = 2_000_000  # Variables multiplied while expanding, repeats included.

_Term: TypeAlias = tuple[str, ...]
_Sum: TypeAlias = dict[frozenset[str], _Term]  # Distinct terms, in order.


@dataclass(frozen=True)
class OptionalTerms:
    """Further products of variables, which a nuisance model gains only where the data allow."""

    terms: tuple[tuple[Expression, ...], ...] = ()
    reference_is_census: bool = False


@dataclass(frozen=True)
class Terms:
    """A right-hand side. Each term is a product of variables, named by keys such as `v0`."""

    terms: tuple[_Term, ...]
    variables: dict[str, Expression]
    intercept: bool = True
    optional: OptionalTerms = field(default_factory=OptionalTerms)

    def label(self, term: _Term) -> str:
        return ":".join(self.variables[key].label for key in term)

    def including(self, *product: Expression) -> "Terms":
        """These terms and the product of some variables, after the other terms of its order."""
        variables, term = dict(self.variables), []
        for expression in product:
            tree = unwrap(expression.tree, ("(",))
            keys = [key for key, known in variables.items() if unwrap(known.tree, ("(",)) == tree]
            key = keys[0] if keys else f"v{1 + max((int(k[1:]) for k in variables), default=-1)}"
            variables.setdefault(key, expression)
            term.append(key)
        if set(term) in map(set, self.terms):
            return self
        terms = tuple(sorted([*self.terms, tuple(term)], key=len))
        return replace(self, terms=terms, variables=variables)


def split_formula(
    formula: str, columns: Collection[str] | None = None
) -> tuple[list[Expression], str]:
    """The outcomes, and the text of the right-hand side."""
    sides = _cut(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        given = repr(brief(formula)) if isinstance(formula, str) else brief(repr(formula))
        raise FormulaError(f"A formula is text such as 'y ~ age + factor(region)', not {given}.")
    if not all(piece.strip() for piece in _cut(sides[0], "+")):
        raise FormulaError(f"Cannot read {brief(sides[0])!r}. Each + needs an outcome either side.")
    outcomes = [
        replace(from_tree(tree, columns), name=name)
        for piece in _cut(sides[0], "+")
        for name, tree in _bound(parse(piece))
    ]
    for outcome in outcomes:
        if not outcome.columns:
            raise FormulaError(
                f"The outcome {brief(outcome.text)} names no column. On the left, + separates "
                "outcomes; put arithmetic inside I()."
            )
    if len({outcome.label for outcome in outcomes}) < len(outcomes):
        raise FormulaError(f"{brief(formula)!r} lists an outcome twice.")
    return outcomes, sides[1]


def parse_groups(text: str, columns: Collection[str] | None = None) -> list[Expression]:
    """The variables of `by=`: svyby's `~a + b` and `~interaction(a, b)`, or one expression."""
    is_formula = text.lstrip().startswith("~")
    trees = _crossed(parse(text.lstrip().removeprefix("~")), is_formula)
    groups = [from_tree(tree, columns) for tree in dict.fromkeys(trees)]
    for group in groups:
        if not group.columns or group.tree == Name(".", "."):
            raise FormulaError(
                f"In {option('by', brief(text))}, {brief(group.text)} names no column."
            )
    return groups


def parse_terms(
    text: str,
    shared: Collection[str],
    remarks: Remarks,
    *,
    model: bool = False,
    columns: Collection[str] | None = None,
) -> Terms:
    """Expand a right-hand side, in which `.` stands for the columns in `shared`.

    A regression `model` may lack its intercept, and orders the variables within a term as R does.
    """
    *left, text = _cut(text, "~")
    if "".join(left).strip() or not text.strip():
        raise FormulaError("Give a right-hand side alone here, such as '~ age + sex'.")
    algebra = _Algebra(brief(text), shared, columns, remarks)
    terms = sorted(algebra.expand(parse(text)).values(), key=len)
    if not (model or algebra.intercept):
        raise FormulaError(f"{brief(text)!r} removes the intercept, which both models need.")
    if model:
        terms = [tuple(sorted(term, key=lambda key: int(key[1:]))) for term in terms]
    used = set(chain.from_iterable(terms))
    variables = {key: value for key, value in algebra.variables.items() if key in used}
    return Terms(tuple(terms), variables, algebra.intercept)


class _Algebra:
    """Expands terms as R's `terms.formula` does, gathering the variables and the intercept."""

    def __init__(
        self, text: str, shared: Collection[str], columns: Collection[str] | None, remarks: Remarks
    ) -> None:
        self.text, self.shared, self.remarks = text, shared, remarks
        self.columns = columns if columns is not None else shared or None
        self.keys: dict[Node, str] = {}
        self.variables: dict[str, Expression] = {}
        self.intercept = True
        self.work = 0

    def expand(self, node: Node, *, adding: bool = True, in_product: bool = False) -> _Sum:
        """`adding` is false under a minus, where 1 removes the intercept and 0 restores it."""
        match node:
            case Literal(value=0.0 | 1.0 as value) if not in_product:
                self.intercept = bool(value) == adding
                return {}
            case Literal():
                self.refuse(f"has the constant {brief(node.text)} as a term. Put it inside I()")
            case Name(name=".", quoted=False):
                return self.dot()
            case Call(function="(" | "+" | "-" as sign, arguments=(inner,)):
                terms = self.expand(inner, adding=adding != (sign == "-"), in_product=in_product)
                return {} if sign == "-" else terms
            case Chain() if node.level == POWER:
                return self.power(*node.operands)
            case Chain() if set(node.operators) <= {"+", "-"}:
                return self.sum(node, adding, in_product)
            case Chain() if set(node.operators) <= {"*", "/", ":", "%in%"}:
                terms = self.factor(node.operands[0])
                for operator, operand in node.steps:
                    terms = self.multiply(operator, terms, self.factor(operand))
                return terms
            case Chain() | Call(function="!"):
                raise FormulaError(
                    f"Cannot read the terms {self.text!r}. Join them with + - * : / %in% or ^, "
                    "and put arithmetic and comparisons inside I()."
                )
        return self.distinct([(self.key(from_tree(node, self.columns)),)])

    def key(self, expression: Expression) -> str:
        key = self.keys.setdefault(expression.tree, f"v{len(self.keys)}")
        self.variables.setdefault(key, expression)
        return key

    def dot(self) -> _Sum:
        if not self.shared:
            raise FormulaError("'.' stands for no column: the samples share no covariate.")
        names = sorted(self.shared)
        self.remarks.note(
            f"'.' stands for the shared columns {listing(names, 30)}.", topic=Topic.MODELS
        )
        return self.distinct((self.key(of_column(name)),) for name in names)

    def sum(self, node: Chain, adding: bool, in_product: bool) -> _Sum:
        terms: _Sum = {}
        for sign, operand in [("+", node.operands[0]), *node.steps]:
            others = self.expand(operand, adding=adding != (sign == "-"), in_product=in_product)
            for variables, term in others.items():
                if sign == "+":
                    terms.setdefault(variables, term)
                else:
                    terms.pop(variables, None)
            self.check_size(len(terms))
        return terms

    def factor(self, node: Node) -> _Sum:
        if not (terms := self.expand(node, in_product=True)):
            self.refuse(f"multiplies {brief(node.text)}, which leaves no term. Remove that part")
        return terms

    def multiply(self, operator: str, left: _Sum, right: _Sum) -> _Sum:
        firsts, seconds = list(left.values()), list(right.values())
        kept = {"*": firsts + seconds, "/": firsts}.get(operator, [])
        if operator == "/":
            firsts = [tuple(dict.fromkeys(chain.from_iterable(firsts)))]
        if operator == "%in%":
            seconds = [tuple(dict.fromkeys(chain.from_iterable(seconds)))]
        self.check_size(len(kept) + len(firsts) * len(seconds))
        products = (tuple(dict.fromkeys(a + b)) for a in firsts for b in seconds)
        return self.distinct(chain(kept, products))

    def power(self, base: Node, exponent: Node) -> _Sum:
        if unwrap(base, ("(",)) is base and base != Name(".", "."):
            raise FormulaError(
                f"In {self.text!r}, x^2 would mean x alone, as in R. For a power, write I(x^2)."
            )
        order = exponent.value if isinstance(exponent, Literal) else None
        if not isinstance(order, float) or not order.is_integer() or order < 1:
            self.refuse("needs a positive whole number after ^. Put arithmetic inside I()")
        terms = first = self.factor(base)
        for _ in range(min(int(order), len(first) + 1) - 1):
            terms = self.multiply(":", first, terms)
        return terms

    def distinct(self, terms: Iterable[_Term]) -> _Sum:
        found: _Sum = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
            self.work += len(term)
            if self.work > _MOST_WORK:
                self.check_size(self.work)
        return found

    def check_size(self, count: int) -> None:
        if count > _MOST_TERMS:
            self.refuse(
                f"expands past the limit of {_MOST_TERMS:,} terms. List fewer interactions: the "
                "default learner finds them by itself"
            )

    def refuse(self, reason: str) -> NoReturn:
        raise FormulaError(f"{self.text!r} {reason}.")


def _cut(text: str, symbol: str) -> list[str]:
    """The text between the symbols that no bracket holds."""
    depth, cuts = 0, []
    for token in tokenize(text):
        depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(token.word, 0)
        if token.word == symbol and not depth:
            cuts.append(token.start)
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _bound(tree: Node, name: str | None = None) -> Iterator[tuple[str | None, Node]]:
    """The outcomes in any cbind(), with their names."""
    if isinstance(tree, Call) and tree.function == "cbind" and tree.arguments and not name:
        for inner, argument in zip(tree.names, tree.arguments, strict=True):
            yield from _bound(argument, inner)
    else:
        yield name, tree


def _crossed(tree: Node, is_formula: bool) -> Iterator[Node]:
    core = unwrap(tree, ("(",))
    joined = is_formula and isinstance(core, Chain) and set(core.operators) <= {"+", "*", ":"}
    if isinstance(core, Call) and core.function == "interaction" and core.arguments:
        if any(core.names):
            raise FormulaError(f"In {brief(core.text)!r}, give interaction() its columns alone.")
        for argument in core.arguments:
            yield from _crossed(argument, False)
    elif joined:
        for operand in core.children:
            yield from _crossed(operand, True)
    elif is_formula and isinstance(core, Chain) and {"-", "/", "^"} & set(core.operators):
        raise FormulaError(
            f"Cannot read the groups {brief(core.text)!r}. Join them with +, and put arithmetic "
            "inside I()."
        )
    else:
        yield tree
