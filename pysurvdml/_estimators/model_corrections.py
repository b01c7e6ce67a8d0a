"""What estimating a parametric model on the whole sample adds to the influence values.

A model's coefficients solve estimating equations: a sum over the rows of x times a number of each
row's own. An estimate that depends on them gains b'x times that number in each row's influence
value, where b is the estimate's gradient in the coefficients times the equations' inverse Jacobian.

For a logistic p from the pseudo-likelihood, and the total sum_B v / p, this is

    b = (sum_A w p (1 - p) x x')^-1 sum_B (1/p - 1) v x,    z gains p b'x,    u loses b'x

(Chen, Li and Wu, JASA 2020). It keeps the variance of `dr2` valid when m is wrong. For a calibrated
p, the matrix is sum_B (1/p - 1) x x', z gains b'x, and u loses b'x / p. Cross-fitted models need no
correction, because the paper's estimators are insensitive to them to first order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.coded import Matrix
from pysurvdml._base.linear import Basis, solve, symmetric_inverse
from pysurvdml._crossfit.kim_haziza import JointEquations
from pysurvdml._crossfit.nuisance import OutcomeFit
from pysurvdml._estimators.linearisation import Influence, Linearised, is_zero
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.samples import Samples

Rows = Ints | slice
_REFERENCE, _PANEL = False, True  # Values of `in_panel`.
_SPARSE_SHARE, _MANY_DOMAINS = 0.15, 15


class Covariates:
    """A model matrix with an intercept, centred and scaled, without a copy of it."""

    def __init__(self, samples: Samples, x: Matrix) -> None:
        self.samples, self.basis = samples, Basis.of(x[: max(samples.n_a, 1000)])
        self.a, self.b = x[: samples.n_a], x[samples.n_a :]
        # With many domains most columns are their indicators. Held densely, each domain's
        # correction would pass over all of them, at a cost in the square of their number.
        many = len(samples.domains.labels) > _MANY_DOMAINS and self.basis.is_near_zero
        is_sparse = (
            many and isinstance(x, np.ndarray) and np.count_nonzero(x) < _SPARSE_SHARE * x.size
        )
        self._a, self._b = (
            sparse.csr_array(part) if is_sparse else part for part in (self.a, self.b)
        )

    def totals(self, in_panel: bool, rows: Rows, weights: Floats) -> Floats:
        """sum(weights * basis) over some rows of one sample, for each row of `weights`."""
        x = self._b if in_panel else self._a
        return self.basis.totals(x if isinstance(rows, slice) else x[rows], weights)

    def combined(self, in_panel: bool, coefficients: Floats) -> Floats:
        """basis @ coefficients on one sample, for each row of `coefficients`."""
        return self.basis.combine(self._b if in_panel else self._a, coefficients)


@dataclass(frozen=True, eq=False)
class EstimatingEquations:
    """The terms of a model's estimating equations: each row's x, times a number of its own."""

    x: Covariates
    on_a: Influence
    on_b: Floats

    def reference_influence(self, coefficients: Floats) -> Influence:
        if is_zero(self.on_a):
            return 0.0
        samples = self.x.samples
        used = self.x.combined(_REFERENCE, coefficients) * (self.on_a * samples.scale.factor)
        if samples.n_a == len(samples.layout.weights):
            return used
        z = np.zeros((len(coefficients), len(samples.layout.weights)))
        z[:, samples.rows_a] = used
        return z

    def panel_influence(self, coefficients: Floats) -> Influence:
        u = self.x.combined(_PANEL, coefficients)
        u *= self.on_b
        return u


class SelectionCorrection(Protocol):
    def for_weighted_sum(self, rows: Rows, values: Floats) -> Linearised:
        """What p's coefficients add to sum_B values / p, over these rows."""


class OutcomeCorrection(Protocol):
    def for_sum_of_m(self, a: Rows, on_a: Floats, b: Rows, on_b: Floats) -> Linearised:
        """What m's coefficients add to the sum of m times these multipliers, in both samples."""


@dataclass(frozen=True, eq=False)
class SelectionModel:
    """A logistic p, from the pseudo-likelihood or else calibrated to the reference's totals."""

    samples: Samples
    p: Floats
    calibrated: bool

    def for_weighted_sum(self, rows: Rows, values: Floats) -> Linearised:
        equations, inverse = self._solved
        b = equations.x.totals(_PANEL, rows, self._odds[rows] * values) @ inverse
        return Linearised(np.zeros(len(b)), corrections={equations: b})

    @cached_property
    def _odds(self) -> Floats:
        return self.samples.weights_b * (1 / self.p[self.samples.n_a :] - 1)

    @cached_property
    def _solved(self) -> tuple[EstimatingEquations, Floats]:
        samples, (p_a, p_b) = self.samples, np.split(self.p, [self.samples.n_a])
        x = Covariates(samples, samples.selection_x.values)
        if self.calibrated:
            equations = EstimatingEquations(x, np.ones(samples.n_a), -samples.weights_b / p_b)
            return equations, symmetric_inverse(x.basis.gram(x.b, self._odds))
        hessian = x.basis.gram(x.a, samples.weights_a * p_a * (1 - p_a))
        return EstimatingEquations(x, p_a, -samples.weights_b), symmetric_inverse(hessian)


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """An m from maximum likelihood. Its equations are sum_B x (y - m) = 0."""

    x: Covariates
    outcome: Outcome
    m: Floats
    linear: bool

    def for_sum_of_m(self, a: Rows, on_a: Floats, b: Rows, on_b: Floats) -> Linearised:
        (slope_a, slope_b), (equations, inverse) = self._slopes, self._solved
        totals = self.x.totals(_REFERENCE, a, on_a * slope_a[a]) + self.x.totals(
            _PANEL, b, on_b * slope_b[b]
        )
        return Linearised(np.zeros(1), corrections={equations: totals @ inverse})

    @cached_property
    def _slopes(self) -> list[Floats]:
        family, m = "gaussian" if self.linear else self.outcome.family, self.m
        slope = {"binomial": m * (1 - m), "poisson": m}.get(family, np.ones(len(m)))
        return np.split(slope, [self.x.samples.n_a])

    @cached_property
    def _solved(self) -> tuple[EstimatingEquations, Floats]:
        x, base = self.x, self.x.samples.weights_b
        residuals = base * (self.outcome.y - self.m[x.samples.n_a :])
        return EstimatingEquations(x, 0.0, residuals), symmetric_inverse(
            x.basis.gram(x.b, base * self._slopes[1])
        )


class JointFit:
    """Kim and Haziza's m and p, whose two sets of equations are solved together.

    They make the corrections of `dr2` vanish for the whole population, but not for a part of it.
    """

    def __init__(self, x: Covariates, outcome: Outcome, fit: OutcomeFit) -> None:
        samples, m = x.samples, fit.m[0, 0]
        logistic, expanded = outcome.family == "binomial", x.basis.expand(samples.outcome_x.values)
        at = JointEquations(
            expanded, samples.weights_a, outcome.y, m, fit.p, logistic, samples.base_weights
        )
        self._x, self._odds, self._jacobian = x, at.odds, at.jacobian()
        self._slope_a, self._slope_b = np.split(at.slope, [samples.n_a])
        weights_b = at.signed_weights[samples.n_a :]
        self._residual = EstimatingEquations(x, 0.0, -at.odds * (outcome.y - m[samples.n_a :]))
        self._balance = EstimatingEquations(x, self._slope_a, -weights_b * self._slope_b)

    def for_weighted_sum(self, rows: Rows, values: Floats) -> Linearised:
        totals = self._x.totals(_PANEL, rows, -self._odds[rows] * values)[0]
        return self._correction(np.append(totals, np.zeros(len(totals))))

    def for_sum_of_m(self, a: Rows, on_a: Floats, b: Rows, on_b: Floats) -> Linearised:
        totals = self._x.totals(_REFERENCE, a, on_a * self._slope_a[a])[0]
        totals += self._x.totals(_PANEL, b, on_b * self._slope_b[b])[0]
        return self._correction(np.append(np.zeros(len(totals)), totals))

    def _correction(self, gradient: Floats) -> Linearised:
        first, second = np.split(solve(self._jacobian, gradient)[None], 2, axis=1)
        return Linearised(np.zeros(1), corrections={self._residual: first, self._balance: second})
