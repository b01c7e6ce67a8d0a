"""The R functions that formulas and conditions may call, and R's matching of their arguments."""

import inspect
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.labels import as_number, as_truth
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import file_codes, is_missing
from pysurvdml._formulas import bases, dates, factors
from pysurvdml._formulas.operators import negate, sequence
from pysurvdml._formulas.syntax import Call, Node
from pysurvdml._formulas.values import (
    LONGEST_VECTOR,
    Refusal,
    constants,
    elementwise,
    flag,
    from_numbers,
    logical,
    numbers,
    one_number,
    shown,
    truth,
    used_levels,
    whole_number,
)

_R_SPELLINGS = {"boundary_knots": "Boundary.knots", "ordered_result": "ordered_result"}


def match_arguments(call: Call) -> tuple[list[Node], dict[str, Node]]:
    """The arguments for `...`, and the rest by parameter: whole names, abbreviations, positions."""
    name = call.function
    if name not in FUNCTIONS:
        available = sorted((known for known in FUNCTIONS if known[0].isalpha()), key=str.lower)
        raise Refusal(
            f"it calls {shown([name])}, which is not available. Compute the column beforehand, or "
            f"use {', '.join(available)}"
        )
    parameters, has_dots = _parameters(name)
    spelt = [_spelt(key) for key in parameters]
    takes = ", ".join(["...", *spelt] if has_dots else spelt)
    pairs = list(zip(call.names, call.arguments, strict=True))
    named: dict[str, Node] = {}
    for given, node in pairs:
        if given is None or name == "c":
            continue
        key = given.replace(".", "_").lower()
        keys = [k for k in parameters if k == key] or [
            k for k in parameters if key and k.rstrip("_").startswith(key)
        ]
        if len(keys) != 1:
            raise Refusal(f"{name}() has no argument {shown([given])} here; it takes {takes}")
        if named.setdefault(keys[0], node) is not node:
            raise Refusal(f"{name}() is given {_spelt(keys[0])}= twice")
    rest = [node for given, node in pairs if given is None or name == "c"]
    if has_dots:
        return rest, named
    free = [k for k, p in parameters.items() if k not in named and p.kind != p.KEYWORD_ONLY]
    if len(rest) > len(free):
        raise Refusal(f"{name}() is given too many arguments; it takes {takes}")
    named |= zip(free, rest, strict=False)
    if absent := [k for k, p in parameters.items() if k not in named and p.default is p.empty]:
        raise Refusal(f"{name}() needs its argument {listing(map(_spelt, absent))}")
    return [], named


@cache
def _parameters(function: str) -> tuple[dict[str, inspect.Parameter], bool]:
    every = inspect.signature(FUNCTIONS[function]).parameters
    named = {name: each for name, each in every.items() if each.kind != each.VAR_POSITIONAL}
    return named, len(named) < len(every)


def _spelt(parameter: str) -> str:
    return _R_SPELLINGS.get(parameter, parameter.rstrip("_").replace("_", "."))


def _concatenate(*items: Any) -> list[Any]:
    return [each for item in items for each in constants(item, "c()")]


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> list[Any]:
    start, stop = one_number(from_, "from="), one_number(to, "to=")
    if length_out is None:
        return sequence(start, stop, None if by is None else one_number(by, "by="))
    if by is not None:
        raise Refusal("seq() takes by= or length.out=, not both")
    count = whole_number(length_out, "length.out=", 1, LONGEST_VECTOR)
    return from_numbers(np.linspace(start, stop, count))


def _as_numeric(x: Any, units: Any = None) -> Any:
    if isinstance(x, str):
        x = x if as_number(x) is None else np.asarray(as_number(x))
    elif isinstance(x, pd.Categorical):
        x = _category_numbers(x)
    return elementwise(lambda values: dates.in_units(values, units), x)


def _category_numbers(x: pd.Categorical) -> Floats:
    """The numbers that the labels spell, or else a labelled file's codes, or else their ranks."""
    codes = file_codes(x)
    # An answer that nobody chose is part of a scale, and must not change how the others are read.
    levels = used_levels(x)
    scale = list(x.categories) if x.ordered else levels
    if codes is not None:
        scale = list(x.categories[~np.isnan(codes)])
    if None not in map(as_truth, scale) or None not in map(as_number, scale):
        return numbers(x)
    if codes is not None:
        if uncoded := [level for level in levels if level not in scale]:
            raise Refusal(
                f"{shown(uncoded)} is not on the scale that the file's codes give; make it "
                f"missing with {option('missing_codes', of='read')}, or spell it as the file does"
            )
        return np.append(codes, np.nan)[x.codes]
    if any(as_number(level) is not None for level in scale):
        return numbers(x)  # It refuses any words among the numbers.
    if not x.ordered:
        raise Refusal(
            f"it needs numbers, but finds the text {shown(levels)}; for level numbers, write "
            "as.numeric(factor(x, levels = ...))"
        )
    return factors.level_numbers(x)


def _as_integer(x: Any) -> Any:
    return elementwise(
        lambda values: np.where(abs(values) < 2**31, np.trunc(values) + 0.0, np.nan), _as_numeric(x)
    )


def _is_na(x: Any) -> Floats:
    if isinstance(x, str | pd.Categorical):
        return logical(not isinstance(x, str) and is_missing(x))
    return logical(np.isnan(numbers(x)))


def _log(x: Any, base: Any = None) -> Any:
    def to_base(values: Floats, b: Floats) -> Floats:
        general = np.log(values) / np.log(b)
        return np.where(b == 10, np.log10(values), np.where(b == 2, np.log2(values), general))

    return elementwise(np.log, x) if base is None else elementwise(to_base, x, base)


def _round(values: Floats, digits: Floats) -> Floats:
    """The nearer of the two candidates as they are stored, and the even one in a tie, as in R 4."""
    places = np.floor(digits + 0.5)
    size, unit = np.abs(values), 10.0 ** np.clip(places, -308, 308)
    steps = np.floor(size * unit)
    down, up = steps / unit, np.ceil(size * unit) / unit
    lower = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
    # A double holds 15 digits, so beyond them there is nothing to round.
    exact = np.isinf(values) | (places + (np.frexp(size)[1] - 0.5) * np.log10(2) > 15)
    rounded = np.where(exact, values, np.copysign(np.where(lower, down, up), values))
    return np.where(np.isnan(places), np.nan, np.where(places == 0, np.rint(values), rounded))


def _extreme(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    def function(*values: Any, na_rm: Any = False) -> Any:
        if not values:
            raise Refusal("pmin() and pmax() need some columns")
        if any(getattr(value, "ordered", False) for value in values):
            raise Refusal("pmin() and pmax() take numbers, not ordered factors; use ifelse()")
        pick = lenient if flag(na_rm, "na.rm=") else strict
        return elementwise(lambda *arrays: reduce(pick, arrays), *values)

    return function


def _of_numbers(function: Callable[[Floats], Floats]) -> Callable[[Any], Any]:
    return lambda x: elementwise(function, x)


_SAME_IN_NUMPY = "abs cos exp expm1 floor log10 log1p log2 sign sin sqrt tan trunc"
FACTOR_FUNCTIONS = (
    "factor", "as.factor", "ordered", "as.ordered", "as.character", "C", "relevel", "droplevels"
)  # fmt: skip
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_numbers(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **dict.fromkeys(("(", "I"), lambda x: x),
    "!": negate,
    "+": _of_numbers(np.positive),
    "-": _of_numbers(np.negative),
    "as.character": factors.as_character,
    "as.Date": dates.as_date,
    "as.double": _as_numeric,
    "as.factor": factors.as_factor,
    "as.integer": _as_integer,
    "as.numeric": _as_numeric,
    "as.ordered": lambda x: x if getattr(x, "ordered", False) else factors.ordered(x),
    "bs": bases.b_spline,
    "C": factors.as_factor,
    "c": _concatenate,
    "ceiling": _of_numbers(np.ceil),
    "cut": factors.cut,
    "difftime": dates.difftime,
    "droplevels": lambda x: factors.factor(x),
    "factor": factors.factor,
    "ifelse": factors.ifelse,
    "is.na": _is_na,
    "log": _log,
    "ns": bases.natural_spline,
    "ordered": factors.ordered,
    "pmax": _extreme(np.maximum, np.fmax),
    "pmin": _extreme(np.minimum, np.fmin),
    "poly": bases.poly,
    "relevel": factors.relevel,
    "round": lambda x, digits=0: elementwise(_round, x, digits),
    "scale": bases.scale,
    "seq": _seq,
    "xor": lambda x, y: logical(abs(truth(x) - truth(y))),
}
