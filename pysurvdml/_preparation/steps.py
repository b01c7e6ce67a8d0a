"""From the users' frames to `Samples`, step by step."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.labels import as_text, locate
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, listing
from pysurvdml._base.wording import Code, method, option
from pysurvdml._designs.cluster_matching import match_clusters
from pysurvdml._designs.design import Design
from pysurvdml._designs.design_variance import DesignVariance
from pysurvdml._designs.small_sample import small_sample
from pysurvdml._preparation.banners import divided_by_banner
from pysurvdml._preparation.domains import Domains, find_domains
from pysurvdml._preparation.imputation import completed_panel, impute
from pysurvdml._preparation.imputed_copies import require_same_terms, warn_unless_imputations
from pysurvdml._preparation.missing import usable_rows, warn_of_codes
from pysurvdml._preparation.one_sided import check_compared_labels
from pysurvdml._preparation.options import Imputer, Options
from pysurvdml._preparation.outcomes import read_outcome
from pysurvdml._preparation.recruitment import read_base_weights, read_panel_clusters
from pysurvdml._preparation.references import Reference
from pysurvdml._preparation.regressors import Regressors, read_regressors
from pysurvdml._preparation.samples import Samples
from pysurvdml._preparation.specification import Specification
from pysurvdml._preparation.stacked import Stacked, stack
from pysurvdml._preparation.weight_scale import weight_scale
from pysurvdml._running.jobs import Runner

Inputs = list[tuple[Reference, pd.DataFrame]]  # The two samples, for each imputed copy.


def prepare(
    inputs: Inputs, spec: Specification, options: Options, seed: int, run: Runner, remarks: Remarks
) -> list[Samples]:
    """One `Samples` for each imputed copy."""
    variance_of = _variance_finder(options)
    copies, as_given = [], []
    for reference, nonprob in inputs:
        base_weights = read_base_weights(nonprob, options.data_weights, remarks)
        stacked = stack(spec, reference, nonprob, base_weights, remarks)
        as_given.append(stacked)
        warn_of_codes(stacked, remarks)
        check_compared_labels(stacked, remarks)
        variance = variance_of(reference.design)
        _try_variance(variance, reference, stacked, options)
        completed = [stacked]
        if isinstance(options.missing, Imputer):
            if len(inputs) > 1:
                raise OptionError(
                    f"{option('missing', Code('Mice()'))} cannot be honoured on data that are "
                    "imputed already."
                )
            completed = impute(stacked, options, options.missing, reference, seed, run, remarks)
        for one in completed:
            samples = _samples(one, reference, variance, nonprob, options, remarks)
            copies.append(replace(samples, panel=completed_panel(nonprob, stacked, one)))
    warn_unless_imputations(as_given, remarks)
    require_same_terms(copies)
    return copies


def _try_variance(
    variance: DesignVariance, reference: Reference, stacked: Stacked, options: Options
) -> None:
    """A design that can give no variance should fail now, and not after the long fits."""
    if options.interval == "small_sample":
        variance = small_sample(variance, reference.layout)
    in_subset = np.flatnonzero(stacked.inside[stacked.in_reference] != 0)
    variance.within(in_subset).variances(np.ones((len(in_subset), 1)))


def _variance_finder(options: Options) -> Callable[[Design], DesignVariance]:
    """Copies of one design share its variance, which R takes a while to build."""
    found: dict[int, DesignVariance] = {}

    def variance_of(design: Design) -> DesignVariance:
        if options.variance != "survey" or design._is_from_r:
            return design._variance
        from pysurvdml._designs.in_r import survey_variance

        if id(design) not in found:
            found[id(design)] = survey_variance(design._layout)
        return found[id(design)]

    return variance_of


def _samples(
    stacked: Stacked,
    reference: Reference,
    variance: DesignVariance,
    nonprob: pd.DataFrame,
    options: Options,
    remarks: Remarks,
) -> Samples:
    spec, layout, base = stacked.spec, reference.layout, stacked.base_weights
    used = usable_rows(stacked, options, remarks)
    dropped_a, dropped_b = (
        int(((stacked.inside != 0) & ~used & rows).sum()) for rows in stacked.samples.values()
    )
    domains = find_domains(stacked, used, options, remarks)
    used = used & domains.estimable_rows
    rows_a, rows_b = (np.flatnonzero(part) for part in np.split(used, [len(layout.weights)]))
    weights = layout.weights[rows_a]
    if not layout.census and (zeros := int((layout.weights == 0).sum())):
        remarks.note(
            f"Reference rows with zero weight ({zeros:,}) count in the design alone.",
            topic=Topic.WEIGHTS,
        )
    asked, regressors = _asked(stacked, used, domains, options, remarks)
    outcomes = tuple(read_outcome(y, stacked, used, asked, options, remarks) for y in spec.outcomes)
    if not any(outcome.answered.any() for outcome in outcomes):
        names = listing(outcome.name for outcome in outcomes)
        raise DataError(f"No row in use of the {NONPROB} has an answer to {names}.")
    rows = slice(None) if used.all() else used
    covariates = {name: stacked.columns[name][rows] for name in spec.covariates}
    encoding = (covariates, weights, len(rows_a) + len(rows_b), options.max_columns, remarks)
    for_outcome = for_selection = reference.encode(spec.outcome_terms, *encoding)
    if spec.selection_terms is not spec.outcome_terms:
        for_selection = reference.encode(spec.selection_terms, *encoding)
    cluster_b = np.full(len(rows_b), -1)
    if options.cluster is not None:
        cluster_b = match_clusters(nonprob, options.cluster, layout, rows_b, remarks)
    encoded = for_outcome.covariates | for_selection.covariates
    scale = weight_scale(
        reference, float(weights.sum()), len(rows_b), options, remarks, encoded, len(nonprob)
    )
    size = options.population_size or (None if scale.unbounded else reference.population_size)
    total = Samples(
        options=options,
        spec=spec,
        reference=reference,
        variance=variance,
        scale=scale,
        rows_a=rows_a,
        rows_b=rows_b,
        dropped=(dropped_a, dropped_b),
        base_weights=None if base is None else base[rows_b] / base[rows_b].mean(),
        cluster_b=cluster_b,
        panel_clusters=read_panel_clusters(
            nonprob, options.data_groups, rows_b, cluster_b, remarks
        ),
        outcome_x=for_outcome.matrix,
        selection_x=for_selection.matrix,
        regressors=regressors,
        outcomes=outcomes,
        domains=domains,
        domain_sizes=_domain_sizes(domains, layout.weights, size, options, remarks),
        population_size=size,
        covariates=encoded,
        in_subset_b=stacked.inside_own[len(layout.weights) + rows_b] == 1,
    )
    banners = {one: divided_by_banner(total, one, stacked, used, remarks) for one in spec.banners}
    return replace(total, banners=banners)


def _asked(
    stacked: Stacked, used: Mask, domains: Domains, options: Options, remarks: Remarks
) -> tuple[Mask, Regressors | None]:
    """The rows whose outcomes count, which in a regression need their regressors too."""
    in_a = stacked.in_reference & (stacked.inside == 1)
    in_b = used & ~stacked.in_reference
    if domains.subgroup_codes is not None:
        in_a, in_b = np.zeros_like(in_a), in_b & (domains.subgroup_codes >= 0)
    if stacked.spec.model is None:
        return in_a | in_b, None
    regressors = read_regressors(stacked.spec.model, stacked, used, options, remarks)
    known = ~np.isnan(regressors.values[:, 0])
    return (in_a | in_b) & known, replace(regressors, values=regressors.values[used])


def _domain_sizes(
    domains: Domains, weights: Floats, whole: float | None, options: Options, remarks: Remarks
) -> tuple[float | None, ...]:
    """The N that each domain's `dr1`, `tmle1` and `ht` divide by, where it is known."""
    given = options.domain_size
    if isinstance(given, Mapping):
        keys = [", ".join(map(as_text, key if isinstance(key, tuple) else [key])) for key in given]
        found = locate(domains.labels, keys)
        if (found < 0).any() or len(keys) != len(found):
            raise OptionError(
                f"{option('domain_size')} must give just the levels {listing(domains.labels, 20)}."
            )
        sizes = list(given.values())
        return tuple(float(sizes[position]) for position in found)
    if given is not None:
        return (float(given),)
    everyone = (
        domains.subgroup_codes is None and (domains.codes[: len(weights)][weights > 0] == 0).all()
    )
    if len(domains.labels) == 1 and everyone:
        return (whole,)
    if options.population_size is not None and options.estimand == "mean":
        remarks.note(
            "The estimators that divide by a known size are left out within a domain, since they "
            "need its own size.",
            f"Give that as {option('domain_size')}. Its totals are in {method('totals')}.",
            topic=Topic.DOMAINS,
        )
    return (None,) * len(domains.labels)
