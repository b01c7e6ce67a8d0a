"""From the users' frames to `Samples`, step by step."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.labels import as_text, locate
from pysurvdml._base.notes import NONPROB, Remarks, listing
from pysurvdml._designs.cluster_matching import match_clusters
from pysurvdml._designs.design import Design
from pysurvdml._designs.design_variance import DesignVariance
from pysurvdml._designs.small_sample import small_sample
from pysurvdml._preparation.domains import Domains, find_domains
from pysurvdml._preparation.imputation import impute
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
    copies = []
    for reference, nonprob in inputs:
        base = read_base_weights(nonprob, options.data_weights, remarks)
        stacked = stack(spec, reference, nonprob, base, remarks)
        warn_of_codes(stacked, remarks)
        check_compared_labels(stacked, remarks)
        variance = variance_of(reference.design)
        reached = np.flatnonzero(stacked.inside[stacked.in_reference] != 0)
        checked = (
            small_sample(variance, reference.layout)
            if options.interval == "small_sample"
            else variance
        )
        checked.within(reached).variances(np.ones((len(reached), 1)))  # Fail before long fits.
        completed = [stacked]
        if isinstance(options.missing, Imputer):
            if len(inputs) > 1:
                raise OptionError("missing=Mice() cannot be honoured on data already imputed.")
            completed = impute(stacked, options, options.missing, reference, seed, run, remarks)
        copies += [
            _samples(copy, reference, variance, nonprob, base, options, remarks)
            for copy in completed
        ]
    _require_alike(copies)
    return copies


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


def _require_alike(copies: list[Samples]) -> None:
    if len({(copy.domains.labels, tuple(copy.domain_sizes)) for copy in copies}) > 1:
        raise DataError("The levels of by= differ between imputed copies. Merge the rare ones.")
    for outcomes in zip(*(copy.outcomes for copy in copies), strict=True):
        if len({outcome.levels for outcome in outcomes}) > 1:
            raise DataError(f"The levels of {outcomes[0].name} differ between imputed copies.")
    if len({copy.regressors and copy.regressors.names for copy in copies}) > 1:
        raise DataError("The regressors' levels differ between imputed copies. Merge rare ones.")


def _samples(
    stacked: Stacked,
    reference: Reference,
    variance: DesignVariance,
    nonprob: pd.DataFrame,
    base: Floats | None,
    options: Options,
    remarks: Remarks,
) -> Samples:
    spec, layout = stacked.spec, reference.layout
    used = usable_rows(stacked, options, remarks)
    lost_a, lost_b = (
        int(((stacked.inside != 0) & ~used & r).sum()) for r in stacked.samples.values()
    )
    domains = find_domains(stacked, used, options, remarks)
    used = used & domains.estimable_rows
    rows_a, rows_b = (np.flatnonzero(part) for part in np.split(used, [len(layout.weights)]))
    weights = layout.weights[rows_a]
    if not layout.census and (zeros := int((layout.weights == 0).sum())):
        remarks.note(f"Reference rows with zero weight ({zeros:,}) count in the design alone.")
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
    scale = weight_scale(reference, float(weights.sum()), len(rows_b), options, remarks)
    size = options.population_size or (None if scale.unbounded else reference.population_size)
    return Samples(
        options=options,
        spec=spec,
        reference=reference,
        variance=variance,
        scale=scale,
        rows_a=rows_a,
        rows_b=rows_b,
        dropped=(lost_a, lost_b),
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
        covariates=for_outcome.covariates | for_selection.covariates,
    )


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
                f"domain_size must give just the levels {listing(domains.labels, 20)}."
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
            "Within a domain, dr1, tmle1 and ht need its own size, as domain_size=. Its totals are "
            "in totals()."
        )
    return (None,) * len(domains.labels)
