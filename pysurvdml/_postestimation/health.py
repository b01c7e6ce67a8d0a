"""Signs that a fit should not be taken at its word.

`studies/warning_rates.py` measures how often sound fits cross these thresholds.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pysurvdml._base.errors import OptionError
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK
from pysurvdml._base.linear import effective_size
from pysurvdml._base.notes import NONPROB, Remarks, counted, listing
from pysurvdml._designs.small_sample import is_dominated, small_sample
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._estimators.inference import IntervalRule, Table, infer, p_values
from pysurvdml._postestimation.facts import size_ratio
from pysurvdml._postestimation.fits import Fits
from pysurvdml._preparation.samples import Samples

_SIZE_RATIO_LIMITS = (0.8, 1.25)
_DOMAIN_SIZE_RATIO, _SIZE_RATIO_ERRORS = 1.3, 2.0  # A domain must pass both.
_FEW_ROWS, _FEW_EVENTS, _LEAST_EFFECTIVE = 20, 10, 15
_ONE_ROW_NOTED, _ONE_ROW_WARNED = (
    0.5,
    0.9,
)  # Shares of the variance. Skewed outcomes pass the first.
_HEAVY_ROW = f"one row of the {NONPROB} carries over half of the variance. diagnostics() lists it."
_TMLE_ERRORS = 1.0
_DISAGREEMENT = 0.01  # The chance that any of a fit's tests of agreement fails by accident.
_REFERENCE_SHARE = 0.2  # Of the variance, below which its clusters matter little.
_FEW_GROUPS = 10


def check_fit(fits: Fits, tables: dict[str, list[Table]], remarks: Remarks) -> None:
    """Look over the selection probabilities, the estimates, and the first run's cells."""
    _check_selection(fits, remarks)
    pooled = {name: Table.mean_of(tables[name]) for name in ("dr2", "tmle2") if name in tables}
    domains = fits.samples.domains.labels
    doubts: dict[str, dict[str, None]] = defaultdict(dict)
    looked_at = set()
    for domain in domain_fits(fits.runs[0], fits.method):
        place = fits.entries.of(domain.outcome_index, domain.index)
        name = domain.outcome.name + f" in {domains[domain.index]}" * (len(domains) > 1)
        dr2 = pooled["dr2"].part(place)
        tmle2 = pooled["tmle2"].part(place) if "tmle2" in pooled else None
        for doubt in [*_of_rows(domain, dr2), *_of_estimates(domain, dr2, tmle2)]:
            doubts[doubt][name] = None
        if domain.index not in looked_at:
            looked_at.add(domain.index)
            for doubt in _of_domain(domain, dr2):
                doubts[doubt][domains[domain.index] if len(domains) > 1 else name] = None
    for doubt, names in doubts.items():
        tell = remarks.note if doubt == _HEAVY_ROW else remarks.warn
        tell(f"For {listing(names)}, {doubt}")
    if fits.samples.options.estimand == "quantile" and (pooled["dr2"].variance == 0).any():
        remarks.note(
            "Where a quantile has a margin of zero, so many give that very answer that its "
            "interval holds no other. That shows rounding in the answers, not an exact quantile."
        )
    if DR2_MINUS_HAJEK in tables:
        _check_agreement(fits, tables, remarks)


def _check_selection(fits: Fits, remarks: Remarks) -> None:
    runs, ratio = fits.runs, size_ratio(fits.runs)
    if not _SIZE_RATIO_LIMITS[0] < ratio < _SIZE_RATIO_LIMITS[1]:
        remarks.warn(
            f"The weighted {NONPROB} is {ratio:.3g} times the size of the population (Nb/Na), not "
            "about 1. The selection model fits badly, or the samples overlap too little."
        )
    if floored := max(int(run.floored[run.split.samples.n_a :].sum()) for run in runs):
        remarks.warn(
            f"In {counted(floored, 'row')} of the {NONPROB}, the selection probability was raised "
            f"to its floor, {fits.method.floor:g} of the average. predictions() marks them."
        )
    if floored := max(int(run.floored[: run.split.samples.n_a].sum()) for run in runs):
        remarks.note(
            f"In {counted(floored, 'reference row')}, the selection probability was raised to its "
            "floor, which affects TMLE alone. predictions() marks them."
        )
    if capped := max(int(run.capped.sum()) for run in runs):
        remarks.note(
            f"In {counted(capped, 'row')}, the selection probability was lowered to 1. "
            "predictions() marks them."
        )


def _of_rows(domain: DomainFit, dr2: Table) -> Iterator[str]:
    """The first reason, if any, why the nonprobability rows are too few for a normal error."""
    y, weights = domain.of_members(domain.y), domain.of_members(domain.inverse_p)
    is_mean = domain.samples.options.estimand == "mean"
    if domain.count < _FEW_ROWS:
        yield f"the {NONPROB} has under {_FEW_ROWS} rows, so the interval is unreliable."
    elif effective_size(weights) < _LEAST_EFFECTIVE:
        yield (
            f"the weights of the {NONPROB} are so uneven that its effective size is under "
            f"{_LEAST_EFFECTIVE}, and the interval is unreliable."
        )
    elif domain.outcome.proportion and len(y) == 1 and min(y.sum(), (1 - y).sum()) < _FEW_EVENTS:
        yield (
            f"the {NONPROB} has under {_FEW_EVENTS} events (or non-events), so the interval may be "
            "too narrow."
        )
    elif is_mean:
        terms = (weights**2 - weights) * np.square(y - domain.of_members(domain.m.b))
        largest = terms.sum(axis=0).max() / domain.size.value[0] ** 2
        variance = dr2.variance.sum()
        share = largest / variance if variance > 1e-20 * np.sum(dr2.estimate**2) else 0
        if share > _ONE_ROW_WARNED:
            yield (
                f"one row of the {NONPROB} carries nearly all of the variance, so the estimate and "
                "its error are unstable. diagnostics() lists it: check its answer and its weight."
            )
        elif share > _ONE_ROW_NOTED:
            yield _HEAVY_ROW
    if dr2.df_nonprob[0] < _FEW_GROUPS:
        yield (
            f"the {NONPROB} joined in so few groups, or such uneven ones, that its part of the "
            "error is poorly known."
        )


def _of_estimates(domain: DomainFit, dr2: Table, tmle2: Table | None) -> Iterator[str]:
    if tmle2 is None:
        return
    observed = np.isnan(dr2.low)  # A proportion without events has limits of its own.
    rounded = dr2.estimate[observed].round(8)
    if domain.outcome.proportion and ((rounded < 0) | (rounded > 1)).any():
        yield "dr2 lies outside [0, 1]. tmle2 cannot, and is the one to report."
    errors = np.sqrt(np.maximum(dr2.variance, tmle2.variance)) + 1e-9 * np.abs(dr2.estimate)
    if (np.abs(dr2.estimate - tmle2.estimate) > _TMLE_ERRORS * errors)[observed].any():
        yield (
            "dr2 and tmle2 are over a standard error apart, though they should nearly agree. The "
            "samples overlap poorly there, so the estimate rests on extrapolation."
        )


def _of_domain(domain: DomainFit, dr2: Table) -> Iterator[str]:
    samples, rows = domain.samples, domain.rows
    if len(samples.domains.labels) > 1 and samples.reference.has_rows:
        inside = samples.domain_b[rows.b] == domain.index
        chance = (
            1
            if domain.fit.in_subgroup is None
            else domain.within(domain.fit.in_subgroup[domain.subgroup]).a[0]
        )
        in_a, in_b = domain.weights_a * chance, domain.inverse_p[inside]
        noise = 1 / effective_size(in_b) + (
            0 if samples.layout.census else 1 / effective_size(in_a)
        )
        far = max(np.log(_DOMAIN_SIZE_RATIO), _SIZE_RATIO_ERRORS * np.sqrt(noise))
        if abs(np.log(in_b.sum() / in_a.sum())) > far:
            yield (
                f"the weighted {NONPROB} is far from the size of the population (Nb/Na, in "
                "diagnostics()). The selection model fits badly there."
            )
    if dr2.df_reference[0] == 0:
        yield (
            "the reference rows lie in one cluster, or in one of each stratum, so their variance "
            "is unknown and there is no interval."
        )
    elif (
        samples.options.interval != "small_sample"
        and samples.layout.cluster_name is not None
        and np.nansum(dr2.reference) > _REFERENCE_SHARE * np.nansum(dr2.variance)
        and is_dominated(samples.layout, rows.design)
    ):
        yield (
            "a few clusters dominate the reference, so the usual interval is too narrow. "
            "interval='small_sample' allows for that"
            + ("." if _allows_small_sample(samples) else ", in a Design with strata= and cluster=.")
        )


def _allows_small_sample(samples: Samples) -> bool:
    try:
        small_sample(samples.variance, samples.layout)
    except OptionError:
        return False
    return True


def _check_agreement(fits: Fits, tables: dict[str, list[Table]], remarks: Remarks) -> None:
    rule = IntervalRule(fits.samples.options.level, normal=False)
    numbers = infer(tables[DR2_MINUS_HAJEK], rule)
    p = p_values(numbers["estimate"], numbers["std_error"], numbers["df"])
    p[np.abs(numbers["estimate"]) < 1e-12] = 1  # Two constants, equal but for rounding.
    if fits.samples.options.estimand == "quantile":  # Heaped values make its error too small.
        own, other = (infer(tables[name], rule) for name in ("dr2", "hajek"))
        p[(own["conf_low"] <= other["conf_high"]) & (other["conf_low"] <= own["conf_high"])] = 1
    tests = int(np.isfinite(p).sum())
    if len(failed := np.flatnonzero(p * tests < _DISAGREEMENT)):
        samples = fits.samples
        names = dict.fromkeys(
            samples.outcomes[outcome].name
            + f" in {samples.domains.labels[domain]}" * (len(samples.domains.labels) > 1)
            for outcome, domain, _ in fits.entries.positions.T[failed[np.argsort(p[failed])]]
        )
        among = f", the least of {tests:,} tests" * (tests > 1)
        remarks.warn(
            f"For {listing(names)}, the two samples disagree even after adjustment (p = "
            f"{np.nanmin(p):.1g}{among}). Joining the {NONPROB} depends on more than the "
            "covariates, or the question differs: do not rely on dr2 or combined there."
        )
