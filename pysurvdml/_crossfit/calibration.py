"""A logistic p under which the weighted nonprobability sample has the reference's totals."""

import numpy as np
from scipy.special import expit

from pysurvdml._base import newton
from pysurvdml._base.arrays import Floats
from pysurvdml._base.coded import Matrix
from pysurvdml._base.errors import OverlapError
from pysurvdml._base.linear import MANY_ROWS, Basis
from pysurvdml._preparation.model_matrix import ModelMatrix

TOLERANCE = 1e-11
_STARTING_ROWS = 50_000


def calibrated_probabilities(
    matrix: ModelMatrix, weights_a: Floats, base_b: Floats | None = None
) -> Floats:
    """p on every row, with logit p linear and sum_B base x / p = sum_A w x.

    The reference may be one row of means. As its weight grows, this tends to raking.
    """
    basis = Basis.of(matrix.values)
    alpha = calibrate(matrix, basis, weights_a, base_b)
    return expit(basis.combine(matrix.values, alpha))


def calibrate(matrix: ModelMatrix, basis: Basis, weights: Floats, base: Floats | None) -> Floats:
    """The coefficients of logit p. The odds against selection must add up to the people left."""
    x_b = matrix.values[len(weights) :]
    base = np.ones(len(x_b)) if base is None else base
    left = basis.totals(matrix.values, np.append(weights, -base) / weights.sum())
    mass = max(left[0], TOLERANCE / 10)
    theta: Floats = np.zeros(len(left))
    curvature = _Curvature(basis)
    if len(x_b) >= MANY_ROWS:  # Some of the rows give a good start, unless they lack a level.
        some = slice(None, None, len(x_b) // _STARTING_ROWS)
        start, settled = _tilt(np.asfortranarray(x_b[some]), base[some], curvature, left, theta)
        theta, curvature = (start, curvature) if settled else (theta, _Curvature(basis))
    theta, settled = _tilt(x_b, base, curvature, left, theta)
    if not settled:
        # Blame a column whose mean lies beyond every row, or else the one that diverges most.
        rows = np.asarray(x_b)
        low, high = basis.expand(np.array([rows.min(axis=0), rows.max(axis=0)]))
        beyond = np.maximum(mass * low - left, left - mass * high)[1:]
        raise no_solution(matrix.names, beyond.clip(0) if (beyond > 1e-9).any() else theta[1:])
    theta[0] += np.log(mass * weights.sum() / base.sum())
    return -theta


class _Diverged(Exception):
    """Ends Newton's method early. Its argument is the last coefficients."""


def _tilt(
    x: Matrix, base: Floats, curvature: "_Curvature", totals: Floats, start: Floats
) -> tuple[Floats, bool]:
    """The exponential tilt of the rows' shares that gives these totals, and whether it exists."""
    mass = max(totals[0], TOLERANCE / 10)
    share, basis = base * (mass / base.sum()), curvature.basis
    # Where there is a solution, no loss is below that of putting all the mass on the lightest row.
    least = mass * np.log(share[share > 0].min() / mass) - 1e-9

    def local(theta: Floats) -> newton.Local:
        odds = share * newton.exponential(basis.combine(x, theta))[0]
        loss, negative_gradient = float(odds.sum() - totals @ theta), totals - basis.totals(x, odds)
        if loss < least:
            raise _Diverged(theta)
        return (
            loss,
            negative_gradient,
            curvature.at(x, odds, negative_gradient) + 1e-13 * np.eye(len(theta)),
        )

    try:
        return newton.minimise(
            local, start, lambda _, negative_gradient: np.abs(negative_gradient).max() < TOLERANCE
        )
    except _Diverged as diverged:
        return diverged.args[0], False


class _Curvature:
    """The calibration's Hessian. With many rows it is costly, and is kept while it serves well."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._hessian: Floats | None = None
        self._imbalance = np.inf  # At the last step on many rows.

    def at(self, x: Matrix, odds: Floats, negative_gradient: Floats) -> Floats:
        serves = False
        if len(x) >= MANY_ROWS:
            before, self._imbalance = self._imbalance, np.abs(negative_gradient).max()
            serves = self._imbalance < before / 4
        if self._hessian is None or not serves:
            self._hessian = self.basis.gram(x, odds)
        return self._hessian


def no_solution(names: tuple[str, ...], imbalance: Floats) -> OverlapError:
    worst = names[int(np.argmax(np.abs(imbalance)))] if names else "the intercept"
    error = OverlapError(
        f"The Kim-Haziza equations have no solution: no weighting of the nonprobability sample "
        f"matches the reference sample, least of all on {worst}. Merge sparse levels, use fewer "
        "terms, or choose another learner."
    )
    error.column = worst
    return error
