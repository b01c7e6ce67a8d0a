"""The two samples, checked and encoded: all that the later steps know of the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.labels import as_text, locate
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._running.jobs import Runner
from pysurvdml._samples.domains import Domains, find_domains
from pysurvdml._samples.imputation import impute
from pysurvdml._samples.missing import usable_rows, warn_of_codes
from pysurvdml._samples.model_matrix import ModelMatrix, model_matrix
from pysurvdml._samples.options import Imputer, Options
from pysurvdml._samples.outcomes import Outcome, read_outcome
from pysurvdml._samples.stacked import Specification, Stacked, specify, stack
from pysurvdml._samples.weight_scale import WeightScale, weight_scale
from pysurvdml._survey.cluster_matching import match_clusters
from pysurvdml._survey.design import Design
from pysurvdml._survey.design_variance import DesignVariance
from pysurvdml._survey.layout import Layout
from pysurvdml._tables.columns import Column


@dataclass(frozen=True)
class Samples:
    """One complete copy of the data. "a" is the reference sample, and "b" the nonprobability one.

    Arrays over the rows in use hold a's rows and then b's.
    """

    layout: Layout
    variance: DesignVariance
    scale: WeightScale
    rows_a: Ints  # Positions in the input of the rows in use.
    rows_b: Ints
    cluster_b: Ints  # Position in `layout.clusters` or beyond it; -1 where unknown.
    outcome_x: ModelMatrix
    selection_x: ModelMatrix
    outcomes: tuple[Outcome, ...]
    domains: Domains
    domain_sizes: tuple[float | None, ...]
    population_size: float | None
    spec: Specification
    covariates: dict[str, Column]  # Before encoding, on the rows in use.

    @property
    def n_a(self) -> int:
        return len(self.rows_a)

    @property
    def n_b(self) -> int:
        return len(self.rows_b)

    @cached_property
    def weights(self) -> Floats:
        """The weights of a's rows in use, on the population's scale."""
        return self.layout.weights[self.rows_a] * self.scale.factor

    @property
    def fraction(self) -> float:
        """n_B / Na."""
        return self.n_b / float(self.weights.sum())

    @property
    def design_domain(self) -> Ints:
        """The domain of every row of the design, in use or not."""
        return self.domains.codes[: len(self.layout.weights)]

    @cached_property
    def domain_b(self) -> Ints:
        return self.domains.codes[len(self.layout.weights) + self.rows_b]


def prepare(
    pairs: list[tuple[Design, pd.DataFrame, pd.DataFrame]],
    options: Options,
    seed: int,
    run: Runner,
    remarks: Remarks,
) -> list[Samples]:
    """One `Samples` for each imputed copy, from (design, reference, nonprobability) triples."""
    first, reference, nonprob = pairs[0]
    spec = specify(options, reference, nonprob, first._columns, remarks)
    variances: dict[int, DesignVariance] = {}
    copies = []
    for design, reference, nonprob in pairs:
        if id(design) not in variances:
            variances[id(design)] = _checked_variance(design, options)
        stacked = stack(spec, reference, nonprob, design._layout.weights, remarks)
        warn_of_codes(stacked, spec, remarks)
        completed = [stacked]
        if isinstance(options.missing, Imputer):
            if len(pairs) > 1:
                raise OptionError("missing=Mice() cannot be honoured on data already imputed.")
            completed = impute(stacked, spec, options.missing, design._layout, seed, run, remarks)
        copies += [
            _samples(copy, spec, design._layout, variances[id(design)], nonprob, options, remarks)
            for copy in completed
        ]
    if len({(copy.domains.labels, tuple(copy.domain_sizes)) for copy in copies}) > 1:
        raise DataError("The levels of by= differ between imputed copies. Merge the rare ones.")
    return copies


def _checked_variance(design: Design, options: Options) -> DesignVariance:
    variance = design._variance
    if options.variance == "survey" and not design._is_from_r:
        from pysurvdml._survey.in_r import survey_variance

        variance = survey_variance(design._layout)
    variance.covariance(np.ones((len(design._layout.weights), 1)))  # Fail before the long fits.
    return variance


def _samples(
    stacked: Stacked,
    spec: Specification,
    layout: Layout,
    variance: DesignVariance,
    nonprob: pd.DataFrame,
    options: Options,
    remarks: Remarks,
) -> Samples:
    policy = options.missing if isinstance(options.missing, str) else "raise"
    used = usable_rows(stacked, spec, policy, remarks)
    domains = find_domains(stacked, spec, used, remarks)
    used = used & domains.estimable_rows
    design_rows = len(layout.weights)
    rows_a, rows_b = np.flatnonzero(used[:design_rows]), np.flatnonzero(used[design_rows:])
    weights = layout.weights[rows_a]
    if zeros := int((layout.weights == 0).sum()):
        remarks.note(f"Reference rows with zero weight ({zeros:,}) count in the design alone.")
    outcomes = tuple(read_outcome(y, stacked, used, options, remarks) for y in spec.outcomes)
    rows = slice(None) if used.all() else used
    covariates = {name: stacked.columns[name][rows] for name in spec.covariates}
    encoding = (covariates, weights, len(rows_a) + len(rows_b), options.max_columns, remarks)
    outcome_x = selection_x = model_matrix(spec.outcome_terms, *encoding)
    if spec.selection_terms is not spec.outcome_terms:
        selection_x = model_matrix(spec.selection_terms, *encoding)
    return Samples(
        layout=layout,
        variance=variance,
        scale=weight_scale(layout.weights, float(weights.sum()), len(rows_b), options, remarks),
        rows_a=rows_a,
        rows_b=rows_b,
        cluster_b=np.full(len(rows_b), -1)
        if options.cluster is None
        else match_clusters(nonprob, options.cluster, layout, rows_b, remarks),
        outcome_x=outcome_x,
        selection_x=selection_x,
        outcomes=outcomes,
        domains=domains,
        domain_sizes=_domain_sizes(domains, layout.weights, options, remarks),
        population_size=options.population_size,
        spec=spec,
        covariates=covariates,
    )


def _domain_sizes(
    domains: Domains, weights: Floats, options: Options, remarks: Remarks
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
    if len(domains.labels) == 1 and (domains.codes[: len(weights)][weights > 0] == 0).all():
        return (options.population_size,)
    if options.population_size is not None:
        remarks.note(
            "Within a domain, dr1, tmle1 and ht need its own size, as domain_size=. Its totals are "
            "in totals()."
        )
    return (None,) * len(domains.labels)
