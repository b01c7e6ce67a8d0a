"""What fitting parametric models on the whole sample adds to an estimate's z and u."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.coded import Matrix
from pysurvdml._base.linear import Basis, solve
from pysurvdml._crossfit.kim_haziza import JointEquations
from pysurvdml._crossfit.nuisance import OutcomeFit
from pysurvdml._estimators.linearisation import Columns, Linearised, is_zero
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.samples import Samples

Rows = Ints | slice
_SPARSE_SHARE, _MANY_DOMAINS = 0.15, 15


class Covariates:
    """A model matrix behind an intercept, centred and scaled, without a copy of it."""

    def __init__(self, samples: Samples, x: Matrix) -> None:
        self.samples, self.basis = samples, Basis.of(x[: max(samples.n_a, 1000)])
        self.a, self.b = x[: samples.n_a], x[samples.n_a :]
        # The indicators of many domains would otherwise cost the square of their number.
        many = len(samples.domains.labels) > _MANY_DOMAINS and self.basis.is_near_zero
        thin = many and isinstance(x, np.ndarray) and np.count_nonzero(x) < _SPARSE_SHARE * x.size
        self._a, self._b = (sparse.csr_array(part) if thin else part for part in (self.a, self.b))

    def totals(self, of_b: bool, rows: Rows, weights: Floats) -> Floats:
        """sum(weights * basis) over some rows of one sample, for each row of `weights`."""
        x = self._b if of_b else self._a
        return self.basis.totals(x if isinstance(rows, slice) else x[rows], weights)

    def combined(self, of_b: bool, coefficients: Floats) -> Floats:
        """basis @ coefficients on one sample, for each row of `coefficients`."""
        return self.basis.combine(self._b if of_b else self._a, coefficients)


@dataclass(frozen=True, eq=False)
class Equations:
    """The terms of a model's estimating equations: each row's x, times a number of its own."""

    x: Covariates
    on_a: Columns
    on_b: Floats

    def reference_influence(self, coefficients: Floats) -> Columns:
        if is_zero(self.on_a):
            return 0.0
        samples = self.x.samples
        used = self.x.combined(False, coefficients) * (self.on_a * samples.scale.factor)
        if samples.n_a == len(samples.layout.weights):
            return used
        z = np.zeros((len(coefficients), len(samples.layout.weights)))
        z[:, samples.rows_a] = used
        return z

    def panel_influence(self, coefficients: Floats) -> Columns:
        u = self.x.combined(True, coefficients)
        u *= self.on_b
        return u


class Weighting(Protocol):
    def of_weighting(self, rows: Rows, values: Floats) -> Linearised:
        """What p's coefficients add to sum_B values / p, over these rows."""


class Predicting(Protocol):
    def of_predicting(self, a: Rows, on_a: Floats, b: Rows, on_b: Floats) -> Linearised:
        """What m's coefficients add to the sum of m times these multipliers, in both samples."""


def _inverse(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix, as `solve` would apply it."""
    size = np.sqrt(np.abs(matrix).max(axis=0))
    scale = np.outer(*[np.where(size > 0, size, 1)] * 2)
    return np.linalg.pinv(matrix / scale, rcond=1e-12, hermitian=True) / scale


@dataclass(frozen=True, eq=False)
class SelectionFit:
    """A logistic p, from the pseudo-likelihood or else calibrated to the reference's totals."""

    samples: Samples
    p: Floats
    calibrated: bool

    def of_weighting(self, rows: Rows, values: Floats) -> Linearised:
        equations, inverse = self._solved
        b = equations.x.totals(True, rows, self._odds[rows] * values) @ inverse
        return Linearised(np.zeros(len(b)), corrections={equations: b})

    @cached_property
    def _odds(self) -> Floats:
        return self.samples.weights_b * (1 / self.p[self.samples.n_a :] - 1)

    @cached_property
    def _solved(self) -> tuple[Equations, Floats]:
        samples, (p_a, p_b) = self.samples, np.split(self.p, [self.samples.n_a])
        x = Covariates(samples, samples.selection_x.values)
        if self.calibrated:
            equations = Equations(x, np.ones(samples.n_a), -samples.weights_b / p_b)
            return equations, _inverse(x.basis.gram(x.b, self._odds))
        hessian = x.basis.gram(x.a, samples.weights_a * p_a * (1 - p_a))
        return Equations(x, p_a, -samples.weights_b), _inverse(hessian)


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """An m from maximum likelihood."""

    x: Covariates
    outcome: Outcome
    m: Floats
    linear: bool

    def of_predicting(self, a: Rows, on_a: Floats, b: Rows, on_b: Floats) -> Linearised:
        (slope_a, slope_b), (equations, inverse) = self._slopes, self._solved
        totals = self.x.totals(False, a, on_a * slope_a[a]) + self.x.totals(
            True, b, on_b * slope_b[b]
        )
        return Linearised(np.zeros(1), corrections={equations: totals @ inverse})

    @cached_property
    def _slopes(self) -> list[Floats]:
        family, m = "gaussian" if self.linear else self.outcome.family, self.m
        slope = {"binomial": m * (1 - m), "poisson": m}.get(family, np.ones(len(m)))
        return np.split(slope, [self.x.samples.n_a])

    @cached_property
    def _solved(self) -> tuple[Equations, Floats]:
        x, base = self.x, self.x.samples.weights_b
        residuals = base * (self.outcome.y - self.m[x.samples.n_a :])
        return Equations(x, 0.0, residuals), _inverse(x.basis.gram(x.b, base * self._slopes[1]))


class JointFit:
    """Kim-Haziza. For the whole population the additions vanish; for a part of it they do not."""

    def __init__(self, x: Covariates, outcome: Outcome, fit: OutcomeFit) -> None:
        samples, m = x.samples, fit.m[0, 0]
        logistic, expanded = outcome.family == "binomial", x.basis.expand(samples.outcome_x.values)
        at = JointEquations(
            expanded, samples.weights_a, outcome.y, m, fit.p, logistic, samples.base_weights
        )
        self._x, self._odds, self._jacobian = x, at.odds, at.jacobian()
        self._slope_a, self._slope_b = np.split(at.slope, [samples.n_a])
        weights_b = at.signed_weights[samples.n_a :]
        self._residual = Equations(x, 0.0, -at.odds * (outcome.y - m[samples.n_a :]))
        self._balance = Equations(x, self._slope_a, -weights_b * self._slope_b)

    def of_weighting(self, rows: Rows, values: Floats) -> Linearised:
        totals = self._x.totals(True, rows, -self._odds[rows] * values)[0]
        return self._through(np.append(totals, np.zeros(len(totals))))

    def of_predicting(self, a: Rows, on_a: Floats, b: Rows, on_b: Floats) -> Linearised:
        totals = self._x.totals(False, a, on_a * self._slope_a[a])[0]
        totals += self._x.totals(True, b, on_b * self._slope_b[b])[0]
        return self._through(np.append(np.zeros(len(totals)), totals))

    def _through(self, gradient: Floats) -> Linearised:
        first, second = np.split(solve(self._jacobian, gradient)[None], 2, axis=1)
        return Linearised(np.zeros(1), corrections={self._residual: first, self._balance: second})
