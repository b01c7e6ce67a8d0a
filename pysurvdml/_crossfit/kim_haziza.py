"""Kim and Haziza's joint fit, whose estimate is insensitive to both sets of coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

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

    @property
    def slope(self) -> Floats:
        """The derivative of m in its linear predictor."""
        return self.m * (1 - self.m) if self.logistic else np.ones(len(self.m))

    @property
    def signed_weights(self) -> Floats:
        return np.append(-self.weights, 1 / self.p[len(self.weights) :])

    def values(self) -> Floats:
        """sum_B (1/p - 1) r x, then sum_B m' / p - sum_A w m'."""
        b = slice(len(self.weights), None)
        weighted_residuals = (1 / self.p[b] - 1) * (self.y - self.m[b])
        return np.append(
            weighted_residuals @ self.x[b], (self.signed_weights * self.slope) @ self.x
        )

    def jacobian(self) -> Floats:
        """The derivatives in p's coefficients, then in m's. It is symmetric."""
        b = slice(len(self.weights), None)
        odds, x_b = 1 / self.p[b] - 1, self.x[b]
        cross = -(x_b.T * (odds * self.slope[b])) @ x_b
        curvature = self.slope * (1 - 2 * self.m) * self.logistic
        return np.block(
            [
                [-(x_b.T * (odds * (self.y - self.m[b]))) @ x_b, cross],
                [cross, (self.x.T * (self.signed_weights * curvature)) @ self.x],
            ]
        )


def fit_jointly(matrix: ModelMatrix, weights: Floats, y: Floats, logistic: bool) -> Floats:
    """m and p on every row, as two rows of one array."""
    x = Basis.of(matrix.values).expand(matrix.values)
    x_b = x[len(weights) :]
    alpha = _calibrate(x[: len(weights)], x_b, weights, matrix.names)
    p = expit(x @ alpha)
    if np.ptp(y) == 0:
        return np.array([np.full(len(x), y[0]), p])
    odds = np.exp(-x_b @ alpha)
    if not logistic:  # The second equation is then the calibration itself.
        return np.array([x @ solve((x_b.T * odds) @ x_b, (odds * y) @ x_b), p])

    def equations(coefficients: Floats) -> JointEquations:
        alpha, beta = np.split(coefficients, 2)
        return JointEquations(x, weights, y, expit(x @ beta), expit(x @ alpha), logistic=True)

    coefficients = np.append(alpha, _weighted_logistic(x_b, y, odds / odds.mean()))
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


def _calibrate(x_a: Floats, x_b: Floats, weights: Floats, names: tuple[str, ...]) -> Floats:
    """The coefficients of p for which sum_B x / p = sum_A w x. They minimise a convex function."""
    unselected = weights @ x_a - x_b.sum(axis=0)

    def loss(alpha: Floats) -> float:
        return float(np.exp(-x_b @ alpha).sum() + unselected @ alpha)

    alpha = np.zeros(x_b.shape[1])
    alpha[0] = -np.log(max(unselected[0], 1) / len(x_b))
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            odds = np.exp(-x_b @ alpha)
            gradient = unselected - odds @ x_b
            if np.abs(gradient).max() < _TOLERANCE * weights.sum():
                return alpha
            step = solve((x_b.T * odds) @ x_b, gradient)
            step /= max(1, np.abs(x_b @ step).max() / 3)
            while loss(alpha - step) > loss(alpha) + 1e-12 * weights.sum():
                step /= 2
            alpha = alpha - step
    raise _no_solution(names, gradient[1:])


def _weighted_logistic(x: Floats, y: Floats, weights: Floats) -> Floats:
    beta = np.zeros(x.shape[1])
    for _ in range(25):
        m = expit(x @ beta)
        step = solve((x.T * (weights * m * (1 - m))) @ x, (weights * (y - m)) @ x)
        change = np.abs(x @ step).max()
        beta += step / max(1, change / 3)
        if change < 1e-6:
            break
    return beta


def _no_solution(names: tuple[str, ...], imbalance: Floats) -> OverlapError:
    worst = names[int(np.argmax(np.abs(imbalance)))] if names else "the intercept"
    return OverlapError(
        f"The Kim-Haziza equations have no solution: no weighting of the nonprobability sample "
        f"matches the reference sample, least of all on {worst}. Merge sparse levels, use fewer "
        "terms, or choose another learner."
    )
