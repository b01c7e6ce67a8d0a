"""Signs that a fit should not be taken at its word.

`studies/warning_rates.py` measures how often sound fits cross these thresholds.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.errors import OptionError
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK
from pysurvdml._base.linear import effective_size
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted, listing
from pysurvdml._base.wording import estimator, method, option
from pysurvdml._designs.small_sample import is_dominated, small_sample
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._estimators.few_events import has_few_events
from pysurvdml._estimators.inference import IntervalRule, Table, infer, p_values
from pysurvdml._postestimation.facts import size_ratio
from pysurvdml._postestimation.fits import Fits
from pysurvdml._preparation.samples import Samples

_SIZE_RATIO_LIMITS = (0.8, 1.25)
# A domain's Nb/Na must be off both by this factor and by this many standard errors.
_DOMAIN_SIZE_RATIO, _SIZE_RATIO_STD_ERRORS = 1.3, 2.0
_FEW_ROWS, _FEW_EVENTS, _LEAST_EFFECTIVE = 20, 10, 15
# Shares of the variance that one row may carry. Skewed outcomes often pass the first.
_ONE_ROW_NOTED, _ONE_ROW_WARNED = 0.5, 0.9
_THIN_DOMAIN, _MANY_DOMAINS = 50, 10
_TMLE_STD_ERRORS = 1.0
_DISAGREEMENT = 0.01  # The chance that any of a fit's tests of agreement fails by accident.
_REFERENCE_SHARE = 0.2  # Of the variance, below which the reference's clusters matter little.
_FEW_DEGREES_OF_FREEDOM = 10
_LEAST_VARIANCE_KEPT = 0.8  # By the residuals of a fit whose leverage is not corrected.


@dataclass(frozen=True)
class _Doubt:
    """A finding that follows "For <the outcomes or domains>, ", with its advice."""

    finding: str
    advice: str = ""
    topic: Topic = Topic.PRECISION
    is_warning: bool = True


def check_fit(fits: Fits, tables: dict[str, list[Table]], remarks: Remarks) -> None:
    """Look over the selection probabilities, the estimates, and each domain's rows."""
    _check_selection(fits, remarks)
    _check_domains(fits, tables, remarks)
    _check_many_thin_domains(fits.samples, remarks)
    is_quantile = fits.samples.options.estimand == "quantile"
    if is_quantile and (Table.mean_of(tables["dr2"]).variance == 0).any():
        remarks.note(
            "Where a quantile has a margin of error of zero, so many give that very answer that "
            "its interval holds no other. That shows rounding in the answers, not an exact "
            "quantile.",
            topic=Topic.PRECISION,
        )
    if DR2_MINUS_HAJEK in tables:
        _check_agreement(fits, tables, remarks)


def _check_selection(fits: Fits, remarks: Remarks) -> None:
    runs, ratio = fits.runs, size_ratio(fits.runs)
    marked = f"{method('predictions')} marks them."
    if not _SIZE_RATIO_LIMITS[0] < ratio < _SIZE_RATIO_LIMITS[1]:
        remarks.warn(
            f"The weighted {NONPROB} is {ratio:.3g} times the size of the population (Nb/Na), not "
            "about 1. The selection model fits badly, or the samples overlap too little.",
            topic=Topic.MODELS,
        )
    if floored := max(int(run.floored[run.split.samples.n_a :].sum()) for run in runs):
        remarks.warn(
            f"In {counted(floored, 'row')} of the {NONPROB}, the selection probability was raised "
            f"to its floor, {fits.method.floor:g} of the average.",
            marked,
            topic=Topic.MODELS,
        )
    if floored := max(int(run.floored[: run.split.samples.n_a].sum()) for run in runs):
        remarks.note(
            f"In {counted(floored, 'reference row')}, the selection probability was raised to its "
            "floor, which affects TMLE alone.",
            marked,
            topic=Topic.MODELS,
        )
    if capped := max(int(run.capped.sum()) for run in runs):
        finding = f"In {counted(capped, 'row')}, the selection probability was lowered to 1."
        remarks.note(finding, marked, topic=Topic.MODELS)


def _check_domains(fits: Fits, tables: dict[str, list[Table]], remarks: Remarks) -> None:
    """The rows are those of the first imputed copy. One message names all that share a doubt."""
    pooled = {name: Table.mean_of(tables[name]) for name in ("dr2", "tmle2") if name in tables}
    labels = fits.samples.domains.labels
    doubts: dict[_Doubt, dict[str, None]] = defaultdict(dict)
    looked_at: set[int] = set()
    for domain in domain_fits(fits.runs[0], fits.method):
        if not looked_at:
            _check_leverage(domain, remarks)
        place = fits.entries.of(domain.outcome_index, domain.index)
        name = _name(fits.samples, domain.outcome_index, domain.index)
        dr2 = pooled["dr2"].part(place)
        found = [*_of_rows(domain, dr2), *_of_interval(domain, dr2)]
        if "tmle2" in pooled:
            found += _of_targeting(domain, dr2, pooled["tmle2"].part(place))
        for doubt in found:
            doubts[doubt][name] = None
        if domain.index not in looked_at:
            looked_at.add(domain.index)
            for doubt in _of_reference_domain(domain, dr2):
                doubts[doubt][labels[domain.index] if len(labels) > 1 else name] = None
    for doubt, names in doubts.items():
        tell = remarks.warn if doubt.is_warning else remarks.note
        tell(f"For {listing(names)}, {doubt.finding}", doubt.advice, topic=doubt.topic)


def _check_many_thin_domains(samples: Samples, remarks: Remarks) -> None:
    """Direct estimates of many thin domains are far less precise than a model between them."""
    spec, count = samples.spec, len(samples.domains.labels)
    can_be_areas = len(spec.by) == 1 and not spec.own_by and samples.reference.has_rows
    if not can_be_areas or samples.options.estimand != "mean":
        return
    rows = np.bincount(samples.domain_b[samples.domain_b >= 0], minlength=count)
    if (thin := int(np.sum(rows < _THIN_DOMAIN))) >= _MANY_DOMAINS:
        remarks.warn(
            f"{thin:,} of the {count:,} domains have under {_THIN_DOMAIN} rows of the {NONPROB}. "
            "Each estimate rests on its own rows alone, so these are very imprecise.",
            f"If the domains are places, {method('small_areas')} borrows strength between them.",
            topic=Topic.DOMAINS,
        )


def _name(samples: Samples, outcome: int, domain: int) -> str:
    name, labels = samples.outcomes[outcome].name, samples.domains.labels
    return f"{name} in {labels[domain]}" if len(labels) > 1 else name


def _check_leverage(domain: DomainFit, remarks: Remarks) -> None:
    """The paper's variance makes no allowance for a fit that uses up much of the panel."""
    samples = domain.samples
    if samples.options.variance == "textbook" or samples.corrects_leverage:
        return
    columns = max(len(samples.outcome_x.names), len(samples.selection_x.names))
    if domain.method.crossfit.folds > 1 or 50 * columns < domain.panel.effective_clusters:
        return
    if (kept := domain.panel.variance_kept()) < _LEAST_VARIANCE_KEPT:
        remarks.warn(
            f"The models have so many coefficients for the {NONPROB}'s size that its residuals "
            f"keep only about {kept:.0%} of their variance. The standard errors are too small.",
            f"{option('variance', 'leverage')} corrects them.",
            topic=Topic.PRECISION,
        )


def _of_rows(domain: DomainFit, dr2: Table) -> Iterator[_Doubt]:
    """The first reason, if any, why the panel's rows are too few for a normal approximation."""
    y, weights = domain.of_members(domain.y), domain.of_members(domain.inverse_p)
    if domain.count < _FEW_ROWS:
        yield _Doubt(f"the {NONPROB} has under {_FEW_ROWS} rows, so the interval is unreliable.")
    elif effective_size(weights) < _LEAST_EFFECTIVE:
        yield _Doubt(
            f"the weights of the {NONPROB} are so uneven that its effective size is under "
            f"{_LEAST_EFFECTIVE}, and the interval is unreliable."
        )
    elif len(y) == 1 and has_few_events(domain, y, _FEW_EVENTS).all():
        yield _Doubt(
            f"the {NONPROB} has under {_FEW_EVENTS} events (or non-events), so the interval may be "
            "too narrow."
        )
    elif domain.samples.options.estimand == "mean":
        residuals = y - domain.of_members(domain.m.b)
        terms = np.einsum("ij,ij,j,j->j", residuals, residuals, weights, weights - 1)
        largest = terms.max() / domain.size.value[0] ** 2
        variance = dr2.variance.sum()
        share = largest / variance if variance > 1e-20 * np.sum(dr2.estimate**2) else 0
        if share > _ONE_ROW_WARNED:
            yield _Doubt(
                f"one row of the {NONPROB} carries nearly all of the variance, so the estimate and "
                "its standard error are unstable.",
                f"{method('diagnostics')} lists it: check its answer and its weight.",
            )
        elif share > _ONE_ROW_NOTED:
            yield _Doubt(
                f"one row of the {NONPROB} carries over half of the variance.",
                f"{method('diagnostics')} lists it.",
                is_warning=False,
            )


def _of_interval(domain: DomainFit, dr2: Table) -> Iterator[_Doubt]:
    df = dr2.df_nonprob[np.isfinite(dr2.estimate)].min(initial=np.inf)
    in_clusters = domain.samples.panel_clusters is not None
    if df == 0:
        units = (
            "lie in one group, or in groups that the models fit" if in_clusters else "are fitted"
        )
        yield _Doubt(
            f"the rows of the {NONPROB} {units} exactly, so their variance is unknown and there is "
            "no interval.",
            "Merge levels, or use fewer covariates.",
        )
    elif df < _FEW_DEGREES_OF_FREEDOM and in_clusters:
        yield _Doubt(
            f"the {NONPROB} joined in so few groups, or such uneven ones, that its part of the "
            "standard error is poorly known."
        )
    if np.isinf([dr2.low, dr2.high]).any():
        yield _Doubt(
            "a quantile is so far in the tail that its interval reaches beyond all the answers. "
            "That limit, and the standard error, are left empty."
        )
    rounded = dr2.estimate.round(10)
    if domain.outcome.proportion and ((rounded < 0) | (rounded > 1)).any():
        has_tmle = domain.samples.reference.has_rows and domain.outcome.logistic_targeting
        yield _Doubt(
            f"{estimator('dr2')} lies outside [0, 1], since few gave that answer there.",
            f"{estimator('tmle2')} cannot, and is the one to report." if has_tmle else "",
        )


def _of_targeting(domain: DomainFit, dr2: Table, tmle2: Table) -> Iterator[_Doubt]:
    """For a rare answer the two differ for want of events, which says nothing of overlap."""
    is_common = ~has_few_events(domain, domain.of_members(domain.y), _FEW_EVENTS)
    std_errors = np.sqrt(np.maximum(dr2.variance, tmle2.variance)) + 1e-9 * np.abs(dr2.estimate)
    if (np.abs(dr2.estimate - tmle2.estimate) > _TMLE_STD_ERRORS * std_errors)[is_common].any():
        yield _Doubt(
            f"{estimator('dr2')} and {estimator('tmle2')} are over a standard error apart, though "
            "they should nearly agree. The samples overlap poorly there, so the estimate rests on "
            "extrapolation.",
            topic=Topic.MODELS,
        )


def _of_reference_domain(domain: DomainFit, dr2: Table) -> Iterator[_Doubt]:
    samples = domain.samples
    if len(samples.domains.labels) > 1 and samples.reference.has_rows and _is_missized(domain):
        yield _Doubt(
            f"the weighted {NONPROB} is far from the size of the population (Nb/Na). The selection "
            "model fits badly there.",
            f"{method('diagnostics')} has each domain's ratio.",
            Topic.MODELS,
        )
    if dr2.df_reference[0] == 0:
        yield _Doubt(
            "the reference rows lie in one cluster, or in one of each stratum, so their variance "
            "is unknown and there is no interval."
        )
    elif (
        samples.options.interval != "small_sample"
        and samples.layout.cluster_name is not None
        and np.nansum(dr2.reference) > _REFERENCE_SHARE * np.nansum(dr2.variance)
        and is_dominated(samples.layout, domain.rows.design)
    ):
        needs = ""
        if not _allows_small_sample(samples):
            needs = f", with {option('strata', of='Design')} and {option('cluster', of='Design')}"
        yield _Doubt(
            "a few clusters dominate the reference, so the usual interval is too narrow.",
            f"{option('interval', 'small_sample')} allows for that{needs}.",
        )


def _is_missized(domain: DomainFit) -> bool:
    """Whether the domain's Nb/Na is further from 1 than sampling would explain."""
    samples, in_a = domain.samples, domain.weights_a
    if domain.fit.in_subgroup is not None:
        in_a = in_a * domain.within(domain.fit.in_subgroup[domain.subgroup]).a[0]
    in_b = domain.inverse_p[samples.domain_b[domain.rows.b] == domain.index]
    variance = 1 / effective_size(in_b) + (0 if samples.layout.census else 1 / effective_size(in_a))
    far = max(np.log(_DOMAIN_SIZE_RATIO), _SIZE_RATIO_STD_ERRORS * np.sqrt(variance))
    return bool(abs(np.log(in_b.sum() / in_a.sum())) > far)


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
    if fits.samples.options.estimand == "quantile":
        # Heaped answers make a quantile's standard error too small, so go by the intervals.
        own, other = (infer(tables[name], rule) for name in ("dr2", "hajek"))
        p[(own["conf_low"] <= other["conf_high"]) & (other["conf_low"] <= own["conf_high"])] = 1
    tests = int(np.isfinite(p).sum())
    if len(failed := np.flatnonzero(p * tests < _DISAGREEMENT)):
        worst_first = fits.entries.positions.T[failed[np.argsort(p[failed])]]
        names = dict.fromkeys(_name(fits.samples, *entry[:2]) for entry in worst_first)
        among = f", the least of {tests:,} tests" if tests > 1 else ""
        remarks.warn(
            f"For {listing(names)}, the two samples disagree even after adjustment (p = "
            f"{np.nanmin(p):.1g}{among}). Joining the {NONPROB} depends on more than the "
            f"covariates, or the question differs: do not rely on {estimator('dr2')} or "
            f"{estimator('combined')} there.",
            topic=Topic.BIAS,
        )
