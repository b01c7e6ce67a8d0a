"""R's operators. A missing value propagates, except where R's answer does not depend on it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.labels import as_number, as_truth, locate
from pysurvdml._columns.columns import is_missing, order_is_disputed
from pysurvdml._columns.times import spelt_days
from pysurvdml._formulas.values import (
    LONGEST_VECTOR,
    Refusal,
    categories,
    elementwise,
    from_numbers,
    is_column,
    is_na,
    label_of,
    logical,
    numbers,
    one_number,
    shown,
    truth,
    used_levels,
)


def both(left: Any, right: Any) -> Floats:
    """`&`: false beats missing."""
    first, second = truth(left), truth(right)
    return logical(np.where((first == 0) | (second == 0), 0, first * second))


def negate(x: Any) -> Floats:
    return logical(1 - truth(x))


def either(left: Any, right: Any) -> Floats:
    return negate(both(negate(left), negate(right)))


def find_levels(choices: list[Any], levels: list[str]) -> Ints:
    """Each written value's position among the levels, or -1. TRUE finds "yes", and 1 "1.0"."""
    labels = [label_of(choice) for choice in choices]
    found = locate(labels, levels)
    for read in (as_number, as_truth):
        known = [read(level) for level in levels]
        if (found < 0).any() and None not in known and len(set(known)) == len(known):
            position = {value: at for at, value in enumerate(known)}
            found = np.where(found < 0, [position.get(read(text), -1) for text in labels], found)
    return np.where([is_na(choice) for choice in choices], -1, found).astype(int)


def is_among(values: Any, choices: Any) -> Floats:
    """`%in%`, which is never missing. A label that the column cannot have is an error."""
    if isinstance(values, list) or values is None:
        raise Refusal("the column goes on the left of %in%, and the values on the right")
    if is_column(choices):
        return _is_in_column(values, choices)
    items = choices if isinstance(choices, list) else [] if choices is None else [choices]
    known = [item for item in items if not is_na(item)]
    if isinstance(values, str):
        return logical(values in map(label_of, known))
    if isinstance(values, pd.Categorical):
        found = np.isin(values.codes, _wanted_levels(values, known))
    else:
        found = np.isin(numbers(values), [_spelt_number(item) for item in known])
    lists_na = len(known) < len(items)
    return logical(np.where(is_missing(values), lists_na, found))


def _is_in_column(values: Any, choices: Any) -> Floats:
    if not any(isinstance(side, str | pd.Categorical) for side in (values, choices)):
        return is_among(values, from_numbers(np.unique(choices)))
    levels, has_na = used_levels(categories(choices, "%in%")), is_missing(choices).any()
    if not is_column(values):
        return logical(has_na if is_na(values) else find_levels([values], levels)[0] >= 0)
    own = categories(values, "%in%")
    return logical(np.append(find_levels(list(own.categories), levels) >= 0, has_na)[own.codes])


def _wanted_levels(values: pd.Categorical, choices: list[Any]) -> Ints:
    levels = list(values.categories)
    found = find_levels(choices, levels)
    if (found >= 0).all() or not levels:
        return found
    labels, used = [label_of(choice) for choice in choices], used_levels(values)
    if used and all(as_truth(text) is not None for text in used + labels):
        return np.flatnonzero([as_truth(level) in map(as_truth, labels) for level in levels])
    absent = [c for c, at in zip(choices, found, strict=True) if at < 0 and isinstance(c, str)]
    if absent or (found < 0).all():
        raise Refusal(
            f"no row has {shown(absent or labels)}, so it would select an empty set; the levels "
            f"are {shown(levels, 12)}"
        )
    return found[found >= 0]


def _spelt_number(value: Any) -> Any:
    """A text that is compared with numbers must spell a number, a truth or a date."""
    if not isinstance(value, str):
        return value
    for read in (as_number, as_truth, spelt_days):
        if (number := read(value)) is not None:
            return number
    raise Refusal(
        f"it compares numbers with the text {shown([value])}, which is neither a number nor a "
        "date such as '2020-12-31'"
    )


def _require_single(left: Any, right: Any) -> None:
    if any(side is None or isinstance(side, list) for side in (left, right)):
        raise Refusal("use %in% to compare with several values")


def _equals(left: Any, right: Any) -> Floats:
    _require_single(left, right)
    if not is_column(left):
        left, right = right, left
    if isinstance(left, str) and isinstance(right, str):
        return logical(left == right)
    if isinstance(left, pd.Categorical) and not is_column(right):
        return logical(np.where(is_missing(left) | is_na(right), np.nan, is_among(left, right)))
    if isinstance(left, pd.Categorical) and isinstance(right, pd.Categorical):
        partner = np.append(find_levels(list(left.categories), list(right.categories)), -1)
        missing = is_missing(left) | is_missing(right)
        return logical(np.where(missing, np.nan, partner[left.codes] == right.codes))
    return _test(np.equal, left, right)


def _compare(test: np.ufunc, left: Any, right: Any) -> Floats:
    """`<` and its kin: by the order of an ordered factor's levels, or else by number."""
    _require_single(left, right)
    factors = [side for side in (left, right) if isinstance(side, pd.Categorical)]
    if any(map(order_is_disputed, factors)):
        raise Refusal(
            "the samples do not agree on one order of the levels; give the order, as in "
            "ordered(x, levels = c('low', 'high'))"
        )
    if ordered := [factor for factor in factors if factor.ordered]:
        levels = list(ordered[0].categories)
        return _test(test, _rank(left, levels), _rank(right, levels))
    return _test(test, _in_order(left), _in_order(right))


def _in_order(side: Any) -> Any:
    """Plain labels have an order only if they spell numbers or dates."""
    if not isinstance(side, pd.Categorical):
        return side
    if all(spelt_days(level) is not None for level in used_levels(side)):
        return np.array([*map(spelt_days, side.categories), None], dtype=float)[side.codes]
    try:
        return numbers(side)
    except Refusal as error:
        raise Refusal(
            f"{error}, which has no order; use %in% or ordered(x, levels = ...)"
        ) from None


def _rank(side: Any, levels: list[str]) -> Floats:
    if is_na(side):
        return np.asarray(np.nan)
    if not is_column(side):
        if (found := find_levels([side], levels)[0]) < 0:
            raise Refusal(
                f"{shown([label_of(side)])} is not a level of the ordered factor, whose levels "
                f"are {shown(levels, 12)}"
            )
        return np.asarray(found, dtype=float)
    values = categories(side, "ordered")
    ranks = find_levels(list(values.categories), levels)
    if values.ordered and list(ranks) != list(range(len(levels))):
        raise Refusal("it compares ordered factors whose levels differ")
    if (np.append(ranks, 0)[values.codes] < 0).any():
        raise Refusal(f"it compares an ordered factor with values other than {shown(levels, 12)}")
    return np.append(ranks, np.nan)[values.codes]


def _test(test: np.ufunc, left: Any, right: Any) -> Floats:
    first, second = numbers(_spelt_number(left)), numbers(_spelt_number(right))
    return logical(np.where(np.isnan(first) | np.isnan(second), np.nan, test(first, second)))


def _range(left: Any, right: Any) -> list[Any]:
    if is_column(left) or is_column(right):
        raise Refusal("inside a function or a condition, : is a range of numbers, such as 18:44")
    return sequence(one_number(left, "a range"), one_number(right, "a range"))


def sequence(start: float, stop: float, step: float | None = None) -> list[Any]:
    """From `start` towards `stop`, with R's allowance for rounding."""
    step = (1 if start <= stop else -1) if step is None else step
    if start == stop:
        return from_numbers([start])
    if not step or (stop - start) / step < 0:
        raise Refusal("by= must lead from the first number to the last")
    if (stop - start) / step > LONGEST_VECTOR:
        raise Refusal(f"the range is past the limit of {LONGEST_VECTOR:,} values; use <= and >=")
    values = start + step * np.arange(int((stop - start) / step + 1e-10) + 1)
    return from_numbers(np.clip(values, min(start, stop), max(start, stop)))


def _power(base: Floats, exponent: Floats) -> Floats:
    undefined = (base < 0) & (np.isinf(exponent) | (np.isinf(base) & (exponent % 1 != 0)))
    powers = np.power(base + 0.0, exponent)
    return np.where(undefined, np.nan, np.where(np.isinf(base), powers + 0.0, powers))


def _remainder(left: Floats, right: Floats) -> Floats:
    return np.mod(left, right) + 0.0  # Never -0, whose reciprocal would be -Inf.


def _quotient(left: Floats, right: Floats) -> Floats:
    return np.where(np.isinf(left), left / right, np.floor_divide(left, right))


_ARITHMETIC: dict[str, Callable[[Floats, Floats], Floats]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": _power,
    "%%": _remainder, "%": _remainder, "%/%": _quotient, "//": _quotient,
}  # fmt: skip
_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{symbol: partial(elementwise, function) for symbol, function in _ARITHMETIC.items()},
    **{symbol: partial(_compare, test) for symbol, test in _ORDERINGS.items()},
    "==": _equals,
    "!=": lambda left, right: negate(_equals(left, right)),
    "%in%": is_among,
    "in": is_among,
    "not in": lambda left, right: negate(is_among(left, right)),
    "&": both,
    "|": either,
    ":": _range,
}
