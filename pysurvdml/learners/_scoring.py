"""Penalised Fisher scoring, on columns that may change along the way.

Each step solves (X'WX + diag(1 / v)) b = X'(g + W s), where s is each row's present score, g and W
are the negative gradient and the expected curvature of its loss, and v holds the coefficients'
prior variances. The step is halved until the penalised loss falls.
"""

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import row_blocks
from pysurvdml.learners._loss import Link, risk

_BLOCK = 2048  # Rows at a time, so that their weighted copy stays in cache.
_DRIFT = 0.15  # As a share of the total curvature.


class Scoring:
    """One fit in progress.

    The loss is divided by the residual dispersion, which is estimated unless the outcome is
    `binary`.

    A `hasty` fit holds its columns in single precision, and forms the information again only once
    the rows' curvatures have drifted. That changes the evidence a little, but hardly the mode.
    """

    def __init__(
        self, link: Link, target: Floats, weights: Floats, binary: bool, hasty: bool = False
    ) -> None:
        self.link, self.target, self._weights = link, target, weights
        self._binary, self.hasty = binary, hasty
        self.score = np.full(len(target), link.constant(target, weights))
        self._dispersion = 1.0
        self.precision: type[np.floating] = np.float32 if hasty else np.float64

    def use(self, columns: Floats) -> None:
        """Carry on from the present score with other columns."""
        self._columns, self.coefficients = columns, np.zeros(columns.shape[1])
        self._local: tuple[Floats, Floats] | None = None
        self._formed: tuple[Floats, Floats] | None = None  # Curvatures, and their information.

    def derivatives(self) -> tuple[Floats, Floats]:
        return self.link.derivatives(self.score, self.target, self._weights / self._dispersion)

    def quadratic(self) -> tuple[Floats, Floats]:
        """The information and the score at zero of the quadratic approximation."""
        if self._local is None:
            negative_gradient, curvature = self.link.derivatives(
                self.score, self.target, self._weights
            )
            if self.hasty and self._formed and _moved(self._formed[0], curvature) < _DRIFT:
                information = self._formed[1]
                score: Floats = self._totals(negative_gradient) + information @ self.coefficients
            else:
                information = _information(self._columns, curvature)
                score = self._totals(negative_gradient + curvature * self.score)
                self._formed = curvature, information
            self._local = information, score
        return self._local[0] / self._dispersion, self._local[1] / self._dispersion

    def improve(self, variances: Floats, tolerance: float) -> None:
        """Step towards the posterior mode until a step gains less than `tolerance`."""
        active = np.flatnonzero(variances)
        penalty = 1 / variances[active]
        gaussian = self.link.kind == "gaussian"

        def objective(coefficients: Floats, score: Floats) -> float:
            loss = risk(self.link.kind, self.target, self._weights, self.link.mean(score))
            loss *= float(self._weights.sum()) / self._dispersion
            return loss + float(penalty @ coefficients[active] ** 2) / 2

        # The first step may change columns, so it need only beat a constant.
        fallback = np.zeros(len(variances))
        fallback[0] = self.link.constant(self.target, self._weights)
        before = np.inf if gaussian else objective(fallback, np.full_like(self.score, fallback[0]))
        for done in range(30):
            information, score = self.quadratic()
            information = information[np.ix_(active, active)]
            inverse = np.linalg.inv(information + np.diag(penalty))
            proposal = np.zeros(len(variances))
            proposal[active] = inverse @ score[active]
            for _ in range(20):
                fitted = np.asarray(self._columns @ proposal.astype(self.precision), float)
                after = np.inf if gaussian else objective(proposal, fitted)
                if after <= before + 1e-9:
                    break
                proposal = (proposal + fallback) / 2
            self.coefficients = fallback = proposal
            self.score = fitted
            if gaussian or (done and before - after < tolerance):
                break
            before, self._local = after, None
        if not self._binary:
            self._update_dispersion(float(np.sum(inverse * information)))

    def _totals(self, values: Floats) -> Floats:
        return np.dot(values.astype(self.precision), self._columns).astype(float)

    def _update_dispersion(self, parameters: float) -> None:
        squares = self._weights @ (self.target - self.link.mean(self.score)) ** 2
        expected = self.link.derivatives(self.score, self.target, self._weights)[1].sum()
        unspent = max(1 - parameters / float(self._weights.sum()), 0.05)
        self._dispersion = float(np.clip(squares / (expected * unspent + 1e-12), 1e-5, 1.0))


def _moved(before: Floats, now: Floats) -> float:
    return float(np.abs(now - before).sum() / before.sum())


def _information(columns: Floats, curvature: Floats) -> Floats:
    root = np.sqrt(curvature, dtype=columns.dtype)[:, None]
    total = np.zeros((columns.shape[1],) * 2)
    for rows, block in row_blocks(columns, _BLOCK):
        weighted = block * root[rows]
        total += weighted.T @ weighted
    # Raise the diagonal by more than the rounding error, so that the matrix stays positive
    # definite where columns are collinear.
    return total + np.diag(total.diagonal() * 10 * np.finfo(columns.dtype).eps)
