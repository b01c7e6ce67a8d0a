"""Kim and Haziza's joint fit, whose estimate is insensitive to both sets of coefficients.

With logit p = x' alpha, and m = x' beta or logit m = x' beta, it solves

    sum_B b (1/p - 1) (y - m) x = 0,
    sum_B b m' x / p = sum_A w m' x,

where m' is the derivative of m in x' beta, b a panel row's base weight, and w a design weight.
These set to zero the derivatives of the doubly robust total, sum_A w m + sum_B b (y - m) / p, in
alpha and in beta. So estimating them adds nothing to its variance, to first order.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from pysurvdml._base import newton
from pysurvdml._base.arrays import Floats
from pysurvdml._base.calibration import TOLERANCE
from pysurvdml._base.linear import Basis, solve
from pysurvdml._crossfit.calibration import no_solution, selection_coefficients
from pysurvdml._preparation.model_matrix import ModelMatrix

_STEPS = 100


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
        """-w on the reference's rows, and base / p on the panel's."""
        return np.append(-self.weights, self._base / self.p[len(self.weights) :])

    @property
    def odds(self) -> Floats:
        """base (1/p - 1), on the nonprobability rows."""
        return self._base * (1 / self.p[len(self.weights) :] - 1)

    @property
    def _base(self) -> Floats | float:
        return 1.0 if self.base is None else self.base

    def values(self) -> Floats:
        """The two equations' left sides less their right sides."""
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
        curvature = self.slope * (1 - 2 * self.m) if self.logistic else np.zeros(len(self.m))
        return np.block(
            [
                [-(x_b.T * (odds * (self.y - self.m[b]))) @ x_b, cross],
                [cross, (self.x.T * (self.signed_weights * curvature)) @ self.x],
            ]
        )


def fit_jointly(
    matrix: ModelMatrix, weights: Floats, y: Floats, logistic: bool, base: Floats | None = None
) -> Floats:
    """m and p on every row, as two rows of one array."""
    basis = Basis.of(matrix.values)
    x = basis.expand(matrix.values)
    x_b = x[len(weights) :]
    alpha = selection_coefficients(matrix, basis, weights, base)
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
            if np.abs(values).max() < TOLERANCE * weights.sum():
                return np.array([current.m, current.p])
            step = solve(current.jacobian(), values)
            # No row's logit moves by over 3, and the step is halved until the equations improve.
            step /= max(1, np.abs(x @ step.reshape(2, -1).T).max() / 3)
            for _ in range(30):
                if np.linalg.norm(equations(coefficients - step).values()) < np.linalg.norm(values):
                    break
                step /= 2
            else:
                break
            coefficients = coefficients - step
    raise no_solution(matrix.names, values[1 - x.shape[1] :])


def _weighted_logistic(x: Floats, y: Floats, share: Floats) -> Floats:
    local = partial(newton.moment_loss, [(slice(None), x)], share, newton.logistic, (share * y) @ x)
    return newton.minimise(
        local,
        np.zeros(x.shape[1]),
        lambda step, negative_gradient: step @ negative_gradient < 1e-13,
    )[0]
