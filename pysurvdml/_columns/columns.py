"""One variable across the two samples: numbers or categories, however each sample holds it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Number
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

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
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, listing
from pysurvdml._columns.frames import without_r_na
from pysurvdml._columns.times import (
    DATES,
    SCALES,
    Times,
    from_objects,
    read_times,
    spell_days,
    spelt_days,
)

Column: TypeAlias = Floats | pd.Categorical  # Missing numbers are NaN; logical values are 0 and 1.

# The entry of `DataFrame.attrs` in which `read` keeps {column: {level: numeric code}}.
LEVEL_CODES = "level_codes"
# A fact about a categorical column travels as the name of its categories, which slicing keeps.
# It is one of these two texts, or a `_FileCodes`.
_DISPUTED = "levels in no agreed order"
_SPELT_OUT = "dates or logical values"
_MOST_CODES = 20  # Whole numbers with more values than this are a quantity.
_HIGH_CODES = frozenset({9, *(10**digits - k for digits in (2, 3, 4, 5) for k in range(1, 6))})
_LOW_CODES = frozenset({-1, -2, -7, -8, -9, -77, -88, -97, -98, -99, -999, -9999, -(2**31)})
_RUN_CODES = frozenset({-3, -4, -5, -6})  # Missing codes in a run from -1, or the foot of a scale.


@dataclass(frozen=True)
class _FileCodes:
    """The numeric code that a file gave to each level, under the level's `loose_key`."""

    pairs: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class _Labelled:
    """A column of categories: each row's position among `texts`, or -1 where it is missing."""

    codes: Ints
    texts: list[str]
    mixed: bool = False  # It holds both numbers and strings.
    levels: list[str] | None = None  # As the user declared them, used or not.
    ordered: bool = False

    @property
    def declared(self) -> bool:
        return self.levels is not None


def harmonise(
    name: str, parts: Mapping[str, pd.Series], remarks: Remarks, *, as_factor: bool = False
) -> Column:
    """Stack one variable's values from each sample in `parts`, as one type.

    The result is numbers if every sample holds numbers, dates or logical values, or if one holds
    numbers and the other numerals that do not look like codes. Otherwise it is categories, whose
    labels are matched loosely. `as_factor` says that the formula wraps the variable in factor().
    """
    typed = {sample: _read(name, sample, values) for sample, values in parts.items()}
    read = _with_days(name, typed, remarks)
    labelled = {
        sample: part for sample, part in read.items() if isinstance(part, _Labelled) and part.texts
    }
    texts = {text for part in labelled.values() for text in part.texts}
    numeric = [part for part in read.values() if not isinstance(part, _Labelled)]
    numeric = [part for part in numeric if not np.isnan(part).all()]
    if not labelled and (numeric or not any(getattr(p, "levels", None) for p in read.values())):
        values = _stack_numbers(list(read.values()))
        return _spelt_out(values, parts, typed) if as_factor else values
    spellings = {frozenset(map(loose_key, part.texts)) for part in labelled.values()}
    logical = all(as_truth(text) is not None for text in texts) and all(
        np.isin(part[~np.isnan(part)], (0, 1)).all() for part in numeric
    )
    if labelled and logical and (numeric or len(frozenset().union(*spellings)) > 2):
        remarks.note(
            f"{name!r} is spelt differently in the samples; its values were matched as 0 and 1.",
            topic=Topic.CODING,
        )
        return _stack_numbers(list(read.values()))
    if not as_factor:
        for sample, part in labelled.items():
            _refuse_stray_text(name, sample, part, beside_numbers=bool(numeric))
    if numeric:
        held = f"{name!r} holds numbers in one sample and labels in the other; they were matched"
        if as_factor:
            remarks.note(f"{held}.", topic=Topic.CODING)
        elif any(part.declared for part in labelled.values()) or _look_like_codes(texts):
            advice = f"For a quantity, write as.numeric({name})."
            remarks.note(f"{held} as categories.", advice, topic=Topic.CODING)
        else:
            advice = f"For categories, write factor({name})."
            remarks.note(f"{held} as numbers.", advice, topic=Topic.CODING)
            return _stack_numbers(list(read.values()))
    stacked = _stack_categories(name, {s: _with_labels(part) for s, part in read.items()}, remarks)
    return _with_file_codes(stacked, parts)


def file_codes(values: pd.Categorical) -> Floats | None:
    """The code that a labelled file gave to each level, for `as.numeric`.

    A level that is no answer, such as "Refused", or that the file lacks, has NaN. The result is
    None if the column came from no such file, or if its answers spell their own values, as
    numerals and yes and no do.
    """
    if not isinstance(values.categories.name, _FileCodes):
        return None
    codes = dict(values.categories.name.pairs)
    if None not in map(as_number, codes) or None not in map(as_truth, codes):
        return None
    return np.array([codes.get(loose_key(level), np.nan) for level in values.categories])


def as_categories(values: Column) -> pd.Categorical:
    """Each distinct value as a level, in sorted order."""
    if isinstance(values, pd.Categorical):
        return values
    return _stack_categories("", {"": _with_labels(values)}, Remarks())


def in_sorted_order(values: pd.Categorical) -> pd.Categorical:
    """The same values, with the levels sorted as plain text's are, and no order declared."""
    levels = sorted(values.categories, key=_sorting)
    return values.reorder_categories(pd.Index(levels, dtype=object), ordered=False)


def order_is_disputed(values: pd.Categorical) -> bool:
    """Whether a sample holds it as an ordered factor, but no one order serves both samples."""
    return values.categories.name == _DISPUTED


def without_labels(values: Column) -> Column:
    """Dates and logical values as numbers again, if `harmonise` labelled them for factor()."""
    if not isinstance(values, pd.Categorical) or values.categories.name != _SPELT_OUT:
        return values
    read = as_truth if values.categories.isin(["FALSE", "TRUE"]).all() else spelt_days
    return np.array([*map(read, values.categories), None], dtype=float)[values.codes]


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
    lowest, highest = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    if not (highest in _HIGH_CODES or lowest in _LOW_CODES | _RUN_CODES):
        return []
    distinct = np.unique(numbers[~np.isnan(numbers)]).tolist()
    negative = [value for value in distinct if value < 0]
    # -3 to -6 may be the foot of a scale, unless it skips 0 or reaches far higher.
    foot = min(_RUN_CODES.intersection(negative), default=0)
    is_run = highest >= -2 * foot or (0 not in distinct and highest != -foot)
    low = negative if (_LOW_CODES | _RUN_CODES if is_run else _LOW_CODES) >= {*negative} else []
    if -lowest == highest:
        low = [value for value in low if value < -2]  # A scale such as -2 to 2.
    ordinary = [value for value in distinct if value not in _HIGH_CODES]
    top = max(ordinary, default=np.inf)
    high = [value for value in distinct if value in _HIGH_CODES and value >= 1.2 * top + 1]
    return low + high


def _with_file_codes(values: pd.Categorical, parts: Mapping[str, pd.Series]) -> pd.Categorical:
    """Attach the codes that `read` recorded. The panel's serve both samples, to give one scale."""
    if values.ordered or order_is_disputed(values):
        return values  # An order that the user declared outranks the file's codes.
    for sample in sorted(parts, key=lambda sample: sample != NONPROB):
        if codes := parts[sample].attrs.get(LEVEL_CODES, {}).get(parts[sample].name):
            keyed = {loose_key(level): code for level, code in codes.items()}
            if len(keyed) == len(codes):
                fact = _FileCodes(tuple(keyed.items()))
                return values.rename_categories(values.categories.rename(fact))
    return values


def _read(name: str, sample: str, values: pd.Series) -> Floats | _Labelled | Times:
    if values.dtype.kind == "c":
        raise DataError(f"{name!r} in the {sample} holds complex numbers. Convert it to real ones.")
    if isinstance(values.dtype, pd.ArrowDtype) and "dictionary" in str(values.dtype):
        values = pa.array(values).to_pandas()
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if times := read_times(values):
        return times
    if not declared and values.dtype.kind in "biuf":
        return without_r_na(values).to_numpy(dtype=float, na_value=np.nan)
    try:
        codes, uniques = factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{name!r} in the {sample} must hold one value per row, not lists or tables."
        ) from error
    if declared:
        levels = [as_text(value) for value in factorize(pd.Series(values.cat.categories))[1]]
        texts = [as_text(value) for value in uniques]
        return _Labelled(codes, texts, levels=levels, ordered=values.cat.ordered)
    if times := from_objects(uniques):
        return replace(times, days=np.append(times.days, np.nan)[codes])
    numbers = [isinstance(value, Number | np.bool_) for value in uniques]
    if all(numbers):
        return np.array([*uniques, np.nan], dtype=float)[codes]
    return _Labelled(codes, [as_text(value) for value in uniques], mixed=any(numbers))


def _with_days(
    name: str, parts: Mapping[str, Floats | _Labelled | Times], remarks: Remarks
) -> dict[str, Floats | _Labelled]:
    """Times as days. Beside them, the other sample must hold the same kind, or dates as text."""
    timed = {s: p for s, p in parts.items() if isinstance(p, Times) and not np.isnan(p.days).all()}
    if not timed:
        return {s: part.days if isinstance(part, Times) else part for s, part in parts.items()}
    first, kind = next((sample, part.kind) for sample, part in timed.items())
    read: dict[str, Floats | _Labelled] = {}
    for sample, part in parts.items():
        if isinstance(part, Times):
            read[sample] = part.days
            other = part.kind if sample in timed and part.kind != kind else None
        elif isinstance(part, _Labelled):
            days = {text: spelt_days(text) if kind == DATES else None for text in part.texts}
            read[sample] = np.array([*map(days.get, part.texts), None], dtype=float)[part.codes]
            words = [text for text, day in days.items() if day is None]
            other = f"the text {listing(words, 3)}" if words else None
        else:
            read[sample], other = part, None if np.isnan(part).all() else "plain numbers"
        if other:
            raise DataError(
                f"{name!r} holds {kind} in the {first}, but {other} in the {sample}. Convert one, "
                "so that both are on one scale."
            )
    remarks.note(f"{name!r} holds {kind}, which are read as {SCALES[kind]}.", topic=Topic.CODING)
    return read


def _spelt_out(
    values: Floats, parts: Mapping[str, pd.Series], typed: Mapping[str, object]
) -> Column:
    """Dates and logical values as categories with R's labels. Other numbers stay as they are."""
    kinds = {pd.api.types.infer_dtype(part) for part in parts.values() if part.notna().any()}
    is_date = any(isinstance(part, Times) and part.kind == DATES for part in typed.values())
    if not is_date and kinds != {"boolean"}:
        return values
    codes, found = pd.factorize(values, sort=True)
    labels = spell_days(found) if is_date else [as_text(bool(value)) for value in found]
    if len(set(labels)) < len(labels) or (is_date and None in map(spelt_days, labels)):
        return values
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object, name=_SPELT_OUT))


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
    """Whether numerals have leading zeros, or are a few whole numbers."""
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


def _sorting(text: str) -> tuple[object, ...]:
    return sort_key(loose_key(text)), loose_key(text, unpad=False), text


def _stack_categories(
    name: str, parts: Mapping[str, _Labelled], remarks: Remarks
) -> pd.Categorical:
    # "01" matches 1, unless one sample tells the two apart.
    unpad = all(
        len({loose_key(text) for text in part.texts})
        == len({loose_key(text, unpad=False) for text in part.texts})
        for part in parts.values()
    )

    def keys_of(texts: list[str]) -> list[str]:
        return [loose_key(text, unpad=unpad) for text in texts]

    spellings: dict[str, set[str]] = {}
    for part in parts.values():
        for key, text in zip(keys_of(part.texts), part.texts, strict=True):
            spellings.setdefault(key, set()).add(text)
    used = sorted(spellings, key=lambda key: (sort_key(key), key))
    if merged := [sorted(spellings[key]) for key in used if len(spellings[key]) > 1]:
        remarks.note(
            f"Labels of {name!r} that differ only in case, spaces, apostrophes, the encoding of "
            f"accents or number format were matched, such as {listing(merged[0])}.",
            topic=Topic.CODING,
        )
    orders = []  # Each sample's declared levels, the panel's first, and whether they are ranked.
    for _, part in sorted(parts.items(), key=lambda item: item[0] != NONPROB):
        if part.levels is not None:
            orders.append((list(dict.fromkeys(keys_of(part.levels))), part.ordered))
            for key, text in zip(keys_of(part.levels), part.levels, strict=True):
                spellings.setdefault(key, {text})
    ranked = [order for order, ordered in orders if ordered]
    agreed = _agreed_order(ranked, used)
    keys = agreed or list(dict.fromkeys([key for order, _ in orders for key in order] + used))
    position = {key: index for index, key in enumerate(keys)}
    codes = [
        np.array([*map(position.get, keys_of(part.texts)), -1])[part.codes]
        for part in parts.values()
    ]
    levels = [min(text.strip() for text in spellings[key]) for key in keys]
    index = pd.Index(levels, dtype=object, name=_DISPUTED if ranked and not agreed else None)
    return pd.Categorical.from_codes(np.concatenate(codes), index, ordered=bool(agreed))


def _agreed_order(orders: list[list[str]], used: list[str]) -> list[str]:
    """The longest declared order that places every used level and that no other contradicts."""
    for order in sorted(orders, key=len, reverse=True):
        rank = {key: position for position, key in enumerate(order)}
        others = [[rank[key] for key in other if key in rank] for other in orders]
        if rank.keys() >= set(used) and all(ranks == sorted(ranks) for ranks in others):
            return order
    return []
