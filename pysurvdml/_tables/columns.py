"""One variable across the two samples: numbers or categories, however each sample holds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Number
from typing import TypeAlias

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import (
    as_number,
    as_text,
    as_truth,
    factorize,
    is_padded,
    loose_key,
    sort_key,
)
from pysurvdml._base.notes import Remarks, listing

Column: TypeAlias = Floats | pd.Categorical  # Missing numbers are NaN; logical values are 0 and 1.

_MOST_CODES = 20  # Whole numbers with more values than this are a quantity.
_HIGH_CODES = frozenset({9, *(10**digits - gap for digits in (2, 3, 4, 5) for gap in range(1, 6))})
_LOW_CODES = frozenset({-1, -2, -7, -8, -9, -77, -88, -97, -98, -99, -999, -9999})


@dataclass(frozen=True)
class _Labelled:
    codes: Ints
    texts: list[str]
    declared: bool = False  # The user made it categorical.
    mixed: bool = False  # It holds both numbers and strings.


def harmonise(
    name: str, parts: Mapping[str, pd.Series], remarks: Remarks, *, as_factor: bool = False
) -> Column:
    """Stack one variable's values from each sample in `parts`, as one type."""
    read = {sample: _read(name, sample, values) for sample, values in parts.items()}
    labelled = {
        sample: part for sample, part in read.items() if isinstance(part, _Labelled) and part.texts
    }
    texts = {text for part in labelled.values() for text in part.texts}
    numeric = [part for part in read.values() if not isinstance(part, _Labelled)]
    numeric = [part for part in numeric if not np.isnan(part).all()]
    if not labelled:
        return _stack_numbers(list(read.values()))
    spellings = {frozenset(map(loose_key, part.texts)) for part in labelled.values()}
    logical = all(as_truth(text) is not None for text in texts) and all(
        np.isin(part[~np.isnan(part)], (0, 1)).all() for part in numeric
    )
    if logical and (numeric or len(frozenset().union(*spellings)) > 2):
        remarks.note(
            f"{name!r} is spelt differently in the samples; its values were matched as 0 and 1."
        )
        return _stack_numbers(list(read.values()))
    if not as_factor:
        for sample, part in labelled.items():
            _refuse_stray_text(name, sample, part, beside_numbers=bool(numeric))
    if numeric:
        held = f"{name!r} holds numbers in one sample and labels in the other; they were matched"
        if as_factor:
            remarks.note(f"{held}.")
        elif any(part.declared for part in labelled.values()) or _look_like_codes(texts):
            remarks.note(f"{held} as categories. For a quantity, write as.numeric({name}).")
        else:
            remarks.note(f"{held} as numbers. For categories, write factor({name}).")
            return _stack_numbers(list(read.values()))
    return _stack_categories(name, [_with_labels(part) for part in read.values()], remarks)


def as_categories(values: Column) -> pd.Categorical:
    """Each distinct value as a level, in sorted order."""
    if isinstance(values, pd.Categorical):
        return values
    return _stack_categories("", [_with_labels(values)], Remarks())


def is_missing(values: Column) -> Mask:
    """Which rows have no value."""
    return values.codes < 0 if isinstance(values, pd.Categorical) else np.isnan(values)


def suspect_codes(values: Floats | pd.Series) -> list[float]:
    """Values such as -1, 9 or 999 that stand apart from the rest, as missing-value codes do."""
    if not pd.api.types.is_numeric_dtype(values):
        return []
    numbers = pd.Series(values, copy=False).to_numpy(dtype=float, na_value=np.nan)
    if not len(numbers):
        return []
    if not (np.fmax.reduce(numbers) in _HIGH_CODES or np.fmin.reduce(numbers) in _LOW_CODES):
        return []
    distinct = np.unique(numbers[~np.isnan(numbers)]).tolist()
    negative = [value for value in distinct if value < 0]
    low = negative if _LOW_CODES.issuperset(negative) else []
    if -distinct[0] == distinct[-1]:
        low = [value for value in low if value < -2]  # A scale such as -2 to 2.
    ordinary = [value for value in distinct if value not in _HIGH_CODES]
    top = max(ordinary, default=np.inf)
    high = [value for value in distinct if value in _HIGH_CODES and value >= 1.2 * top + 1]
    return low + high


def _read(name: str, sample: str, values: pd.Series) -> Floats | _Labelled:
    if values.dtype.kind in "mMc":
        raise DataError(
            f"{name!r} in the {sample} holds {values.dtype} values. Convert it to numbers (such "
            "as days since a date) or to categories."
        )
    declared = isinstance(values.dtype, pd.CategoricalDtype) or "dictionary" in str(values.dtype)
    if not declared and values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    try:
        codes, uniques = factorize(values)
    except TypeError as error:
        raise DataError(
            f"{name!r} in the {sample} must hold one value per row: {error}."
        ) from error
    numbers = [isinstance(value, Number | np.bool_) for value in uniques]
    if all(numbers) and not declared:
        return np.array([*uniques, np.nan], dtype=float)[codes]
    return _Labelled(codes, [as_text(value) for value in uniques], declared, any(numbers))


def _refuse_stray_text(name: str, sample: str, part: _Labelled, *, beside_numbers: bool) -> None:
    words = [text for text in part.texts if as_number(text) is None]
    numerals = len(part.texts) - len(words)
    mostly_numbers = numerals > max(10, 3 * len(words)) and not any(map(is_padded, part.texts))
    if words and not part.declared and (beside_numbers or part.mixed or mostly_numbers):
        raise DataError(
            f"{name!r} is numeric, but the {sample} has text in it: {listing(words)}. Recode the "
            f"text as numbers or as missing, or write factor({name}) if it is a category."
        )


def _look_like_codes(texts: set[str]) -> bool:
    whole = all(float(text).is_integer() for text in texts)
    return any(map(is_padded, texts)) or (whole and 2 < len(texts) <= _MOST_CODES)


def _stack_numbers(parts: list[Floats | _Labelled]) -> Floats:
    def numbers(part: _Labelled) -> Floats:
        values = [as_truth(text) if as_number(text) is None else float(text) for text in part.texts]
        return np.array([*values, np.nan], dtype=float)[part.codes]

    return np.concatenate([numbers(p) if isinstance(p, _Labelled) else p for p in parts])


def _with_labels(part: Floats | _Labelled) -> _Labelled:
    if isinstance(part, _Labelled):
        return part
    codes, uniques = pd.factorize(part)
    return _Labelled(codes, [as_text(value) for value in uniques.tolist()])


def _stack_categories(name: str, parts: list[_Labelled], remarks: Remarks) -> pd.Categorical:
    # "01" matches 1, unless one sample tells the two apart.
    unpad = all(
        len({loose_key(text) for text in part.texts})
        == len({loose_key(text, unpad=False) for text in part.texts})
        for part in parts
    )
    spellings: dict[str, set[str]] = {}
    for part in parts:
        for text in part.texts:
            spellings.setdefault(loose_key(text, unpad=unpad), set()).add(text)
    keys = sorted(spellings, key=lambda key: (sort_key(key), key))
    if merged := [sorted(spellings[key]) for key in keys if len(spellings[key]) > 1]:
        remarks.note(
            f"Labels of {name!r} that differ only in case, spaces or number format were matched, "
            f"such as {listing(merged[0])}."
        )
    position = {key: index for index, key in enumerate(keys)}
    codes = [
        np.array([*(position[loose_key(text, unpad=unpad)] for text in part.texts), -1])[part.codes]
        for part in parts
    ]
    levels = [min(text.strip() for text in spellings[key]) for key in keys]
    return pd.Categorical.from_codes(np.concatenate(codes), pd.Index(levels, dtype=object))
