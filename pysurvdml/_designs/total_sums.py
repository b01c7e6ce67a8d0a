"""Whether some rows of a table are the sums of others, and how easily chance could do that.

The rows are compared within each combination of the other variables: a total over ages must match
for men and for women. Where a total t and its parts differ by d, and the numbers come in steps of
s, unrelated counts would come as close with a probability of about

    (2 |d| + s) / t.

The step is what keeps round numbers from counting: 500 = 300 + 200 has s = 100, and so a chance of
1 in 5, whereas 5,213 = 3,102 + 2,111 has a chance of 1 in 5,213. *Evidence* is minus the logarithm
of the product of these chances.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._designs.layout import nest

_LEEWAY = 0.02  # No total is further than this share from the sum of its parts.


@dataclass(frozen=True)
class Comparison:
    """Some rows that may be totals, against the rows that may be their parts."""

    rows: Ints  # Those of the totals that have parts. Any other stands for people of its own.
    total: float
    sum_of_parts: float
    is_near: bool  # Within the leeway, which suffices where the label says that it is a total.
    evidence: float  # Zero unless rounding explains the differences.


def step_of(values: Floats) -> float:
    """The greatest number of which all the values are multiples, if it has six decimals at most."""
    for decimals in range(7):
        scaled = values * 10.0**decimals
        if scaled.max() < 2**53 and np.allclose(scaled, np.rint(scaled), rtol=1e-13, atol=1e-7):
            return max(float(np.gcd.reduce(np.rint(scaled).astype(np.int64))), 1) / 10**decimals
    return float(values.max()) * 1e-9


def round_share(level_sums: Floats, rounding: float) -> float:
    """1% or 0.1% of the whole, if each level is a whole number of those but for `rounding`.

    Such counts were made from round shares, and add up far more often than their digits suggest.
    """
    for unit in (level_sums.sum() / 100, level_sums.sum() / 1000):
        misses = np.abs(level_sums - unit * np.rint(level_sums / unit))
        if unit > 4 * rounding and misses.max() <= rounding + 1e-9 * unit:
            return float(unit)
    return 0.0


def compare(
    counts: Floats,
    variables: Sequence[Ints],
    totals: Ints,
    parts: Sequence[Ints],
    *,
    least_step: float = 0,
    any_length: bool = False,
) -> Comparison:
    """Compare the rows `totals` with those of the levels `parts`.

    `any_length` says that the parts were added one by one until they reached the total. Chance then
    has to land within one part, and not within the whole total.
    """
    rows = np.concatenate([totals, *parts])
    is_total = np.arange(len(rows)) < len(totals)
    in_first_part = ~is_total & (np.arange(len(rows)) < len(totals) + len(parts[0]))
    starts = np.cumsum([0, len(totals), *map(len, parts[:-1])])
    least_step = max(least_step, step_of(np.add.reduceat(counts[rows], starts)))
    combination: Ints = np.zeros(len(rows), dtype=np.intp)
    for codes in variables:
        # Not a column in which the totals have labels of their own, such as an area's code.
        if np.isin(codes[totals], codes[rows[~is_total]]).mean() >= 0.5:
            combination = nest(combination, codes[rows])

    def within(groups: Ints) -> Comparison:
        size = int(groups.max()) + 1
        n_totals, n_parts = (np.bincount(groups[m], minlength=size) for m in (is_total, ~is_total))
        compared = (n_totals > 0) & (n_parts > 0)
        total, summed, first = (
            np.bincount(groups, counts[rows] * m).astype(float)[compared]
            for m in (is_total, ~is_total, in_first_part)
        )
        used = compared[groups]
        found = rows[used & is_total]
        if not (total.any() and summed.any()):
            return Comparison(found, float(total.sum()), float(summed.sum()), False, 0.0)
        step = step_of(counts[rows[used]])
        difference, n_parts = np.abs(total - summed), n_parts[compared]
        # Totals may be rounded more coarsely than their parts.
        rounding = max(3 * step, _power_of_ten(step_of(counts[found]))) * np.sqrt(n_parts + 1)
        leeway = np.maximum(_LEEWAY * total, np.minimum(rounding / 3, total / 10))
        evidence = 0.0
        if difference.sum() <= np.minimum(rounding, _LEEWAY * total).sum():
            reach = total / n_parts if any_length else total
            evidence = _evidence(total, summed, first, reach, step, least_step)
        is_near = bool(difference.sum() <= leeway.sum())
        return Comparison(found, float(total.sum()), float(summed.sum()), is_near, evidence)

    comparison = within(combination)
    if not comparison.is_near and combination.any():
        overall = within(np.zeros_like(combination))  # A column of footnote marks may split them.
        if overall.is_near and overall.evidence > np.log(1e4):
            return overall
    return comparison


def _power_of_ten(step: float) -> float:
    """The greatest one that divides the step."""
    powers = 10.0 ** np.arange(9, -7, -1)
    return float(next((p for p in powers if p <= step and abs(step / p % 1 - 0.5) > 0.499999), 0))


def _evidence(
    total: Floats, summed: Floats, first: Floats, reach: Floats, step: float, least_step: float
) -> float:
    """The module's formula. Each array has an entry for each combination of the other variables."""
    difference = np.abs(total - summed)
    if step == 1 and difference.any():
        # A level with half of a simulated population is within its sampling error of the rest.
        reach = np.minimum(reach, 3.5 * np.sqrt(total))
    each = np.log(np.maximum(reach / (2 * difference + step), 1))
    # Where the parts divide the total as they do overall, the same coincidence merely recurs.
    differs = np.abs(first - summed * first.sum() / summed.sum()) > 1.5 * step
    if differs.any():
        return float(each[differs].sum())
    overall_step = max(step, least_step)
    return float(np.log(max(reach.sum() / (2 * difference.sum() + overall_step), 1)))
