"""The population's regression coefficients, from debiased estimating equations.

With regressors v and inverse link h, the coefficients make the population's total of
psi = v (y - h(v'beta)) zero. That total is estimated as any other is:

    sum_A w E(psi | x) + sum_B (psi - E(psi | x)) / p = 0.

Where the reference has the regressors, E(psi | x) is v (m - h). Otherwise it is learnt from psi at
a first estimate, weighted by 1/p (localised debiased machine learning: Kallus, Mao and Uehara,
JMLR 2024). The variance is the sandwich.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logit

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.coded import Matrix
from pysurvdml._base.linear import Basis
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, listing
from pysurvdml._base.wording import estimator
from pysurvdml._crossfit.responses import Response, is_too_thin
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit
from pysurvdml._estimators.estimate import Estimate, OwnFit
from pysurvdml._estimators.identification import Identification, effective_answers, identify
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.score_equations import Solution, fit, solve
from pysurvdml._estimators.weighted_samples import WeightedSample, weighted_samples, with_difference
from pysurvdml._preparation.aliasing import Aliasing
from pysurvdml._preparation.outcomes import Family
from pysurvdml._preparation.regressors import Regressors
from pysurvdml._preparation.samples import Samples

_FEW_ANSWERS = 10
_LEAST_MEAN = 1e-4  # As a share of the mean answer. It keeps the link of m finite.


@dataclass(frozen=True)
class Regression:
    """The estimand of `regress`."""

    family: Family
    outcome_family: Family  # That of m, since not every learner has a log link.
    needs_weights: bool  # Whether psi itself is learnt.
    models_have_terms: bool  # Whether both nuisance models have each domain's regressors.
    _decided: dict[tuple[Samples, int, int], Identification] = field(
        default_factory=dict, compare=False, repr=False
    )
    _coordinates: dict[tuple[Samples, int], tuple[Floats, Floats]] = field(
        default_factory=dict, compare=False, repr=False
    )

    def terms(self, samples: Samples, index: int) -> tuple[str, ...]:
        return _regressors(samples).names

    def responses(self, samples: Samples, index: int, inverse_p: Floats | None) -> list[Response]:
        outcome = samples.outcomes[index]
        if inverse_p is None or not self.needs_weights:
            return [Response(str(index), outcome.name, outcome.y, self.outcome_family)]
        standardising = self._standardising(samples, index)[0]
        v = np.nan_to_num(_panel_regressors(samples))
        psi = standardising @ v * self._first_residuals(samples, index, inverse_p)
        return [
            Response(f"{index}-b{position}", outcome.name, y, "gaussian", term=term)
            for position, (term, y) in enumerate(zip(_regressors(samples).names, psi, strict=True))
        ]

    def debiased(self, domain: DomainFit, remarks: Remarks | None = None) -> Estimate:
        identification, v = self._reduced(domain)
        columns_a = None if self.needs_weights else domain.rows.on_design(v.a)
        own_fit = OwnFit(v.b, identification.aliasing.kept, columns_a)
        return Estimate(self._coefficients(domain, identification, v, remarks), own_fit=own_fit)

    def _coefficients(
        self,
        domain: DomainFit,
        identification: Identification,
        v: BothSamples,
        remarks: Remarks | None,
    ) -> Linearised:
        weights = domain.among_members(domain.inverse_p) / domain.size.value[0]
        if (first := fit(self.family, v.b, domain.y[0], weights)) is None:
            return identification.reported(None)
        if self.needs_weights:
            solved = self._with_learnt_psi(domain, v, weights, identification.aliasing.kept, first)
        else:
            solved = self._with_outcome_model(domain, v, weights, first)
        if solved.is_one_step and remarks is not None:
            remarks.note_about(
                _place(domain),
                f"For {{}}, the data are so thin that the equations of {estimator('dr2')} have no "
                "root. Its coefficients are one Newton step from the weighted ones.",
                topic=Topic.MODELS,
            )
        return identification.reported(solved.coefficients)

    def estimates(self, domain: DomainFit, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        identification, v = self._reduced(domain)
        found = {"dr2": self.debiased(domain, remarks)}
        for name, sample in weighted_samples(domain):
            solved: Linearised | None
            if sample.in_reference:
                solved = self._of_reference(sample, domain.rows.on_design(v.a))
            else:
                solved = self._weighted(sample, v.b)
            estimate = sample.estimate(identification.reported(solved))
            found[name] = replace(estimate, own_fit=found["dr2"].own_fit)
        _explain_empty(domain, identification, found["dr2"].linearised.value, remarks)
        _warn_of_few_answers(domain, identification, domain.of_members(v.b), remarks)
        return with_difference(found)

    def _identification(self, samples: Samples, index: int, domain: int) -> Identification:
        """Decided once for an outcome and a domain, for all the estimators and repeats."""
        if (key := (samples, index, domain)) not in self._decided:
            rows = _respondents(samples, index, domain)
            v, y = _panel_regressors(samples)[:, rows], samples.outcomes[index].y[rows]
            self._decided[key] = identify(self.family, v, y, _regressors(samples).redundant)
        return self._decided[key]

    def _standardising(self, samples: Samples, index: int) -> tuple[Floats, Floats]:
        """The matrices that take the regressors to orthonormal ones among respondents, and back.

        psi is learnt in these coordinates, which do not depend on a regressor's origin or units.
        In the raw ones a slope can be a small difference of two large equations, and the learner's
        errors in the two would not cancel.
        """
        if (samples, index) not in self._coordinates:
            v = _panel_regressors(samples)[:, samples.outcomes[index].answered]
            self._coordinates[samples, index] = Aliasing.of(v / np.sqrt(v.shape[1])).standardising()
        return self._coordinates[samples, index]

    def _reduced(self, domain: DomainFit) -> tuple[Identification, BothSamples]:
        identification = self._identification(domain.samples, domain.outcome_index, domain.index)
        v = domain.within(_regressors(domain.samples).values.T)
        both = identification.reduced(np.nan_to_num(np.hstack([v.a, v.b])))
        return identification, BothSamples(*np.split(both, [v.a.shape[1]], axis=1))

    def _first_residuals(self, samples: Samples, index: int, inverse_p: Floats) -> Floats:
        """y - h, from each domain's weighted fit. It is NaN for those who give no answer."""
        outcome = samples.outcomes[index]
        residuals = np.where(outcome.answered, 0.0, np.nan)
        for domain in np.unique(samples.domain_b[outcome.answered]).tolist():
            rows = _respondents(samples, index, domain)
            v = _panel_regressors(samples)[:, rows]
            v, y = self._identification(samples, index, domain).reduced(v), outcome.y[rows]
            if first := fit(self.family, v, y, inverse_p[rows] / inverse_p[rows].sum()):
                residuals[rows] = np.where(v.any(axis=0), y - first.mean(v), 0)
        return residuals

    def _with_learnt_psi(
        self, domain: DomainFit, v: BothSamples, weights: Floats, kept: Mask, first: Solution
    ) -> "_Solved":
        back = self._standardising(domain.samples, domain.outcome_index)[1][kept]
        expected = BothSamples(back @ domain.m.a, back @ domain.m.b)

        def equations(at: Solution) -> Linearised:
            return domain.doubly_robust(_psi(domain, v, at), expected)

        moments = domain.doubly_robust(v.b * domain.y, expected).value
        if solution := solve(self.family, v.b, weights, moments):
            return _Solved(solution.linearised(equations(solution)))
        return _one_step(first, equations(first))

    def _with_outcome_model(
        self, domain: DomainFit, v: BothSamples, weights: Floats, first: Solution
    ) -> "_Solved":
        """Where m may lack a term of this domain's regression, it is targeted to gain it.

        Without that, the coefficient would be drawn towards zero, which is its value in m.
        """
        thin = is_too_thin(domain.samples, domain.fit.responses[0], domain.method)
        is_mean = _regressors(domain.samples).values.shape[1] == 1 and np.ptp(v.b) == 0
        suffices = self.models_have_terms and (is_mean or not thin)
        if suffices and (solution := self._solve_for(domain, v, domain.m)):
            return _Solved(solution.linearised(_equations(domain, v, domain.m, solution)))
        return self._with_targeting(domain, v, weights, first)

    def _with_targeting(
        self, domain: DomainFit, v: BothSamples, weights: Floats, first: Solution
    ) -> "_Solved":
        """Add v'gamma to the link of m, so that the weighted residuals are orthogonal to v."""
        offset = BothSamples(*(self._link(m[0], domain) for m in (domain.m.a, domain.m.b)))
        if (step := fit(self.family, v.b, domain.y[0], weights, offset.b)) is None:
            return _one_step(first, _equations(domain, v, domain.m, first))
        m = BothSamples(step.mean(v.a, offset.a)[None], step.mean(v.b, offset.b)[None])
        if (solution := self._solve_for(domain, v, m)) is None:
            return _one_step(first, _equations(domain, v, m, first))
        # gamma errs by J_B^-1 times the weighted residuals, and the equations by J_A times that.
        # J is the mean of v v' h', in the weighted panel (B) and in the population (A). The
        # equations hold the residuals once already, which is right only if J_A equals J_B.
        both = np.hstack([v.a, v.b])
        slopes = _population_shares(domain) * step.slope(both, np.append(offset.a, offset.b))
        excess = (both * slopes) @ both.T @ step.inverse_hessian - np.eye(len(both))
        residuals = domain.sum_b(domain.among_members(v.b * (domain.y - m.b))) / domain.size
        correction = residuals.by_delta_method(np.zeros(len(both)), excess)
        return _Solved(solution.linearised(_equations(domain, v, m, solution) + correction))

    def _solve_for(self, domain: DomainFit, v: BothSamples, m: BothSamples) -> Solution | None:
        moments = domain.doubly_robust(v.b * domain.y, v * m).value
        return solve(self.family, np.hstack([v.a, v.b]), _population_shares(domain), moments)

    def _link(self, m: Floats, domain: DomainFit) -> Floats:
        if self.family == "gaussian":
            return m
        least = _LEAST_MEAN * (float(domain.of_members(domain.y).mean()) or 1.0)
        if self.family == "poisson":
            return np.log(np.maximum(m, least))
        return np.asarray(logit(np.clip(m, least, 1 - least)))

    def _weighted(self, sample: WeightedSample, v: Floats) -> Linearised | None:
        if (solution := fit(self.family, v, sample.y, sample.weights)) is None:
            return None
        psi = np.where(sample.weights > 0, v * (sample.y - solution.mean(v)), 0)
        return solution.linearised(sample.mean(psi))

    def _of_reference(self, sample: WeightedSample, v: Floats) -> Linearised:
        """The reference's own answers may identify fewer coefficients still."""
        rows = sample.weights > 0
        own = identify(self.family, v[:, rows], sample.y[rows], np.zeros(len(v), dtype=bool))
        return own.reported(self._weighted(sample, own.reduced(v)))


def models_have_terms(samples: Samples) -> bool:
    """Whether the columns of both nuisance models span each regressor within each domain."""
    v = np.nan_to_num(_panel_regressors(samples))
    if len(samples.domains.subgroup_labels) > 1:
        # The outcome model gives a subgroup an intercept of its own, and nothing more.
        return len(v) == 1 and bool(np.ptp(v) == 0)
    aliasing = Aliasing.of(v)
    v, domains = aliasing.rotation.T @ v[aliasing.kept], samples.reference_domain_b

    def spans(x: Matrix) -> bool:
        basis = Basis.of(x)
        inverse, explained = np.linalg.pinv(basis.gram(x), rcond=1e-12, hermitian=True), 0.0
        for domain in np.unique(domains):
            products = basis.totals(x[domains == domain], v[:, domains == domain])
            explained += float(np.sum(products @ inverse * products))
        return bool(len(v) - explained < 1e-6)  # Each row of v has a sum of squares of 1.

    matrices = {id(x): x.values for x in (samples.outcome_x, samples.selection_x)}
    return all(spans(x[samples.n_a :]) for x in matrices.values())


@dataclass(frozen=True)
class _Solved:
    coefficients: Linearised
    is_one_step: bool = False


def _one_step(first: Solution, equations: Linearised) -> _Solved:
    """One Newton step from the weighted fit, which agrees with the root to first order."""
    value = first.coefficients + first.inverse_hessian @ equations.value
    return _Solved(equations.by_delta_method(value, first.inverse_hessian), is_one_step=True)


def _psi(domain: DomainFit, v: BothSamples, at: Solution) -> Floats:
    return domain.among_members(v.b * (domain.y - at.mean(v.b)))


def _equations(domain: DomainFit, v: BothSamples, m: BothSamples, at: Solution) -> Linearised:
    """The debiased mean of psi, where the reference has the regressors."""
    expected = v * BothSamples(m.a - at.mean(v.a), m.b - at.mean(v.b))
    return domain.doubly_robust(_psi(domain, v, at), expected)


def _population_shares(domain: DomainFit) -> Floats:
    """What each row of both samples adds to the domain's estimated size, as a share of it."""
    if (membership := domain.membership) is None:
        counts = np.append(domain.weights_a, np.zeros(len(domain.inverse_p)))
    else:
        members = domain.among_members(np.ones(len(domain.inverse_p)))
        counts = np.append(
            domain.weights_a * membership.a, domain.inverse_p * (members - membership.b)
        )
    return np.asarray(counts / counts.sum())


def _regressors(samples: Samples) -> Regressors:
    assert samples.regressors is not None
    return samples.regressors


def _panel_regressors(samples: Samples) -> Floats:
    """v, with a row for each regressor and a column for each nonprobability row in use."""
    return _regressors(samples).values[samples.n_a :].T


def _respondents(samples: Samples, index: int, domain: int) -> Mask:
    return np.asarray(samples.outcomes[index].answered & (samples.domain_b == domain))


def _place(domain: DomainFit) -> str:
    labels, name = domain.samples.domains.labels, domain.outcome.name
    return f"{name} in {labels[domain.index]}" if len(labels) > 1 else name


def _explain_empty(
    domain: DomainFit, identification: Identification, values: Floats, remarks: Remarks
) -> None:
    names, place = np.array(_regressors(domain.samples).names), _place(domain)
    if identification.dropped.any():
        remarks.note_about(
            place,
            f"For {{}}, earlier regressors determine {listing(names[identification.dropped], 12)}, "
            "which is left empty.",
            topic=Topic.MODELS,
        )
    if identification.inestimable.any():
        inestimable = listing(names[identification.inestimable], 12)
        remarks.note_about(
            place,
            f"For {{}}, the answers do not identify {inestimable}, which is left empty. A level "
            "or a combination of levels, perhaps the baseline, has no respondent there, or a "
            "regressor does not vary.",
            advice="Merge levels, or choose a baseline that every domain has, by relevel().",
            topic=Topic.MODELS,
        )
    if (infinite := np.isnan(values) & ~identification.dropped & ~identification.inestimable).any():
        remarks.warn(
            f"For {place}, there is no finite solution for {listing(names[infinite], 12)}, which "
            "is left empty. The regressors separate the answers, as a level without events does.",
            "Merge rare levels, or remove a regressor.",
            topic=Topic.MODELS,
        )


def _warn_of_few_answers(
    domain: DomainFit, identification: Identification, v: Floats, remarks: Remarks
) -> None:
    """A fit passes close to the few who have a rare level, so their residuals are too small."""
    few = np.zeros(len(identification.identified), dtype=bool)
    few[identification.aliasing.kept] = effective_answers(v) < _FEW_ANSWERS
    if (few := few & identification.identified).any():
        names = np.array(_regressors(domain.samples).names)[few]
        remarks.warn(
            f"For {_place(domain)}, the standard error of {listing(names, 12)} rests on about "
            f"{_FEW_ANSWERS} answers or fewer in the {NONPROB}, so it may be much too small.",
            "Merge rare levels, or transform a regressor that has a few extreme values.",
            topic=Topic.PRECISION,
        )
