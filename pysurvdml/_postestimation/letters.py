"""Significance letters: which columns of a banner each figure is higher than.

Every pair of columns within one banner is compared, row by row, by the two-sided test of
`Result.contrast`. The comparisons within one row of one banner are a family. Its p-values may be
adjusted by Bonferroni's rule, by Holm's (Scandinavian Journal of Statistics, 1979), or by Benjamini
and Hochberg's (JRSS B, 1995), as R's `p.adjust` does.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._estimators.inference import infer, p_values
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.contrasts import contrast_tables
from pysurvdml._postestimation.crosstab import LEAST_EFFECTIVE, Crosstab
from pysurvdml._postestimation.thin_contrasts import ThinProportions

MOST_COMPARED = 26  # Columns in one banner.


def letter(position: int) -> str:
    """A to Z, and then AA, AB and so on."""
    rest, last = divmod(position, 26)
    return (letter(rest - 1) if rest else "") + chr(ord("A") + last)


def least_tested_base(table: Crosstab) -> int:
    return min(table.small_base, LEAST_EFFECTIVE)


def higher_than(
    result: Analysis, estimator: str, table: Crosstab, banners: Sequence[list[int]], adjust: str
) -> Mask:
    """By line, column and other column: whether the first is significantly higher."""
    is_higher = np.zeros((*table.estimate.shape, len(table.domains)), dtype=bool)
    families = [list(combinations(own, 2)) for own in banners if 1 < len(own) <= MOST_COMPARED]
    if not families:
        return is_higher
    first, second = np.transpose([pair for family in families for pair in family])
    is_tested = np.fmin(table.base, table.effective) >= least_tested_base(table)
    p = np.where(
        is_tested[:, first] & is_tested[:, second],
        _p_values(result, estimator, table, first, second),
        np.nan,
    )
    ends = np.cumsum(list(map(len, families)))[:-1]
    p = np.hstack([adjusted(family, adjust) for family in np.split(p, ends, axis=1)])
    differs = p < 1 - table.record.rule.level
    is_higher[:, first, second] = differs & (table.estimate[:, first] > table.estimate[:, second])
    is_higher[:, second, first] = differs & (table.estimate[:, first] < table.estimate[:, second])
    return is_higher


def _p_values(
    result: Analysis, estimator: str, table: Crosstab, first: Ints, second: Ints
) -> Floats:
    """By line and pair of columns."""
    record = result._record
    pairs = np.stack([table.entries[:, first], table.entries[:, second]], axis=-1)
    shared = np.empty((3, *pairs.shape[:2]))
    for lines in table.questions:
        block = result._covariances([estimator], np.unique(table.entries[lines]))[estimator]
        places = np.searchsorted(block.entries, pairs[lines])
        shared[:, lines] = [part[places[..., 0], places[..., 1]] for part in block.parts]
    listed = pairs.reshape(-1, 2)
    differences = contrast_tables(record, estimator, listed, shared.reshape(3, -1), False)
    usual = infer(differences, record.rule)
    usual["p_value"] = p_values(usual["estimate"], usual["std_error"], usual["df"])
    tests = ThinProportions(record, estimator, listed).differences(usual)
    return tests["p_value"].reshape(pairs.shape[:2])


def adjusted(p: Floats, adjust: str) -> Floats:
    """Each row is a family of p-values. NaN marks a test that was not made, and does not count."""
    count = np.isfinite(p).sum(axis=1, keepdims=True)
    if adjust in ("none", "bonferroni"):
        return p if adjust == "none" else np.minimum(p * count, 1)
    order = np.argsort(p, axis=1)
    rising, rank = np.take_along_axis(p, order, axis=1), np.arange(1, p.shape[1] + 1)
    if adjust == "holm":
        rising = np.maximum.accumulate(rising * (count - rank + 1), axis=1)
    else:
        rising = np.fmin.accumulate((rising * count / rank)[:, ::-1], axis=1)[:, ::-1]
    return np.minimum(np.take_along_axis(rising, np.argsort(order, axis=1), axis=1), 1)
