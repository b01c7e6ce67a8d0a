"""The R functions that formulas and conditions may call. Missing values propagate, as in R."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.labels import as_number, as_text, as_truth, locate, loose_key
from pysurvdml._base.notes import listing
from pysurvdml._tables.columns import Column, as_categories, is_missing

_MOST_BASIS_COLUMNS = 50


def numbers(value: Any) -> Floats:
    """A value that arithmetic can use: numbers, or labels that all spell numbers or truth."""
    if isinstance(value, str):
        raise ValueError(f"the text {value!r} is not a number")
    if not isinstance(value, pd.Categorical):
        return np.asarray(value, dtype=float)
    for read in (as_number, as_truth):
        values = [read(level) for level in value.categories]
        if None not in values:
            return np.array([*values, np.nan])[value.codes]
    words = [level for level in value.categories if as_number(level) is None]
    raise ValueError(f"it needs numbers, but finds the text {listing(words)}")


def truth(value: Any) -> Floats:
    """A logical value: 1, 0 or NaN."""
    values = numbers(value)
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise ValueError("it needs true or false values; compare the column with something")
    return values


def is_among(values: Any, choices: list[Any]) -> Floats:
    """Whether each value is one of `choices`. A label that the column never has is an error."""
    if isinstance(values, pd.Categorical):
        labels = [as_text(choice) for choice in choices]
        levels = list(values.categories)
        found = locate(labels, levels)
        if (found < 0).any() and all(as_truth(text) is not None for text in levels + labels):
            return is_among(numbers(values), [as_truth(label) for label in labels])
        absent = [c for c, at in zip(choices, found, strict=True) if at < 0 and isinstance(c, str)]
        if absent or (found < 0).all():
            raise ValueError(
                f"no row has {listing(absent or labels)}, so it would select an empty set; the "
                f"levels are {listing(levels, 12)}"
            )
        return np.where(values.codes < 0, np.nan, np.isin(values.codes, found))
    wanted = [_spelt_number(choice) if isinstance(choice, str) else choice for choice in choices]
    values = numbers(values)
    return np.where(np.isnan(values), np.nan, np.isin(values, wanted))


def equals(left: Any, right: Any) -> Floats:
    """`==` for numbers and labels."""
    if np.ndim(left) == 0:
        left, right = right, left
    if np.ndim(right) == 0:
        return is_among(left, [right if isinstance(right, str) else float(right)])
    if isinstance(left, pd.Categorical) and isinstance(right, pd.Categorical):
        first, second = (
            np.array([*map(loose_key, side.categories), ""])[side.codes] for side in (left, right)
        )
        return np.where(is_missing(left) | is_missing(right), np.nan, first == second)
    return compare(np.equal, left, right)


def compare(test: Callable[[Floats, Floats], Any], left: Any, right: Any) -> Floats:
    """A comparison of numbers, missing where either is."""
    first, second = numbers(left), numbers(right)
    return np.where(np.isnan(first) | np.isnan(second), np.nan, test(first, second))


def _spelt_number(text: str) -> float:
    for read in (as_number, as_truth):
        if (value := read(text)) is not None:
            return value
    raise ValueError(f"it compares a numeric column with the text {text!r}")


def _factor(x: Column, levels: Any = None, ref: Any = None) -> pd.Categorical:
    """No estimate depends on the order of the levels, so `levels` and `ref` are only checked."""
    values = as_categories(x)
    if ref is not None:
        is_among(values, [ref])
    if levels is not None:
        known = [as_text(level) for level in _concatenate(levels)]
        if left_out := list(values.categories[locate(list(values.categories), known) < 0]):
            raise ValueError(f"levels= leaves out {listing(left_out)}; recode these beforehand")
    return values


def _concatenate(*items: Any) -> list[Any]:
    return [each for item in items for each in (item if isinstance(item, list) else [item])]


def _ifelse(test: Any, yes: Any, no: Any) -> Column:
    chosen = truth(test)
    if not any(isinstance(side, str | pd.Categorical) for side in (yes, no)):
        return np.where(np.isnan(chosen), np.nan, np.where(chosen == 1, numbers(yes), numbers(no)))

    def labels(side: Any) -> np.ndarray:
        if isinstance(side, str):
            return np.array(side, dtype=object)
        return np.asarray(as_categories(side if np.ndim(side) else np.array([side])), dtype=object)

    picked = np.where(chosen == 1, labels(yes), labels(no))
    picked[np.isnan(chosen)] = None
    return pd.Categorical(picked)


def _cut(
    x: Any, breaks: Any, labels: Any = None, right: float = 1, include_lowest: float = 0
) -> pd.Categorical:
    if not isinstance(breaks, list):
        raise ValueError("cut() needs its break points, such as c(18, 30, 45)")
    values, edges = numbers(x), sorted(map(float, breaks))
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    outside = (codes < 0) | (codes >= len(edges) - 1)
    if (stray := outside & ~np.isnan(values)).any():
        raise ValueError(f"the breaks leave out {listing(np.unique(values[stray]).tolist())}")
    shape = "({:g},{:g}]" if right else "[{:g},{:g})"
    names = [shape.format(*pair) for pair in pairwise(edges)] if labels is None else labels
    return pd.Categorical.from_codes(np.where(outside, -1, codes), [*map(as_text, names)])


def _scale(x: Any) -> Floats:
    values = numbers(x)
    return (values - np.nanmean(values)) / (np.nanstd(values, ddof=1) or 1)


def _width(count: float, least: int) -> int:
    if not least <= count <= _MOST_BASIS_COLUMNS or count % 1:
        raise ValueError(f"it needs a whole degree or df from {least} to {_MOST_BASIS_COLUMNS}")
    return int(count)


def _poly(x: Any, degree: float = 1, raw: float = 0) -> Floats:
    powers = np.arange(1, _width(degree, 1) + 1)
    return (numbers(x) if raw else _scale(x))[:, None] ** powers


def _knots(values: Floats, count: int) -> Floats:
    knots = np.unique(np.nanquantile(values, np.linspace(0, 1, count)))
    if len(knots) < 2:
        raise ValueError("a spline needs a variable that varies")
    return knots


def _natural_spline(x: Any, df: float = 1) -> Floats:
    from scipy.interpolate import CubicSpline

    knots = _knots(values := numbers(x), _width(df, 1) + 1)
    return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(values)


def _b_spline(x: Any, df: float | None = None, degree: float = 3) -> Floats:
    from scipy.interpolate import BSpline

    order = _width(degree, 1)
    knots = _knots(values := numbers(x), _width(df or order, order) - order + 2)
    padded = np.pad(knots, order, mode="edge")
    return BSpline(padded, np.eye(len(padded) - order - 1)[:, 1:], order)(values)


def _elementwise(function: Callable[[Floats], Floats]) -> Callable[[Any], Floats]:
    return lambda x: function(numbers(x))


FACTOR_FUNCTIONS = ("factor", "as.factor", "as.character", "C", "relevel")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(FACTOR_FUNCTIONS, _factor),
    **{
        name: _elementwise(getattr(np, name))
        for name in ("abs", "cos", "exp", "floor", "log10", "log1p", "log2", "sin", "sqrt")
    },
    "I": lambda x: x,
    "as.integer": _elementwise(np.trunc),
    "as.numeric": numbers,
    "bs": _b_spline,
    "c": _concatenate,
    "ceiling": _elementwise(np.ceil),
    "cut": _cut,
    "ifelse": _ifelse,
    "is.na": lambda x: is_missing(x).astype(float),
    "log": lambda x, base=np.e: np.log(numbers(x)) / np.log(base),
    "ns": _natural_spline,
    "pmax": lambda *values: reduce(np.maximum, map(numbers, values)),
    "pmin": lambda *values: reduce(np.minimum, map(numbers, values)),
    "poly": _poly,
    "relevel": lambda x, ref: _factor(x, ref=ref),
    "round": lambda x, digits=0: np.round(numbers(x), int(digits)),
    "scale": _scale,
}
