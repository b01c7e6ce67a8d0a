"""The score equations of a generalised linear model with its canonical link.

They are sum(weights v h(offset + v'beta)) = moments, where h is the inverse link. With
sum(weights v y) for the moments this is a weighted fit, as by `svyglm`. The debiased estimator
supplies other moments, and some of its weights may be negative.
"""

from dataclasses import dataclass

import numpy as np

from pysurvdml._base import newton
from pysurvdml._base.arrays import Floats
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._preparation.aliasing import Aliasing
from pysurvdml._preparation.outcomes import Family

_LEAST_CURVATURE = 1e-9
_CUMULANTS: dict[Family, newton.Cumulant] = {
    "gaussian": lambda predictor: (predictor * predictor / 2, predictor, np.ones(len(predictor))),
    "binomial": newton.logistic,
    "poisson": newton.exponential,
}


@dataclass(frozen=True)
class Solution:
    """In its methods, as throughout, v has one row for each regressor."""

    family: Family
    coefficients: Floats
    inverse_hessian: Floats  # The coefficients' slopes in the moments.

    def mean(self, v: Floats, offset: Floats | float = 0.0) -> Floats:
        """h, for each person."""
        return _CUMULANTS[self.family](offset + self.coefficients @ v)[1]

    def slope(self, v: Floats, offset: Floats | float = 0.0) -> Floats:
        """The derivative of h, which is also the model's variance function."""
        return _CUMULANTS[self.family](offset + self.coefficients @ v)[2]

    def linearised(self, equations: Linearised) -> Linearised:
        """The coefficients with the sandwich's influence values, from those of the equations."""
        return equations.by_delta_method(self.coefficients, self.inverse_hessian)


def fit(
    family: Family, v: Floats, y: Floats, weights: Floats, offset: Floats | None = None
) -> Solution | None:
    """The weighted regression of y on v. The weights should sum to about 1."""
    return solve(family, v, weights, v @ np.where(weights != 0, weights * y, 0), offset)


def solve(
    family: Family, v: Floats, weights: Floats, moments: Floats, offset: Floats | None = None
) -> Solution | None:
    """The solution, or None unless there is just one and it is finite."""
    used = np.flatnonzero(weights)
    v, weights, cumulant = v[:, used], weights[used], _CUMULANTS[family]
    shift = 0.0 if offset is None else offset[used]
    aliasing = Aliasing.of(v * np.sqrt(np.abs(weights)))
    if not len(v) or not aliasing.kept.all():
        return None
    rotation = aliasing.rotation  # The search runs in orthonormal coordinates, theta.
    basis, moments = rotation.T @ v, rotation.T @ moments
    # Dividing the equations by their size gives counts of any size the same tolerance.
    unit = (float(np.abs(moments).max()) or 1.0) if family == "poisson" else 1.0

    def local(theta: Floats) -> newton.Local:
        value, mean, variance = cumulant(shift + theta @ basis)
        loss = float(weights @ value - moments @ theta)
        negative_gradient = moments - basis @ (weights * mean)
        hessian = (basis * (weights * variance)) @ basis.T
        return loss / unit, negative_gradient / unit, hessian / unit

    theta: Floats = np.zeros(len(moments))
    if family == "gaussian":
        _, negative_gradient, hessian = local(theta)
        theta, settled = np.linalg.lstsq(hessian, negative_gradient, rcond=None)[0], True
    else:
        if offset is None:  # Start from a constant mean of about the right size.
            theta = np.log(unit) * (basis @ np.abs(weights))
        theta, settled = newton.minimise(local, theta, lambda step, _: np.abs(step).max() < 1e-9)
    hessian = local(theta)[2]
    # On the way to a solution at infinity, the curvature in that direction vanishes.
    if not settled or np.linalg.eigvalsh(hessian)[0] < _LEAST_CURVATURE:
        return None
    return Solution(family, rotation @ theta, rotation @ np.linalg.inv(hessian * unit) @ rotation.T)
