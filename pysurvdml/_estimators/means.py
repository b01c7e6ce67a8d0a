"""Every estimator of a mean, or of a question's shares."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.estimator_names import GAP, KNOWN_SIZE, TOTALS
from pysurvdml._base.linear import effective_size
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.responses import Response, outcome_response
from pysurvdml._estimators.cells import Both, Cell
from pysurvdml._estimators.regions import Estimate
from pysurvdml._estimators.score import Score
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

    def debiased(self, cell: Cell) -> Score:
        return cell.doubly_robust(cell.y, cell.m)

    def estimates(self, cell: Cell, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        """Each estimator that the data allow, by name."""
        limits = limits_without_events(cell)
        ratios = {"dr2": Estimate(self.debiased(cell), limits=limits)}
        if cell.samples.reference.has_rows:
            ratios["tmle2"] = Estimate(_targeted(cell, remarks), limits=limits)
            yield "dr2_clw", Estimate(_normalised(cell), limits=limits)
        yield "ipw", Estimate(cell.weighted(cell.y), cell.weighting is not None, limits=limits)
        if cell.samples.reference.has_rows or cell.mass is None:
            yield (
                "mass_imputation",
                Estimate(_imputed(cell), cell.predicting is not None, limits=limits),
            )
        yield "naive", Estimate(cell.unadjusted(cell.y), finite=False, limits=limits)
        if (answered := cell.reference_answers) is not None:
            y, weights = cell.reference_y, cell.region.weights[answered]
            limits = _exact_limits(cell, y[:, answered], weights)
            ratios["hajek"] = Estimate(cell.of_reference(y), base=answered, limits=limits)
            yield from _together(cell, ratios["dr2"], ratios["hajek"], y[:, answered], weights)
        yield from ratios.items()
        if cell.samples.population_size is not None:
            yield from _with_known_size(cell, ratios)


def _targeted(cell: Cell, remarks: Remarks) -> Score:
    targeted = target(cell)
    if targeted.pooled:
        remarks.note_about(
            cell.outcome.name,
            "For {}, a fold has no finite targeting step of its own (it has no events, or no "
            "rows), so one step serves all folds.",
        )
    return cell.doubly_robust(cell.y, targeted.m, targeted.mass)


def _normalised(cell: Cell) -> Score:
    """dr2_clw: sum_A w m / Na + sum_B (r / p) / Nb."""

    def mean(y: Floats, m: Both) -> Score:
        residuals = y - m.b
        mean_residual = residuals @ cell.inverse_p / cell.inverse_p.sum()
        centred = cell.sum_b(residuals - mean_residual[:, None]) + cell.joint_correction
        imputed = cell.sum_a(m.a) / cell.region_size
        return imputed + Score.known(mean_residual) + centred / Score.known(cell.region_size.value)

    if cell.mass is None or cell.members is None:
        return mean(cell.y, cell.m)
    return mean(cell.y, cell.m * cell.mass) / mean(1.0 * cell.members[None], cell.mass)


def _imputed(cell: Cell) -> Score:
    """mass_imputation: sum_A w m / Na."""
    size = cell.region_size if cell.mass is None else cell.sum_a(cell.mass.a)
    imputed = cell.sum_a((cell.m * cell.mass).a) / size
    if cell.predicting is None:
        return imputed
    return imputed + cell.through_m(1.0, 0.0) / Score.known(size.value)


def limits_without_events(cell: Cell) -> Floats | None:
    """For the estimators that rest on the nonprobability sample. A constant stays exact."""
    outcome = cell.outcome
    if not outcome.levels and outcome.reference_y is None and np.ptp(outcome.y) == 0:
        return None
    return _exact_limits(cell, cell.of_members(cell.y), cell.of_members(cell.inverse_p))


def _exact_limits(cell: Cell, y: Floats, weights: Floats) -> Floats | None:
    """Clopper and Pearson's limits for a proportion of 0 or 1, whose variance would be zero."""
    if not cell.outcome.proportion:
        return None
    none, every = y.max(axis=1) == 0, y.min(axis=1) == 1
    if not (none | every).any():
        return None
    far = ((1 - cell.samples.options.level) / 2) ** (1 / effective_size(weights))
    return np.where(none, [[0], [1 - far]], np.where(every, [[far], [1]], np.nan))


def _together(
    cell: Cell, dr2: Estimate, hajek: Estimate, reference_y: Floats, weights: Floats
) -> Iterator[tuple[str, Estimate]]:
    """The two sources' difference, and their weighted mean with the least variance."""
    gap = dr2.score - hajek.score
    if cell.samples.layout.census:
        yield from {GAP: Estimate(gap), "combined": hajek}.items()
        return
    own, other, apart = cell.variances([Estimate(one) for one in (dr2.score, hajek.score, gap)])
    thin_a, thin_b = (_has_few_events(cell, y) for y in (reference_y, cell.of_members(cell.y)))
    # If the sources agree, the reference varies as the proportion that dr2 gives implies.
    pooled = np.clip(dr2.score.value, 0, 1)
    implied = pooled * (1 - pooled) / effective_size(weights)
    unseen = np.where(thin_a, np.maximum(implied - other.total, 0), 0)
    yield GAP, Estimate(gap, unseen=unseen)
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
        blend = Score.known(share) * dr2.score + Score.known(1 - share) * hajek.score
        neither = (
            None if hajek.limits is None or dr2.limits is None else dr2.limits + 0 * hajek.limits
        )
        yield "combined", Estimate(blend, unseen=(1 - share) ** 2 * unseen, limits=neither)


def _has_few_events(cell: Cell, y: Floats) -> Floats:
    events = np.minimum(y.sum(axis=1), (1 - y).sum(axis=1))
    return (events < _FEW_EVENTS) & cell.outcome.proportion


def _with_known_size(cell: Cell, ratios: dict[str, Estimate]) -> Iterator[tuple[str, Estimate]]:
    """A total is a ratio times the estimated number of members, dropped rows included."""
    samples, region = cell.samples, cell.region
    population = cell.design_total(region.inside)
    if samples.scale.rescaled and samples.population_size:
        everyone = np.array([samples.layout.weights.sum() * samples.scale.factor])
        whole = Score(everyone, spread={region.regions.everyone: np.ones((1, 1))})
        population = population / whole * Score.known(samples.population_size)
    routed = samples.is_routed(cell.outcome)
    known_size = None if routed else samples.domain_sizes[cell.domain]
    for name, ratio_form in KNOWN_SIZE.items():
        if (ratio := ratios.get(ratio_form)) is None:
            continue
        members = population
        if ratio_form == "hajek" and routed and cell.reference_answers is not None:
            members *= cell.design_total(cell.reference_answers) / cell.design_total(region.inside)
        elif ratio_form != "hajek" and cell.mass is not None:
            members *= cell.size / cell.region_size
        total = ratio.score * members
        limits = None if ratio.limits is None else ratio.limits * members.value
        yield TOTALS[name], Estimate(total, limits=limits)
        if known_size is not None:
            yield name, replace(ratio, score=total / Score.known(known_size), base=None)
