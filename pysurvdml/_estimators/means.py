"""Every estimator of a mean, or of a question's shares."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK, KNOWN_SIZE, TOTALS
from pysurvdml._base.linear import effective_size
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.responses import Response, outcome_response
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit
from pysurvdml._estimators.domain_rows import Estimate
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.targeting import target
from pysurvdml._preparation.samples import Samples

_FEW_EVENTS = 5  # With fewer, a sample's own variance says little of a proportion's.


class Means:
    """The estimand of `estimate`."""

    needs_weights = False

    def terms(self, samples: Samples, index: int) -> tuple[str, ...]:
        return samples.outcomes[index].levels

    def responses(self, samples: Samples, index: int, inverse_p: Floats | None) -> list[Response]:
        return [outcome_response(index, samples.outcomes[index])]

    def debiased(self, domain: DomainFit) -> Linearised:
        return domain.doubly_robust(domain.y, domain.m)

    def estimates(self, domain: DomainFit, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        """Each estimator that the data allow, by name."""
        limits = limits_without_events(domain)
        ratios = {"dr2": Estimate(self.debiased(domain), limits=limits)}
        if domain.samples.reference.has_rows:
            ratios["tmle2"] = Estimate(_targeted(domain, remarks), limits=limits)
            yield "dr2_clw", Estimate(_normalised(domain), limits=limits)
        yield (
            "ipw",
            Estimate(domain.weighted(domain.y), domain.weighting is not None, limits=limits),
        )
        if domain.samples.reference.has_rows or domain.membership is None:
            yield (
                "mass_imputation",
                Estimate(_imputed(domain), domain.predicting is not None, limits=limits),
            )
        yield "naive", Estimate(domain.unadjusted(domain.y), finite=False, limits=limits)
        if (answered := domain.reference_answers) is not None:
            y, weights = domain.reference_y, domain.rows.weights[answered]
            limits = _exact_limits(domain, y[:, answered], weights)
            ratios["hajek"] = Estimate(
                domain.of_reference(y), denominator_rows=answered, limits=limits
            )
            yield from _together(domain, ratios["dr2"], ratios["hajek"], y[:, answered], weights)
        yield from ratios.items()
        if domain.samples.population_size is not None:
            yield from _with_known_size(domain, ratios)


def _targeted(domain: DomainFit, remarks: Remarks) -> Linearised:
    targeted = target(domain)
    if targeted.pooled:
        remarks.note_about(
            domain.outcome.name,
            "For {}, a fold has no finite targeting step of its own (it has no events, or no "
            "rows), so one step serves all folds.",
        )
    return domain.doubly_robust(domain.y, targeted.m, targeted.membership)


def _normalised(domain: DomainFit) -> Linearised:
    """dr2_clw: sum_A w m / Na + sum_B (r / p) / Nb."""

    def mean(y: Floats, m: BothSamples) -> Linearised:
        residuals = y - m.b
        mean_residual = residuals @ domain.inverse_p / domain.inverse_p.sum()
        centred = domain.sum_b(residuals - mean_residual[:, None]) + domain.joint_correction
        imputed = domain.sum_a(m.a) / domain.reference_size
        return (
            imputed
            + Linearised.known(mean_residual)
            + centred / Linearised.known(domain.reference_size.value)
        )

    if domain.membership is None or domain.members is None:
        return mean(domain.y, domain.m)
    return mean(domain.y, domain.m * domain.membership) / mean(
        1.0 * domain.members[None], domain.membership
    )


def _imputed(domain: DomainFit) -> Linearised:
    """mass_imputation: sum_A w m / Na."""
    size = domain.reference_size if domain.membership is None else domain.sum_a(domain.membership.a)
    imputed = domain.sum_a((domain.m * domain.membership).a) / size
    if domain.predicting is None:
        return imputed
    return imputed + domain.through_m(1.0, 0.0) / Linearised.known(size.value)


def limits_without_events(domain: DomainFit) -> Floats | None:
    """For the estimators that rest on the nonprobability sample. A constant stays exact."""
    outcome = domain.outcome
    if not outcome.levels and outcome.reference_y is None and np.ptp(outcome.y) == 0:
        return None
    return _exact_limits(domain, domain.of_members(domain.y), domain.of_members(domain.inverse_p))


def _exact_limits(domain: DomainFit, y: Floats, weights: Floats) -> Floats | None:
    """Clopper and Pearson's limits for a proportion of 0 or 1, whose variance would be zero."""
    if not domain.outcome.proportion:
        return None
    none, every = y.max(axis=1) == 0, y.min(axis=1) == 1
    if not (none | every).any():
        return None
    far = ((1 - domain.samples.options.level) / 2) ** (1 / effective_size(weights))
    return np.where(none, [[0], [1 - far]], np.where(every, [[far], [1]], np.nan))


def _together(
    domain: DomainFit, dr2: Estimate, hajek: Estimate, reference_y: Floats, weights: Floats
) -> Iterator[tuple[str, Estimate]]:
    """The two sources' difference, and their weighted mean with the least variance."""
    gap = dr2.linearised - hajek.linearised
    if domain.samples.layout.census:
        yield from {DR2_MINUS_HAJEK: Estimate(gap), "combined": hajek}.items()
        return
    own, other, apart = domain.variances(
        [Estimate(one) for one in (dr2.linearised, hajek.linearised, gap)]
    )
    thin_a, thin_b = (
        _has_few_events(domain, y) for y in (reference_y, domain.of_members(domain.y))
    )
    # If the sources agree, the reference varies as the proportion that dr2 gives implies.
    pooled = np.clip(dr2.linearised.value, 0, 1)
    implied = pooled * (1 - pooled) / effective_size(weights)
    extra_variance = np.where(thin_a, np.maximum(implied - other.total, 0), 0)
    yield DR2_MINUS_HAJEK, Estimate(gap, extra_variance=extra_variance)
    # One weight serves all the levels of a question, so that its shares sum to 1.
    own_sum, other_sum, apart_sum = (parts.total.sum() for parts in (own, other, apart))
    if thin_a.all() or other.df_reference == 0 or not other_sum > 1e-20 * own_sum:
        yield "combined", dr2
    elif thin_b.all():
        yield "combined", hajek
    else:
        share = (
            np.clip((other_sum - own_sum + apart_sum) / (2 * apart_sum), 0, 1) if apart_sum else 0.5
        )
        blend = (
            Linearised.known(share) * dr2.linearised
            + Linearised.known(1 - share) * hajek.linearised
        )
        neither = (
            None if hajek.limits is None or dr2.limits is None else dr2.limits + 0 * hajek.limits
        )
        yield (
            "combined",
            Estimate(blend, extra_variance=(1 - share) ** 2 * extra_variance, limits=neither),
        )


def _has_few_events(domain: DomainFit, y: Floats) -> Floats:
    events = np.minimum(y.sum(axis=1), (1 - y).sum(axis=1))
    return (events < _FEW_EVENTS) & domain.outcome.proportion


def _with_known_size(
    domain: DomainFit, ratios: dict[str, Estimate]
) -> Iterator[tuple[str, Estimate]]:
    """A total is a ratio times the estimated number of members, dropped rows included."""
    samples, rows = domain.samples, domain.rows
    population = domain.design_total(rows.inside)
    if samples.scale.rescaled and samples.population_size:
        everyone = np.array([samples.layout.weights.sum() * samples.scale.factor])
        whole = Linearised(everyone, corrections={rows.regions.everyone: np.ones((1, 1))})
        population = population / whole * Linearised.known(samples.population_size)
    routed = samples.is_routed(domain.outcome)
    known_size = None if routed else samples.domain_sizes[domain.index]
    for name, ratio_form in KNOWN_SIZE.items():
        if (ratio := ratios.get(ratio_form)) is None:
            continue
        members = population
        if ratio_form == "hajek" and routed and domain.reference_answers is not None:
            members *= domain.design_total(domain.reference_answers) / domain.design_total(
                rows.inside
            )
        elif ratio_form != "hajek" and domain.membership is not None:
            members *= domain.size / domain.reference_size
        total = ratio.linearised * members
        limits = None if ratio.limits is None else ratio.limits * members.value
        yield TOTALS[name], Estimate(total, limits=limits)
        if known_size is not None:
            yield (
                name,
                replace(
                    ratio, linearised=total / Linearised.known(known_size), denominator_rows=None
                ),
            )
