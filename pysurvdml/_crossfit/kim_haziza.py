"""Kim and Haziza's joint fit, whose estimate is insensitive to both sets of coefficients."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from pysurvdml._base import newton
from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import OverlapError
from pysurvdml._base.linear import Basis, solve
from pysurvdml._samples.model_matrix import ModelMatrix

_STEPS = 100
_TOLERANCE = 1e-11


@dataclass(frozen=True)
class JointEquations:
    """The two estimating equations at given predictions. Reference rows come first in x, m, p."""

    x: Floats  # With an intercept.
    weights: Floats
    y: Floats
    m: Floats
    p: Floats
    logistic: bool
    base: Floats | None = None  # The nonprobability rows' own weights, which multiply 1 / p.

    @property
    def slope(self) -> Floats:
        """The derivative of m in its linear predictor."""
        return self.m * (1 - self.m) if self.logistic else np.ones(len(self.m))

    @property
    def signed_weights(self) -> Floats:
        return np.append(-self.weights, self._base / self.p[len(self.weights) :])

    @property
    def odds(self) -> Floats:
        """base (1/p - 1), on the nonprobability rows."""
        return self._base * (1 / self.p[len(self.weights) :] - 1)

    @property
    def _base(self) -> Floats | float:
        return 1.0 if self.base is None else self.base

    def values(self) -> Floats:
        """sum_B base (1/p - 1) r x, then sum_B base m' / p - sum_A w m'."""
        b = slice(len(self.weights), None)
        weighted_residuals = self.odds * (self.y - self.m[b])
        return np.append(
            weighted_residuals @ self.x[b], (self.signed_weights * self.slope) @ self.x
        )

    def jacobian(self) -> Floats:
        """The derivatives in p's coefficients, then in m's. It is symmetric."""
        b = slice(len(self.weights), None)
        odds, x_b = self.odds, self.x[b]
        cross = -(x_b.T * (odds * self.slope[b])) @ x_b
        curvature = self.slope * (1 - 2 * self.m) * self.logistic
        return np.block(
            [
                [-(x_b.T * (odds * (self.y - self.m[b]))) @ x_b, cross],
                [cross, (self.x.T * (self.signed_weights * curvature)) @ self.x],
            ]
        )


def calibrated_probabilities(
    matrix: ModelMatrix, weights_a: Floats, base_b: Floats | None = None
) -> Floats:
    """p on every row, with logit p linear and sum_B base x / p = sum_A w x.

    The reference may be one row of means. As its weight grows, this tends to raking.
    """
    basis = Basis.of(matrix.values)
    alpha = _calibrate(matrix, basis, weights_a, base_b)
    return expit(np.concatenate([block @ alpha for _, block in basis.blocks(matrix.values)]))


def fit_jointly(
    matrix: ModelMatrix, weights: Floats, y: Floats, logistic: bool, base: Floats | None = None
) -> Floats:
    """m and p on every row, as two rows of one array."""
    basis = Basis.of(matrix.values)
    x = basis.expand(matrix.values)
    x_b = x[len(weights) :]
    alpha = _calibrate(matrix, basis, weights, base)
    p = expit(x @ alpha)
    if np.ptp(y) == 0:
        return np.array([np.full(len(x), y[0]), p])
    odds = np.exp(-x_b @ alpha) * (1 if base is None else base)
    if not logistic:  # The second equation is then the calibration itself.
        return np.array([x @ solve((x_b.T * odds) @ x_b, (odds * y) @ x_b), p])

    def equations(coefficients: Floats) -> JointEquations:
        alpha, beta = np.split(coefficients, 2)
        return JointEquations(x, weights, y, expit(x @ beta), expit(x @ alpha), True, base)

    coefficients = np.append(alpha, _weighted_logistic(x_b, y, odds / odds.sum()))
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            current = equations(coefficients)
            values = current.values()
            if np.abs(values).max() < _TOLERANCE * weights.sum():
                return np.array([current.m, current.p])
            step = solve(current.jacobian(), values)
            step /= max(1, np.abs(x @ step.reshape(2, -1).T).max() / 3)
            for _ in range(30):
                if np.linalg.norm(equations(coefficients - step).values()) < np.linalg.norm(values):
                    break
                step /= 2
            else:
                break
            coefficients = coefficients - step
    raise _no_solution(matrix.names, values[1 - x.shape[1] :])


def _calibrate(matrix: ModelMatrix, basis: Basis, weights: Floats, base: Floats | None) -> Floats:
    """The coefficients of logit p. The odds against selection must add up to the people left."""
    x_b = matrix.values[len(weights) :]
    base = np.ones(len(x_b)) if base is None else base
    signed = np.append(weights, -base) / weights.sum()
    left = np.asarray(sum(signed[rows] @ block for rows, block in basis.blocks(matrix.values)))
    mass = max(left[0], _TOLERANCE / 10)
    share = base * (mass / base.sum())
    # Where there is a solution, no loss is below that of putting all the mass on the lightest row.
    least = mass * np.log(share[share > 0].min() / mass) - 1e-9

    def local(theta: Floats) -> newton.Local:
        loss, descent, hessian = newton.moment_loss(
            basis.blocks(x_b), share, newton.exponential, left, theta
        )
        if loss < least:
            raise unreachable(theta)
        return loss, descent, hessian + 1e-13 * np.eye(len(theta))

    def unreachable(theta: Floats) -> OverlapError:
        """Blame a column whose mean lies beyond every row, or else the one that diverges most."""
        low, high = basis.expand(np.array([x_b.min(axis=0), x_b.max(axis=0)]))
        beyond = np.maximum(mass * low - left, left - mass * high)[1:]
        return _no_solution(matrix.names, beyond.clip(0) if (beyond > 1e-9).any() else theta[1:])

    theta, settled = newton.minimise(
        local, np.zeros(len(left)), lambda _, descent: np.abs(descent).max() < _TOLERANCE
    )
    if not settled:
        raise unreachable(theta)
    theta[0] += np.log(mass * weights.sum() / base.sum())
    return -theta


def _weighted_logistic(x: Floats, y: Floats, share: Floats) -> Floats:
    local = partial(newton.moment_loss, [(slice(None), x)], share, newton.logistic, (share * y) @ x)
    return newton.minimise(local, np.zeros(x.shape[1]), lambda step, down: step @ down < 1e-13)[0]


def _no_solution(names: tuple[str, ...], imbalance: Floats) -> OverlapError:
    worst = names[int(np.argmax(np.abs(imbalance)))] if names else "the intercept"
    error = OverlapError(
        f"The Kim-Haziza equations have no solution: no weighting of the nonprobability sample "
        f"matches the reference sample, least of all on {worst}. Merge sparse levels, use fewer "
        "terms, or choose another learner."
    )
    error.column = worst
    return error
