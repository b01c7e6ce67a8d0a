"""The sizes and methods of an analysis, as its record keeps them."""

from collections.abc import Sequence

import numpy as np

from pysurvdml._base.linear import effective_size
from pysurvdml._base.stored import plain
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import domain_fits
from pysurvdml._estimators.panel_variance import PanelVariance
from pysurvdml._postestimation.fits import Fits
from pysurvdml._postestimation.record import Facts
from pysurvdml._preparation.weight_scale import WeightScale


def size_ratio(runs: Sequence[Nuisances]) -> float:
    """Nb / Na, which is near 1 when the selection model is sound."""
    return float(
        np.mean([run.inverse_p(0).sum() / run.split.samples.weights_a.sum() for run in runs])
    )


def gather_facts(fits: Fits) -> Facts:
    samples = fits.samples
    layout, scale, domains = samples.layout, samples.scale, samples.domains
    in_a = np.bincount(
        samples.design_domain[samples.rows_a], minlength=domains.reference_domain.max() + 1
    )
    in_b = np.bincount(samples.domain_b + 1, minlength=len(domains.labels) + 1)[1:]
    bases, effective, variances, own, own_effective = _bases(fits)
    covariates, selection_covariates = (
        " + ".join(map(terms.label, terms.terms)) or "1"
        for terms in (samples.spec.outcome_terms, samples.spec.selection_terms)
    )
    return Facts(
        design=samples.reference.design._describe(),
        variance=samples.adjusted_variance.description,
        reference_rows=len(layout.weights),
        reference_rows_used=samples.n_a,
        nonprob_rows=len(domains.codes) - len(layout.weights),
        nonprob_rows_used=samples.n_b,
        # A census cell is no respondent, so it is no reason to withhold a domain.
        domain_rows=np.transpose(
            [in_b if layout.census else in_a[domains.reference_domain], in_b]
        ).tolist(),
        weight_scale=_reading(scale),
        binomial=[one.family == "binomial" and not fits.method.linear for one in samples.outcomes],
        learners=fits.method.labels,
        fold_rules=list(fits.runs[0].split.folds.rules),
        imputations=fits.runs[-1].split.imputation + 1,
        size_ratio=size_ratio(fits.runs),
        reference_kind=samples.reference.kind,
        covariates=covariates,
        selection_covariates=selection_covariates,
        panel_groups=samples.subgroup_b is not None,
        balanced=fits.method.balances,
        jointly_fitted=[fit.joint for fit in fits.runs[0].fits],
        leverage_corrected=samples.corrects_leverage,
        panel_df=plain(PanelVariance(fits.runs[0], fits.method, 0).whole_panel_df()),
        strata=len(layout.strata.labels) if layout.strata else None,
        clusters=None if layout.cluster_name is None else int(layout.cluster.max()) + 1,
        reference_rows_dropped=samples.dropped[0],
        nonprob_rows_dropped=samples.dropped[1],
        domain_order=list(domains.declared_order),
        bases=bases.round().astype(int).tolist(),
        effective_bases=plain(np.where(bases > 0, effective, np.nan)),
        spreads=plain(np.where(bases > 0, variances, np.nan)),
        reference_bases=None if layout.census else np.ceil(own).astype(int).tolist(),
        reference_effective_bases=None
        if layout.census
        else plain(np.where(own > 0, own_effective, np.nan)),
    )


def _reading(scale: WeightScale) -> str:
    if scale.unbounded:
        return "relative"
    return "rescaled" if scale.rescaled else "population"


def _bases(fits: Fits) -> np.ndarray:
    """Five tables of outcomes by domains, as means over the imputed copies and repeats.

    They hold the panel's number of answers, their effective number and their variance, and then the
    reference's number of answers and their effective number.
    """
    found = np.zeros((5, len(fits.samples.outcomes), len(fits.samples.domains.labels)))
    for domain in (domain for run in fits.runs for domain in domain_fits(run, fits.method)):
        weights = domain.of_members(domain.inverse_p)
        y = domain.of_members(domain.outcome.y[domain.rows.b])
        size = weights.sum()
        variance = (y - y @ weights / size) ** 2 @ weights / size
        own = found[:, domain.outcome_index, domain.index]
        own[:3] += [len(y), effective_size(weights), variance]
        if (answered := domain.reference_answers) is not None:
            weights = domain.rows.weights[answered]
            own[3:] += [float(np.count_nonzero(weights)), effective_size(weights)]
    return found / len(fits.runs)
