"""Codes that stand for no answer: spotting them, and making them missing."""

import re
from collections.abc import Sequence
from functools import partial

import pandas as pd

from pysurvdml._base.labels import loose_key
from pysurvdml._columns.columns import suspect_codes
from pysurvdml.files._table import Code, Labels
from pysurvdml.files._wording import amount_codes, no_answer_codes

_MOST_NEGATIVE_CODES = 15
_NEGATIVE_CODE = re.compile(r"-([1-9]|[6-9]+[0-9]|([1-9])\2+)")
_HIGH_CODE = re.compile(r"[7-9]|[6-9]+[0-9]")


def likely_missing_codes(values: pd.Series, labels: Labels) -> list[Code]:
    """The values that are or have a label such as "Refused", or that stand apart as 999 does."""
    present = values.dropna().unique().tolist()
    if not pd.api.types.is_numeric_dtype(values):
        return no_answer_codes({code: labels.get(code) or str(code) for code in present})
    worded, amounts = set(no_answer_codes(labels)), amount_codes(labels)
    defined = {code for code in labels if not isinstance(code, str) and not pd.isna(code)}
    apart = {code for code in suspect_codes(values) if code > 0}
    apart.update(_negative_run({*present, *defined}, defined, worded))
    # Look again without them: 77 hides the 9 beside 1 to 5, and 99 unbalances a scale of -5 to 5.
    rest = {code for code in present if code not in worded and code not in apart}
    apart.update(suspect_codes(pd.Series(list(rest), dtype=float)))
    named = defined - amounts
    if len(rest & named) < len(rest) / 2:  # Among categories, 7 or 96 is often just "Other".
        high = {code for code in named if _HIGH_CODE.fullmatch(f"{code:g}")}
        top = max((rest | defined) - high - worded - apart)
        apart.update(code for code in high if code > 1.2 * top + 1)
    return [code for code in present if code in worded or (code in apart and code not in amounts)]


def mask_codes(values: pd.Series, codes: Sequence[Code], labels: Labels) -> pd.Series:
    """Make the codes missing. 9 matches 9.0 and "09"; text matches a value or its label."""
    if not len(codes):
        return values
    key = partial(loose_key, unpad=False)
    words = {key(code) for code in codes if isinstance(code, str)}
    wanted = [*codes, *(code for code, label in labels.items() if key(label) in words)]
    numbers = pd.to_numeric(pd.Series(wanted, dtype=object), errors="coerce").dropna()
    has_levels = isinstance(values.dtype, pd.CategoricalDtype)
    distinct = values.cat.categories if has_levels else values.dropna().unique()
    present = pd.Series(distinct.tolist(), dtype=object)
    is_code = pd.to_numeric(present, errors="coerce").isin(numbers) | present.isin(wanted)
    if words:
        is_code |= present.map(lambda v: isinstance(v, str) and key(v) in words).astype(bool)
    masked = values.mask(values.isin(present[is_code].tolist()))
    if has_levels:
        # Other levels stay, whether or not anyone chose them.
        return masked.cat.remove_categories(present[is_code].tolist())
    return masked


def _negative_run(codes: set[float], labelled: set[float], worded: set[Code]) -> list[float]:
    """A few negative whole numbers below the answers, unless they are half of a scale."""
    negative = sorted(code for code in codes if code < 0)
    if not 0 < len(negative) <= min(_MOST_NEGATIVE_CODES, len(codes) - 1):
        return []
    if not all(code in labelled or _NEGATIVE_CODE.fullmatch(f"{code:g}") for code in negative):
        return []
    # The top of the answers is the highest code, once any such as 9 or 99 are set aside.
    highest = sorted(codes - worded)[-6:]
    while len(highest) > 1 and _HIGH_CODE.fullmatch(f"{highest[-1]:g}"):
        if highest[-1] <= highest[-2] + 1 and highest[-1] < 60:
            break
        highest.pop()
    top = highest[-1] if highest else 0
    # A scale around zero reaches as far down as up, give or take an end that nobody chose.
    farthest = top + 1 if top > 1 else top
    nearest = top - 1 if top > 2 else top
    half = [code for code in negative if -code <= farthest]
    is_scale = (
        bool(half)
        and -half[0] >= nearest
        and not worded.intersection(half)
        and (0 in codes or top < 3 or labelled.issuperset(half))
        and (half[0] - 1 not in codes)
    )
    return [code for code in negative if not (is_scale and code in half)]
