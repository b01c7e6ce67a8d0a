"""The one solver for calibration: weights near given ones that have given totals.

Row i has the columns x_i and the weight d_i. Its calibrated weight is w_i = d_i F(x_i' theta),
where theta solves

    sum_i d_i F(x_i' theta) x_i = totals.

F(u) is exp(u) for raking and 1 + u for linear calibration, cut off at any bounds (Deville and
Särndal, JASA 1992). With G the integral of F, these equations say that the convex loss
sum_i d_i G(x_i' theta) - theta' totals is least, and Newton's method finds that point.

To calibrate many replicate weights, solve for the full sample once, and start from there:

    full = calibrate(columns, weights, totals)
    replicate = calibrate(columns, replicate_weights, replicate_totals, start=full).weights
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.coded import Matrix
from pysurvdml._base.linear import MANY_ROWS, Basis

TOLERANCE = 1e-11  # Of each total, where the weights are shares that sum to about 1.
_MOST_STEPS, _MOST_HALVINGS = 200, 40
# A little slope beyond the bounds keeps Newton's step finite where a whole level is at a bound.
_SLOPE_AT_BOUNDS = 1e-6

# Solves the equations of one Hessian, for any right-hand side.
Inverse = Callable[[Floats], Floats]


@dataclass(frozen=True)
class ModelColumns:
    """An intercept and a model matrix's columns, centred and scaled by `basis`."""

    x: Matrix
    basis: Basis

    def combine(self, coefficients: Floats) -> Floats:
        return self.basis.combine(self.x, coefficients)

    def totals(self, weights: Floats) -> Floats:
        return self.basis.totals(self.x, weights)

    def inverse_gram(self, weights: Floats, ridge: Floats) -> Inverse:
        values, vectors = np.linalg.eigh(self.basis.gram(self.x, weights) + np.diag(ridge))
        return lambda right: vectors @ (right @ vectors / (values.clip(0) + 1e-13))


@dataclass(frozen=True)
class SparseColumns:
    """Linearly independent columns that are mostly zero, such as the indicators of many levels."""

    x: sparse.csr_array

    def combine(self, coefficients: Floats) -> Floats:
        return self.x @ coefficients

    def totals(self, weights: Floats) -> Floats:
        return weights @ self.x

    def inverse_gram(self, weights: Floats, ridge: Floats) -> Inverse:
        return factorise(sparse_gram(self.x, weights) + sparse.diags_array(ridge + 1e-15)).solve


Columns = ModelColumns | SparseColumns


@dataclass(frozen=True)
class Adjustment:
    """The function F. Its bounds limit a new weight over the old; `upper` may vary by row."""

    linear: bool = False
    lower: float = -np.inf
    upper: float | Floats = np.inf

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower) or np.isfinite(self.upper).any())

    @cached_property
    def _limits(self) -> tuple[float | Floats, float | Floats]:
        """The values of u at which F reaches its bounds."""
        if self.linear:
            return self.lower - 1, self.upper - 1
        return np.log(max(self.lower, 1e-30)), np.log(np.minimum(self.upper, 1e30))

    def at(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """G(u), F(u) and F'(u)."""
        if not (self.linear or self.is_bounded):
            factor = np.exp(np.minimum(u, 300))  # Finite, so that a step too far is just refused.
            return factor, factor, factor
        held = np.clip(u, *self._limits)
        if self.linear:
            integral, factor, slope = held + held**2 / 2, 1 + held, np.ones(len(u))
        else:
            integral = factor = slope = np.exp(held)
        slope = np.where(held == u, slope, _SLOPE_AT_BOUNDS * slope)
        return integral + factor * (u - held), factor, slope


RAKING = Adjustment()


@dataclass(frozen=True)
class Solution:
    """Where Newton's method ended. Unless it `converged`, the totals are out of reach."""

    coefficients: Floats
    converged: bool
    _problem: "_Problem"
    _inverse_hessian: Inverse

    @cached_property
    def weights(self) -> Floats:
        problem = self._problem
        factor = problem.adjustment.at(problem.columns.combine(self.coefficients))[1]
        return problem.weights * factor


@dataclass(frozen=True)
class _Point:
    """The loss at some coefficients."""

    coefficients: Floats
    loss: float
    shortfall: Floats  # The totals less those of the current weights: the negative gradient.
    slope: Floats  # F' on each row.


@dataclass(frozen=True)
class _Problem:
    columns: Columns
    weights: Floats
    totals: Floats
    adjustment: Adjustment
    ridge: Floats

    def at(self, theta: Floats) -> _Point:
        integral, factor, slope = self.adjustment.at(self.columns.combine(theta))
        loss = self.weights @ integral - theta @ self.totals + self.ridge @ theta**2 / 2
        shortfall = self.totals - self.columns.totals(self.weights * factor) - self.ridge * theta
        return _Point(theta, float(loss), shortfall, slope)

    def downhill(self, point: _Point, step: Floats) -> _Point | None:
        """The step, halved until the loss does not rise."""
        longest = max(5.0, np.abs(point.coefficients).max())
        step = step * min(1.0, longest / np.abs(step).max())
        for _ in range(_MOST_HALVINGS):
            trial = self.at(point.coefficients + step)
            if trial.loss <= point.loss + 1e-12 * (1 + abs(point.loss)):
                return trial
            step /= 2
        return None

    def least_loss(self) -> float:
        """A loss below this proves that raking has no solution.

        No solution is further from the old weights than one that puts all on the lightest row.
        """
        is_raking = not (self.adjustment.linear or self.ridge.any()) and self.weights.min() >= 0
        if not (is_raking and isinstance(self.columns, ModelColumns)):
            return -np.inf
        weight_sum = max(self.totals[0], TOLERANCE / 10)  # The intercept's total.
        return float(weight_sum * np.log(self.weights[self.weights > 0].min() / weight_sum) - 1e-9)


def calibrate(
    columns: Columns,
    weights: Floats,
    totals: Floats,
    adjustment: Adjustment = RAKING,
    *,
    start: Solution | None = None,
    ridge: Floats | None = None,
) -> Solution:
    """Solve the calibration equations. Scale `weights` and `totals` to a population of about 1.

    `start` is the solution of a similar problem with the same columns, on these or other rows.
    `ridge` adds sum(ridge * theta^2) / 2 to the loss, so that totals out of reach may be missed.
    """
    zeros = np.zeros(len(totals))
    problem = _Problem(columns, weights, totals, adjustment, zeros if ridge is None else ridge)
    point = problem.at(start.coefficients if start else zeros)
    inverse = start._inverse_hessian if start else None
    least_loss, last_shortfall = problem.least_loss(), np.inf
    for _ in range(_MOST_STEPS):
        shortfall = np.abs(point.shortfall).max()
        # On many rows the Hessian is the main cost, so it is kept while the steps gain quickly.
        if inverse is None or len(weights) < MANY_ROWS or shortfall >= last_shortfall / 4:
            inverse = columns.inverse_gram(weights * point.slope, problem.ridge)
        step = inverse(point.shortfall)
        if shortfall < TOLERANCE:
            return Solution(point.coefficients + step, True, problem, inverse)
        following = problem.downhill(point, step)
        if following is None:
            break
        point, last_shortfall = following, shortfall
        if point.loss < least_loss:
            break
    assert inverse is not None
    return Solution(point.coefficients, False, problem, inverse)


def sparse_gram(x: sparse.csr_array, weights: Floats) -> sparse.csc_array:
    """sum(weights * x x')."""
    return sparse.csc_array(x.T @ (sparse.diags_array(weights) @ x))


def factorise(gram: sparse.csc_array) -> SuperLU:
    """A sparse Cholesky factorisation in effect: the pivots stay on the diagonal."""
    symmetric = {"SymmetricMode": True}
    return splu(sparse.csc_array(gram), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric)


def spanning_columns(gram: sparse.csc_array) -> Ints:
    """Linearly independent columns that determine all the others, from their Gram matrix.

    A column that the earlier ones determine has a pivot of zero. With a tiny ridge, its pivot is
    in proportion to the ridge, whereas any other column's hardly depends on it.
    """
    lengths = np.sqrt(gram.diagonal())
    to_unit = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
    scaled, identity = to_unit @ gram @ to_unit, sparse.eye_array(len(lengths))

    def pivots(ridge: float) -> Floats:
        factors = factorise(scaled + ridge * identity)
        return factors.U.diagonal()[factors.perm_c]

    return np.flatnonzero(pivots(1e-10) < 2 * pivots(1e-12))
