"""The values that an expression passes along, and R's conversions between them.

A column is an array of floats or a `pd.Categorical`. A single number is an array of no dimension,
a single text a `str`, a written vector such as `c(1, 2)` a list of those, and NULL is None.
"""

from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.labels import as_number, as_text, as_truth
from pysurvdml._base.notes import listing
from pysurvdml._columns.columns import as_categories
from pysurvdml._formulas.tokens import brief

LONGEST_VECTOR = 100_000


class Refusal(ValueError):
    """Why a value cannot be computed, as a clause in the user's terms."""


class Logical(np.ndarray):
    """1, 0 and NaN that stand for TRUE, FALSE and NA, and so have those labels."""


def logical(values: Any) -> Floats:
    return np.asarray(values, dtype=float).view(Logical)


def is_column(value: Any) -> bool:
    return isinstance(value, np.ndarray | pd.Categorical) and value.ndim > 0


def is_na(value: Any) -> bool:
    """Whether it is a single NA."""
    return isinstance(value, np.ndarray) and not value.ndim and bool(np.isnan(value))


def shown(labels: Any, most: int = 5) -> str:
    """Labels for a message."""
    return listing([brief(label, 60) for label in labels], most)


def used_levels(values: pd.Categorical) -> list[str]:
    counts = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories))
    return list(values.categories[counts > 0])


def numbers(value: Any) -> Floats:
    """A value that arithmetic can use: numbers, or labels that all spell numbers or truth."""
    if isinstance(value, str):
        raise Refusal(f"the text {shown([value])} is not a number")
    if value is None or isinstance(value, list):
        raise Refusal("c(), a range or NULL stands where a column or one number is needed")
    if not isinstance(value, pd.Categorical):
        return np.asarray(value, dtype=float)
    used = used_levels(value)
    for read in (as_number, as_truth):
        if all(read(level) is not None for level in used):
            return np.array([*map(read, value.categories), None], dtype=float)[value.codes]
    words = [level for level in used if as_number(level) is None]
    raise Refusal(f"it needs numbers, but finds the text {shown(words)}")


def truth(value: Any) -> Floats:
    """A logical value: 1, 0 or NaN."""
    values = numbers(value)
    if not ((values == 0) | (values == 1) | np.isnan(values)).all():
        raise Refusal("it needs true or false values; compare the column with something")
    return values


def label_of(value: Any) -> str:
    """The label of a single value."""
    if isinstance(value, str):
        return value
    if is_na(value):
        return "NA"
    if np.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    return as_text(bool(value) if isinstance(value, Logical) else float(value))


def categories(value: Any, function: str) -> pd.Categorical:
    """A column as categories, each distinct value a level."""
    if not is_column(value):
        raise Refusal(f"{function}() needs a column")
    if isinstance(value, pd.Categorical):
        return value
    found = as_categories(np.asarray(value))
    names = {"0": "FALSE", "1": "TRUE"} if isinstance(value, Logical) else {}
    names |= {"inf": "Inf", "-inf": "-Inf"}
    return coded(found.codes, [names.get(level, level) for level in found.categories])


def coded(codes: Any, labels: Any, *, ordered: bool = False) -> pd.Categorical:
    """Categories from codes. A label that repeats merges its levels, as in R."""
    merged, levels = pd.factorize(np.array(list(labels), dtype=object))
    index = pd.Index(levels, dtype=object)
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], index, ordered=ordered)


def constants(value: Any, argument: str) -> list[Any]:
    """The items of an argument that must be written out."""
    if is_column(value):
        raise Refusal(f"{argument} takes values that are written out, not a column")
    return [] if value is None else value if isinstance(value, list) else [value]


def number_list(value: Any, argument: str) -> Floats:
    items = constants(value, argument)
    if any(isinstance(item, str) or is_na(item) for item in items):
        raise Refusal(f"{argument} takes numbers, without text or NA")
    return np.array(items, dtype=float)


def one_number(value: Any, argument: str) -> float:
    found = number_list(value, argument)
    if len(found) != 1 or not np.isfinite(found[0]):
        raise Refusal(f"{argument} takes one finite number")
    return float(found[0])


def whole_number(value: Any, argument: str, least: int, most: int) -> int:
    number = one_number(value, argument)
    if not least <= number <= most or number % 1:
        raise Refusal(f"{argument} takes a whole number from {least} to {most:,}")
    return int(number)


def flag(value: Any, argument: str) -> bool:
    if not isinstance(value, bool | np.ndarray) or np.ndim(value) or float(value) not in (0, 1):
        raise Refusal(f"{argument} takes TRUE or FALSE")
    return bool(value)


def from_numbers(values: Any) -> list[Any]:
    """A written vector."""
    return [np.asarray(value) for value in np.asarray(values, dtype=float)]


def elementwise(function: Any, *operands: Any) -> Any:
    """A function of numbers, applied to columns or to written vectors. Neither is recycled."""
    lengths = {len(operand) for operand in operands if isinstance(operand, list)}
    if not lengths:
        return np.asarray(function(*map(numbers, operands)), dtype=float)
    if len(lengths) > 1 or any(map(is_column, operands)):
        raise Refusal("R would recycle the shorter vector here; use one number, or %in%")
    arrays = [
        np.array([*map(numbers, each)]) if isinstance(each, list) else numbers(each)
        for each in operands
    ]
    return from_numbers(function(*arrays))
