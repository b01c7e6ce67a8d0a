"""Ridge penalties chosen by marginal likelihood, on a quadratic approximation to the loss."""

import numpy as np

from pysurvdml._base.arrays import Floats, Ints

_VARIANCES = np.geomspace(1e-6, 4, 45)


class Evidence:
    """What the data still say about each coefficient, given the prior variances granted so far.

    The log likelihood of coefficients b is `score @ b - b @ information @ b / 2`. Each starts with
    a prior variance of zero, which leaves its column out.
    """

    def __init__(self, information: Floats, score: Floats, variances: Floats) -> None:
        self._information, self._score = information.copy(), score.copy()
        self.variances = np.zeros(len(score))
        given = np.flatnonzero(variances)
        self._grant(given, variances[given])

    def admit_strong(self, columns: Ints, thresholds: Floats | float, most: float) -> None:
        """Give a variance of its own to each column whose squared z statistic passes.

        No more than `most` is granted at a time, and information below its inverse counts as weak.
        """
        for _ in range(min(len(columns), 60)):
            information = np.maximum(self._information.diagonal()[columns], 0) + 1 / most
            statistic = self._score[columns] ** 2 / information
            excess = statistic - thresholds
            if excess.max() <= 0:
                return
            # A tie, as between a column and its copy, goes to the first whatever the rounding.
            best = int(np.argmax(excess >= excess.max() * (1 - 1e-7)))
            variance = min(4 * statistic[best] / information[best], most)
            self._grant(columns[best : best + 1], np.array([variance]))

    def admit_together(self, columns: Ints, hurdle: float = 0.0, loosen: float = 1.0) -> None:
        """Give the columns their likeliest common variance, if it gains over `hurdle`."""
        values, vectors = np.linalg.eigh(self._information[np.ix_(columns, columns)])
        growth = np.outer(_VARIANCES, np.maximum(values, 0))
        explained = np.outer(_VARIANCES, (self._score[columns] @ vectors) ** 2)
        gain = (explained / (1 + growth) - np.log1p(growth)).sum(axis=1) / 2
        if gain.max() > hurdle:
            self._grant(columns, np.full(len(columns), loosen * _VARIANCES[gain.argmax()]))

    def _grant(self, columns: Ints, variances: Floats) -> None:
        shared = self._information[columns]
        pull = np.linalg.solve(shared[:, columns] + np.diag(1 / variances), shared).T
        self._score -= pull @ self._score[columns]
        self._information -= pull @ shared
        self.variances[columns] += variances
