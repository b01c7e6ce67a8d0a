"""Overlap in each covariate: whether each sample reaches the values that the other has."""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import as_text
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, listing
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import Column

_RARE = 0.01  # A one-sided level with a smaller share is merged; a larger one is refused.
_UNCOVERED = 0.05  # The greatest share that may lie, in all, where the other sample has nobody.


def check_levels(values: Column, label: str, weights: Floats, remarks: Remarks) -> Column:
    """Refuse a level found in only one sample, or merge it into the commonest if it is rare.

    A number with two values counts as a category. Reference rows come first, with `weights`.
    """
    if isinstance(values, pd.Categorical):
        codes = _merge_one_sided(values.codes, list(values.categories), label, weights, remarks)
        return pd.Categorical.from_codes(codes, values.categories)
    low, high = values.min(), values.max()
    if values.ndim > 1 or low == high or not ((values == low) | (values == high)).all():
        return values
    original = (values == high).astype(np.int8)
    codes = _merge_one_sided(original, [as_text(low), as_text(high)], label, weights, remarks)
    return values if codes is original else np.where(codes, high, low)


def _merge_one_sided(
    codes: Ints, levels: list[str], label: str, weights: Floats, remarks: Remarks
) -> Ints:
    reference, nonprob = codes[: len(weights)], codes[len(weights) :]
    shares = {
        REFERENCE: np.bincount(reference, weights, len(levels)) / weights.sum(),
        NONPROB: np.bincount(nonprob, minlength=len(levels)) / len(nonprob),
    }
    shared = (shares[REFERENCE] > 0) & (shares[NONPROB] > 0)
    alone = {sample: np.flatnonzero((share > 0) & ~shared) for sample, share in shares.items()}
    findings = [
        f"{listing(levels[code] for code in found)} only in the {sample} "
        f"({_percent(shares[sample][found].sum())} of it)"
        for sample, found in alone.items()
        if len(found)
    ]
    if not findings:
        return codes
    finding = f"{label} has the level(s) {', and '.join(findings)}."
    one_sided = np.array([share[~shared] for share in shares.values()])
    if one_sided.max() >= _RARE or one_sided.sum(axis=1).max() >= _UNCOVERED:
        raise DataError(
            f"{finding} Nothing links these rows to the other sample. Merge the level with "
            f"another, or exclude it with {option('subset')}."
        )
    commonest = int(np.argmax(np.where(shared, shares[REFERENCE], 0)))
    remarks.warn(
        f"{finding} The models treat these rows as {levels[commonest]!r}.", topic=Topic.CODING
    )
    return np.where(shared[codes], codes, commonest)


def _percent(share: float) -> str:
    """To two significant digits."""
    return "100%" if share >= 0.995 else f"{100 * share:.2g}%"


def check_range(values: Column, label: str, weights: Floats, remarks: Remarks) -> None:
    """Warn where much of the population lies beyond all the nonprobability rows."""
    if isinstance(values, pd.Categorical) or values.ndim > 1:
        return
    reference, nonprob = values[: len(weights)], values[len(weights) :]
    low, high = nonprob.min(), nonprob.max()
    share = weights[(reference < low) | (reference > high)].sum() / weights.sum()
    if share > _UNCOVERED:
        remarks.warn(
            f"{label} runs from {low:.4g} to {high:.4g} in the {NONPROB}, and {share:.0%} of the "
            "population lies outside that range. There the estimate is an extrapolation.",
            f"{option('subset')} can restrict it to the part that is covered.",
            topic=Topic.BIAS,
        )
