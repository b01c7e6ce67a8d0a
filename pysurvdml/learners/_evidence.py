"""Ridge penalties chosen by marginal likelihood (empirical Bayes).

The log likelihood of coefficients b is approximated by s'b - b'Ib / 2, with score s and information
I. If some coefficients have independent normal priors of variance v, the log marginal likelihood
gains

    sum_j (v t_j^2 / (1 + v e_j) - log(1 + v e_j)) / 2,

where e_j are the eigenvalues of their information, and t_j is their score along each eigenvector.
A prior variance v is a ridge penalty of 1 / v.
"""

import numpy as np

from pysurvdml._base.arrays import Floats, Ints

_VARIANCES = np.geomspace(1e-6, 4, 45)


class Evidence:
    """The score and the information that remain, given the prior variances chosen so far.

    A prior variance of zero leaves a column out of the model.
    """

    def __init__(self, information: Floats, score: Floats, variances: Floats) -> None:
        self._information, self._score = information.copy(), score.copy()
        self.variances = np.zeros(len(score))
        given = np.flatnonzero(variances)
        self._grant(given, variances[given])

    def admit_strong(self, columns: Ints, thresholds: Floats | float, most: float) -> None:
        """Give a variance of its own to each column whose squared z statistic passes.

        The strongest enters first, as in forward selection. No variance exceeds `most`, and
        1 / `most` is added to the information so that a column with little of it cannot pass.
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
        """Give the columns their likeliest common variance, times `loosen`.

        They stay out unless the log marginal likelihood gains more than `hurdle`.
        """
        values, vectors = np.linalg.eigh(self._information[np.ix_(columns, columns)])
        growth = np.outer(_VARIANCES, np.maximum(values, 0))
        explained = np.outer(_VARIANCES, (self._score[columns] @ vectors) ** 2)
        gain = (explained / (1 + growth) - np.log1p(growth)).sum(axis=1) / 2
        if gain.max() > hurdle:
            self._grant(columns, np.full(len(columns), loosen * _VARIANCES[gain.argmax()]))

    def _grant(self, columns: Ints, variances: Floats) -> None:
        """Add to these columns' prior variances, and integrate that part of them out."""
        shared = self._information[columns]
        pull = np.linalg.solve(shared[:, columns] + np.diag(1 / variances), shared).T
        self._score -= pull @ self._score[columns]
        self._information -= pull @ shared
        self.variances[columns] += variances
