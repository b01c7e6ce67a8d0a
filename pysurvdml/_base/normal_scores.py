"""A common scale for covariates, on which kernels measure distance."""

import numpy as np
from scipy.special import ndtri

from pysurvdml._base.arrays import Floats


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
        self._tables, variance = [], 0.0
        for column in x.T:
            values, counts = np.unique(column, return_counts=True)
            scores = np.sqrt(2) * np.arange(len(values))
            if len(values) > 2:
                scores = ndtri((counts.cumsum() - counts / 2) / len(column))
            scores -= counts @ scores / len(column)
            variance += counts @ scores**2 / len(column)
            self._tables.append((values, scores))
        self._spread = np.sqrt(variance) or 1.0

    def __call__(self, x: Floats) -> Floats:
        scores = [
            np.interp(column, *table) for column, table in zip(x.T, self._tables, strict=True)
        ]
        return np.column_stack(scores) / self._spread
