"""What fitting parametric models on the whole sample adds to an estimate's z and u columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import Basis, solve
from pysurvdml._crossfit.kim_haziza import JointEquations
from pysurvdml._samples.outcomes import Outcome
from pysurvdml._samples.samples import Samples

Columns = tuple[Floats | float, Floats | float]  # Additions to z and u, on the rows in use.


@dataclass(frozen=True)
class SeparateFits:
    """Pseudo-likelihood for p, and maximum likelihood for m."""

    samples: Samples
    outcome: Outcome
    m: Floats
    p: Floats

    def of_weighting(self, values: Floats) -> Columns:
        """For sum_B values / p, through p's coefficients."""
        x, n_a = self.samples.selection_x.values, self.samples.n_a
        basis, hessian = self._selection
        b = solve(hessian, basis.totals(x[n_a:], self._odds_against * values))
        return self.p[:n_a] * basis.combine(x[:n_a], b), basis.combine(x[n_a:], -b)

    def of_predicting(self, multipliers: Floats) -> Columns:
        """For sum(multipliers * m) over both samples, through m's coefficients."""
        x, n_a = self.samples.outcome_x.values, self.samples.n_a
        basis, hessian, slope = self._outcome
        b = solve(hessian, basis.totals(x, multipliers * slope))
        return 0.0, basis.combine(x[n_a:], b) * (self.outcome.y - self.m[n_a:])

    @cached_property
    def _odds_against(self) -> Floats:
        return 1 / self.p[self.samples.n_a :] - 1

    @cached_property
    def _selection(self) -> tuple[Basis, Floats]:
        x_a, p_a = self.samples.selection_x.values[: self.samples.n_a], self.p[: self.samples.n_a]
        basis = Basis.of(x_a)
        return basis, basis.gram(x_a, self.samples.weights * p_a * (1 - p_a))

    @cached_property
    def _outcome(self) -> tuple[Basis, Floats, Floats]:
        x, n_a = self.samples.outcome_x.values, self.samples.n_a
        slope = self.m * (1 - self.m) if self.outcome.binomial else np.ones(len(self.m))
        basis = Basis.of(x[:n_a])
        return basis, basis.gram(x[n_a:], slope[n_a:]), slope


class JointFit:
    """Kim-Haziza. For the whole population the additions vanish; for a part of it they do not."""

    def __init__(self, samples: Samples, outcome: Outcome, m: Floats, p: Floats) -> None:
        x = Basis.of(samples.outcome_x.values).expand(samples.outcome_x.values)
        self._equations = JointEquations(x, samples.weights, outcome.y, m, p, outcome.binomial)
        self._jacobian = self._equations.jacobian()
        self._n_a = samples.n_a

    def of_weighting(self, values: Floats) -> Columns:
        x, p = self._equations.x[self._n_a :], self._equations.p[self._n_a :]
        return self._through(np.append(((1 - 1 / p) * values) @ x, np.zeros(x.shape[1])))

    def of_predicting(self, multipliers: Floats) -> Columns:
        x, slope = self._equations.x, self._equations.slope
        return self._through(np.append(np.zeros(x.shape[1]), (multipliers * slope) @ x))

    def _through(self, gradient: Floats) -> Columns:
        at, n_a = self._equations, self._n_a
        first, second = np.split(solve(self._jacobian, gradient), 2)
        balance = (at.x @ second) * at.slope
        residuals = (1 / at.p[n_a:] - 1) * (at.y - at.m[n_a:])
        return balance[:n_a], -(at.x[n_a:] @ first) * residuals - balance[n_a:] / at.p[n_a:]
