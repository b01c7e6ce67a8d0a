"""The population's regression coefficients, from debiased estimating equations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pysurvdml._base import newton
from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._crossfit.responses import Response
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.weighted_samples import WeightedSample, weighted_samples, with_difference
from pysurvdml._preparation.outcomes import Family
from pysurvdml._preparation.regressors import Regressors
from pysurvdml._preparation.samples import Samples
from pysurvdml.learners._glm import _independent_columns, _triangle

_CUMULANTS: dict[Family, newton.Cumulant] = {
    "gaussian": lambda linearised: (
        linearised * linearised / 2,
        linearised,
        np.ones(len(linearised)),
    ),
    "binomial": newton.logistic,
    "poisson": newton.exponential,
}


@dataclass(frozen=True)
class Regression:
    """The estimand of `regress`. The coefficients make the mean of psi = v (y - h(v'beta)) zero.

    Where the reference has the regressors v, E(psi | x) is v (m - h). Otherwise it is learnt, at
    a first estimate of the coefficients.
    """

    family: Family
    outcome_family: Family  # Of m: not every learner has a log link.
    needs_weights: bool  # Whether psi itself is learnt.

    def terms(self, samples: Samples, index: int) -> tuple[str, ...]:
        return _regressors(samples).names

    def responses(self, samples: Samples, index: int, inverse_p: Floats | None) -> list[Response]:
        outcome = samples.outcomes[index]
        if inverse_p is None or not self.needs_weights:
            return [Response(str(index), outcome.name, outcome.y, self.outcome_family)]
        regressors = _regressors(samples)
        psi = np.full((len(regressors.names), samples.n_b), np.nan)
        domain = np.where(outcome.answered, samples.domain_b, -1)
        for code in np.unique(domain[domain >= 0]):
            rows = np.flatnonzero(domain == code)
            v, y = regressors.values[samples.n_a :][rows].T, outcome.y[rows]
            weights = inverse_p[rows] / inverse_p[rows].sum()
            first = _solve(self.family, v, weights, v @ (weights * y))
            psi[:, rows] = v * (y - first.mean(v))
        return [
            Response(f"{index}-b{position}", outcome.name, y, "gaussian", term=term)
            for position, (term, y) in enumerate(zip(regressors.names, psi, strict=True))
        ]

    def debiased(self, domain: DomainFit, remarks: Remarks | None = None) -> Linearised:
        v = domain.within(np.nan_to_num(_regressors(domain.samples).values.T))
        solution, equations = (self._learnt if self.needs_weights else self._shared)(domain, v)
        _remark(domain, solution, remarks or Remarks())
        return solution.linearised(equations)

    def estimates(self, domain: DomainFit, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        v = domain.within(np.nan_to_num(_regressors(domain.samples).values.T))
        found = {"dr2": Estimate(self.debiased(domain, remarks))}
        for name, source in weighted_samples(domain):
            own = domain.rows.on_design(v.a) if source.in_reference else v.b
            found[name] = source.estimate(self._weighted(source, own))
        return with_difference(found)

    def _shared(self, domain: DomainFit, v: BothSamples) -> tuple["_Solution", Linearised]:
        """Rows of both samples carry the fitted mean h, each by its weight in the cell's size."""
        membership = domain.membership or BothSamples(
            np.ones((1, len(domain.weights_a))), np.ones((1, len(domain.y[0])))
        )
        members = domain.among_members(np.ones(len(domain.inverse_p)))
        weights = np.append(
            domain.weights_a * membership.a, domain.inverse_p * (members - membership.b)
        )
        moments = domain.doubly_robust(v.b * domain.y, v * domain.m).value
        solution = _solve(self.family, np.hstack([v.a, v.b]), weights / weights.sum(), moments)
        fitted = BothSamples(solution.mean(v.a), solution.mean(v.b))
        expected = v * BothSamples(domain.m.a - fitted.a, domain.m.b - fitted.b)
        return solution, domain.doubly_robust(
            domain.among_members(v.b * (domain.y - fitted.b)), expected
        )

    def _learnt(self, domain: DomainFit, v: BothSamples) -> tuple["_Solution", Linearised]:
        weights = domain.among_members(domain.inverse_p) / domain.size.value[0]
        solution = _solve(
            self.family, v.b, weights, domain.doubly_robust(v.b * domain.y, domain.m).value
        )
        psi = domain.among_members(v.b * (domain.y - solution.mean(v.b)))
        return solution, domain.doubly_robust(psi, domain.m)

    def _weighted(self, source: WeightedSample, v: Floats) -> Linearised:
        solution = _solve(self.family, v, source.weights, v @ (source.weights * source.y))
        psi = np.where(source.weights > 0, v * (source.y - solution.mean(v)), 0)
        return solution.linearised(source.mean(psi))


def _regressors(samples: Samples) -> Regressors:
    assert samples.regressors is not None
    return samples.regressors


@dataclass(frozen=True)
class _Solution:
    coefficients: Floats  # Zero for a regressor that the earlier ones determine.
    inverse_hessian: Floats
    aliased: Mask
    exists: bool
    link: Callable[[Floats], tuple[Floats, Floats, Floats]]

    def mean(self, v: Floats) -> Floats:
        return self.link(self.coefficients @ v)[1]

    def linearised(self, equations: Linearised) -> Linearised:
        """The sandwich. A coefficient that is aliased, or has no finite value, is NaN."""
        value = np.where(self.aliased | (not self.exists), np.nan, self.coefficients)
        return equations.by_delta_method(value, self.inverse_hessian)


def _solve(family: Family, v: Floats, weights: Floats, moments: Floats) -> _Solution:
    """Solve sum(weights v h(v'beta)) = moments. v has a row for each regressor."""
    used = np.flatnonzero(weights)
    v, weights, cumulant = v[:, used], weights[used], _CUMULANTS[family]
    rotation = _orthonormalising(v * np.sqrt(np.abs(weights)))
    basis, moments = rotation.T @ v, rotation.T @ moments
    # Dividing the equations by their size gives counts of any size the same tolerance.
    unit = 1.0 if family == "binomial" else float(np.abs(moments).max(initial=0)) or 1.0

    def local(theta: Floats) -> newton.Local:
        value, mean, variance = cumulant(theta @ basis)
        hessian = (basis * (weights * variance)) @ basis.T
        loss, negative_gradient = (
            weights @ value - moments @ theta,
            moments - basis @ (weights * mean),
        )
        return float(loss / unit), negative_gradient / unit, hessian / unit

    theta: Floats = np.zeros(len(moments))
    if not len(theta):
        settled = False
    elif family == "gaussian":
        _, negative_gradient, hessian = local(theta)
        theta, settled = np.linalg.lstsq(hessian, negative_gradient, rcond=None)[0], True
    else:
        theta += (family == "poisson") * np.log(unit) * (basis @ np.abs(weights))
        theta, settled = newton.minimise(local, theta, lambda step, _: np.abs(step).max() < 1e-9)
    hessian = local(theta)[2] * unit
    # On the way to a solution at infinity, the curvature in that direction vanishes.
    curvatures = np.linalg.eigvalsh(hessian) if settled else np.zeros(1)
    exists = bool(curvatures[0] > 1e-9 * (unit if family == "poisson" else 1))
    inverse = rotation @ np.linalg.pinv(hessian) @ rotation.T if exists else np.zeros((len(v),) * 2)
    coefficients = rotation @ theta if exists else np.zeros(len(v))
    return _Solution(coefficients, inverse, np.asarray(~rotation.any(axis=1)), exists, cumulant)


def _orthonormalising(v: Floats) -> Floats:
    """The combinations of v's rows that are orthonormal. As in R, later rows give way."""
    triangle = _triangle(v.T)
    lengths = np.linalg.norm(triangle, axis=0)
    kept = _independent_columns(triangle / np.where(lengths > 0, lengths, 1))
    rotation = np.zeros((len(v), len(kept)))
    if len(kept):
        rotation[kept] = np.linalg.inv(_triangle(triangle[:, kept]))
    return rotation


def _remark(domain: DomainFit, solution: _Solution, remarks: Remarks) -> None:
    names, domains = _regressors(domain.samples).names, domain.samples.domains.labels
    place = domain.outcome.name + f" in {domains[domain.index]}" * (len(domains) > 1)
    if not solution.exists:
        remarks.warn(
            f"For {place}, the coefficients have no finite solution, and are left empty. A "
            "regressor may separate the outcome: merge its rare levels, or remove it."
        )
    elif aliased := [name for name, gone in zip(names, solution.aliased, strict=True) if gone]:
        remarks.note_about(
            place,
            f"For {{}}, earlier regressors determine {listing(aliased)}, which is left empty.",
        )
