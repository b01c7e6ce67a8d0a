"""A common scale for covariates, on which kernels measure distance."""

import numpy as np
from scipy.special import ndtri

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import two_valued


def squared_distances(rows: Floats, centres: Floats) -> Floats:
    """From each row to each centre. Rounding can leave one just below zero."""
    squares = rows @ (-2 * centres.T)
    squares += np.sum(rows**2, axis=1)[:, None]
    squares += np.sum(centres**2, axis=1)
    return squares


class NormalScores:
    """Puts covariates on one scale, whatever their units and tails, with a total variance of 1.

    Values become normal scores. Those of a two-valued column lie sqrt(2) apart, as two normal
    scores typically do, so that a rare level counts for little.
    """

    def __init__(self, x: Floats) -> None:
        self._low, high, simple = two_valued(x)
        self._range = np.where(high > self._low, high - self._low, np.inf)
        # For a two-valued column, this is the share of its higher value.
        shares = (x.mean(axis=0) - self._low) / self._range
        self._shares, self._tables = shares, {}
        variance = 2 * (shares * (1 - shares))[simple].sum()
        for j in np.flatnonzero(~simple):
            values, counts = np.unique(x[:, j], return_counts=True)
            scores = ndtri((counts.cumsum() - counts / 2) / len(x))
            scores -= counts @ scores / len(x)
            variance += counts @ scores**2 / len(x)
            self._tables[j] = values, scores
        self._spread = np.sqrt(variance) or 1.0

    def __call__(self, x: Floats) -> Floats:
        scores = np.sqrt(2) * (np.clip((x - self._low) / self._range, 0, 1) - self._shares)
        for j, table in self._tables.items():
            scores[:, j] = np.interp(x[:, j], *table)
        return scores / self._spread
