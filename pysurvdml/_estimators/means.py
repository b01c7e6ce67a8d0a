"""Every estimator of a mean, or of a question's shares.

With r = y - m, Na = sum_A w and Nb = sum_B 1/p (Seaman et al., "Ratio estimator and TMLE"):

    dr2               (sum_A w m + sum_B r/p) / Na
    tmle2             sum_A w m* / Na, where m* is m after the step in `targeting.py`
    dr2_clw           sum_A w m / Na + sum_B (r/p) / Nb    (Chen, Li and Wu, JASA 2020)
    ipw               sum_B (y/p) / Nb
    mass_imputation   sum_A w m / Na
    naive             the mean of y in B
    hajek             sum_A w y / Na, where A has y
    combined          the weighted mean of dr2 and hajek that has the least variance

`dr1`, `tmle1` and `ht` are `dr2`, `tmle2` and `hajek` with a known size N in place of Na.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK, KNOWN_SIZE, TOTALS
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.responses import Response, outcome_response
from pysurvdml._estimators import few_events
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit
from pysurvdml._estimators.estimate import Estimate, Models, OwnFit
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.targeting import target
from pysurvdml._preparation.samples import Samples


class Means:
    """The estimand of `estimate`."""

    needs_weights = False

    def terms(self, samples: Samples, index: int) -> tuple[str, ...]:
        return samples.outcomes[index].levels

    def responses(self, samples: Samples, index: int, inverse_p: Floats | None) -> list[Response]:
        return [outcome_response(index, samples.outcomes[index])]

    def debiased(self, domain: DomainFit) -> Estimate:
        """dr2."""
        return as_debiased(domain, domain.doubly_robust(domain.y, domain.m))

    def estimates(self, domain: DomainFit, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        """Each estimator that the data allow, by name."""
        dr2 = self.debiased(domain)
        if dr2.extra_v_b:
            remarks.note_about(
                domain.outcome.name,
                "In a domain, everyone gave the same answer to {}. Its standard error there takes "
                "the answers to vary as much as they do in the whole panel.",
                topic=Topic.PRECISION,
            )
        # The other estimators that rest on the panel share its allowances for few events.
        found = {"dr2": dr2}
        has_rows = domain.samples.reference.has_rows
        if has_rows:
            found["tmle2"] = _targeted(domain, dr2, remarks)
            yield "dr2_clw", replace(dr2, linearised=_normalised(domain))
        parametric_p = domain.selection_correction is not None
        yield (
            "ipw",
            replace(dr2, linearised=domain.weighted(domain.y), has_std_error=parametric_p),
        )
        if has_rows or domain.membership is None:
            yield "mass_imputation", _imputed(domain, dr2)
        naive = replace(dr2, models=Models.NONE, allows_for_skewness=False)
        yield "naive", replace(naive, linearised=domain.unadjusted(domain.y))
        if (answered := domain.reference_answers) is not None:
            found["hajek"] = Estimate(
                domain.of_reference(domain.reference_y),
                denominator_rows=answered,
                limits=few_events.reference_limits(domain, answered),
            )
            yield from _from_both_samples(domain, dr2, found["hajek"], answered)
        yield from found.items()
        if domain.samples.population_size is not None:
            yield from _with_known_size(domain, found)


def as_debiased(domain: DomainFit, linearised: Linearised) -> Estimate:
    """A debiased mean of the outcome, with its allowances for answers that do not vary."""
    return Estimate(
        linearised,
        extra_v_b=few_events.borrowed_variance(domain),
        limits=few_events.panel_limits(domain),
        allows_for_skewness=domain.method.balances and not domain.outcome.proportion,
    )


def _targeted(domain: DomainFit, like: Estimate, remarks: Remarks) -> Estimate:
    """tmle2. It is dr2 with m* for m, since the second sum is then zero."""
    targeted = target(domain)
    if targeted.fell_back:
        remarks.note_about(
            domain.outcome.name,
            "For {}, a fold has no finite targeting step of its own (it has no events, or no "
            "rows), so one step serves all folds.",
            topic=Topic.MODELS,
        )
    own_fit = None
    if targeted.by_fold and domain.samples.corrects_leverage:
        folds = domain.nuisances.split.folds
        own_fit = OwnFit(1.0 * (folds.fold_b[domain.rows.b] == np.arange(1, folds.count)[:, None]))
    linearised = domain.doubly_robust(domain.y, targeted.m, targeted.membership)
    return replace(like, linearised=linearised, own_fit=own_fit)


def _normalised(domain: DomainFit) -> Linearised:
    """dr2_clw. Its u is that of the residuals about their weighted mean, over Na."""

    def mean(y: Floats, m: BothSamples) -> Linearised:
        residuals = y - m.b
        mean_residual = residuals @ domain.inverse_p / domain.inverse_p.sum()
        centred = domain.sum_b(residuals - mean_residual[:, None]) + domain.joint_correction
        size = domain.reference_size
        imputed = domain.sum_a(m.a) / size
        return imputed + Linearised.known(mean_residual) + centred / Linearised.known(size.value)

    if domain.membership is None or domain.members is None:
        return mean(domain.y, domain.m)
    share_of_members = mean(1.0 * domain.members[None], domain.membership)
    return mean(domain.y, domain.m * domain.membership) / share_of_members


def _imputed(domain: DomainFit, like: Estimate) -> Estimate:
    """mass_imputation, which has a standard error only where m is parametric."""
    size = domain.reference_size if domain.membership is None else domain.sum_a(domain.membership.a)
    imputed = domain.sum_a((domain.m * domain.membership).a) / size
    if domain.outcome_correction is None:
        return replace(like, linearised=imputed, has_std_error=False)
    imputed += domain.correction_for_m(1.0, 0.0) / Linearised.known(size.value)
    return replace(like, linearised=imputed, models=Models.OUTCOME)


def _from_both_samples(
    domain: DomainFit, dr2: Estimate, hajek: Estimate, answered: Mask
) -> Iterator[tuple[str, Estimate]]:
    """dr2 minus hajek, for the test of agreement, and `combined`."""
    difference = replace(dr2, linearised=dr2.linearised - hajek.linearised, limits=None)
    of_dr2, of_hajek, of_difference = domain.variance.of(
        [dr2, Estimate(hajek.linearised), difference]
    )
    reference_y, is_exact = domain.reference_y[:, answered], domain.rows.is_enumerated
    few_in_a = few_events.has_few_events(domain, reference_y) & (not is_exact)
    few_in_b = few_events.has_few_events(domain, domain.of_members(domain.y))
    # A sample with few events cannot show its own variance. If the two agree, as the test supposes,
    # it has the variance that the other sample's proportion implies.
    weights_a, weights_b = domain.rows.weights[answered], domain.of_members(domain.inverse_p)
    extra_a = few_in_a * few_events.shortfall(dr2.linearised.value, weights_a, of_hajek.total)
    extra_b = few_in_b * few_events.shortfall(hajek.linearised.value, weights_b, of_dr2.total)
    extra_b = extra_b + dr2.extra_v_b
    yield DR2_MINUS_HAJEK, replace(difference, extra_v_a=extra_a, extra_v_b=extra_b)

    # One weight serves all the levels of a question, so that its shares sum to 1.
    var_dr2, var_hajek, var_difference = (
        parts.total.sum() for parts in (of_dr2, of_hajek, of_difference)
    )
    if is_exact:
        yield "combined", hajek
    elif few_in_a.all() or of_hajek.df_reference == 0 or not np.ptp(reference_y, axis=1).any():
        yield "combined", dr2
    elif few_in_b.all() or np.isnan(var_dr2):
        yield "combined", hajek
    else:
        covariance = (var_dr2 + var_hajek - var_difference) / 2
        weight = np.clip((var_hajek - covariance) / var_difference, 0, 1) if var_difference else 0.5
        yield "combined", _weighted_mean(dr2, hajek, weight, extra_a, extra_b)


def _weighted_mean(
    dr2: Estimate, hajek: Estimate, weight: float, extra_a: Floats, extra_b: Floats
) -> Estimate:
    blend = Linearised.known(weight) * dr2.linearised
    blend += Linearised.known(1 - weight) * hajek.linearised
    limits = None
    if dr2.limits is not None and hajek.limits is not None:  # For levels that neither sample has.
        limits = np.where(np.isnan(hajek.limits), np.nan, dr2.limits)
    extra_a, extra_b = (1 - weight) ** 2 * extra_a, weight**2 * extra_b
    return replace(dr2, linearised=blend, extra_v_a=extra_a, extra_v_b=extra_b, limits=limits)


def _with_known_size(
    domain: DomainFit, ratios: dict[str, Estimate]
) -> Iterator[tuple[str, Estimate]]:
    """Totals, and totals over a known size. A total is a ratio times the number of members."""
    samples = domain.samples
    known_size = None if samples.is_routed(domain.outcome) else samples.domain_sizes[domain.index]
    for name, ratio_name in KNOWN_SIZE.items():
        if (ratio := ratios.get(ratio_name)) is None:
            continue
        members = _members_in_population(domain, by_reference=ratio_name == "hajek")
        total = replace(
            ratio,
            linearised=ratio.linearised * members,
            denominator_rows=None,
            extra_v_b=ratio.extra_v_b * members.value**2,
            limits=None if ratio.limits is None else ratio.limits * members.value,
        )
        yield TOTALS[name], total
        if known_size is not None:
            mean = total.linearised / Linearised.known(known_size)
            yield name, replace(ratio, linearised=mean, denominator_rows=None)


def _members_in_population(domain: DomainFit, by_reference: bool) -> Linearised:
    """Their estimated number, which counts the reference rows dropped for missing values."""
    samples, rows = domain.samples, domain.rows
    people = everyone = domain.design_total(rows.inside)
    if samples.scale.rescaled and samples.population_size:
        # The weights were rescaled to the known size, so their sum has no sampling error.
        total = np.array([samples.layout.weights.sum() * samples.scale.factor])
        whole = Linearised(total, corrections={rows.domains.whole_design: np.ones((1, 1))})
        people = everyone / whole * Linearised.known(samples.population_size)
    if by_reference and samples.is_routed(domain.outcome) and domain.reference_answers is not None:
        return people * (domain.design_total(domain.reference_answers) / everyone)
    if not by_reference and domain.membership is not None:
        return people * (domain.size / domain.reference_size)
    return people
