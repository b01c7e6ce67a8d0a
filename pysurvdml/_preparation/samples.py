"""The two samples, checked and encoded: all that the later steps know of the data."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._columns.columns import Column
from pysurvdml._designs.design_variance import DesignVariance
from pysurvdml._designs.layout import Layout
from pysurvdml._designs.small_sample import small_sample
from pysurvdml._preparation.domains import Domains
from pysurvdml._preparation.model_matrix import ModelMatrix
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.references import Reference
from pysurvdml._preparation.regressors import Regressors
from pysurvdml._preparation.specification import Specification
from pysurvdml._preparation.weight_scale import WeightScale


@dataclass(frozen=True, eq=False)
class Samples:
    """One complete copy of the data. As in the paper, A is the reference and B the panel.

    Arrays over the rows in use hold A's rows and then B's.
    """

    options: Options
    spec: Specification
    reference: Reference
    variance: DesignVariance
    scale: WeightScale
    rows_a: Ints  # Positions in the input of the rows in use.
    rows_b: Ints
    dropped: tuple[int, int]  # How many rows of each sample were dropped for missing values.
    base_weights: Floats | None  # The panel's own, scaled to a mean of 1.
    # The design's cluster that each panel row lies in: its position in `layout.clusters`, a later
    # number for one that the design does not list, or -1 where it is unknown.
    cluster_b: Ints
    panel_clusters: Ints | None  # A code that the people who joined together share.
    outcome_x: ModelMatrix
    selection_x: ModelMatrix
    regressors: Regressors | None
    outcomes: tuple[Outcome, ...]
    domains: Domains
    domain_sizes: tuple[float | None, ...]
    population_size: float | None
    # Each covariate before encoding, with the weights of its first rows, which are the reference's.
    covariates: dict[str, tuple[Column, Floats]]
    in_subset_b: Mask  # Whether each panel row in use meets the panel's own part of the subset.
    # The same rows as each banner divides them, by its name.
    banners: dict[str, "Samples"] = field(default_factory=dict)
    panel: pd.DataFrame | None = None  # This copy of the user's frame, with any imputed values.

    @property
    def layout(self) -> Layout:
        return self.reference.layout

    @cached_property
    def adjusted_variance(self) -> DesignVariance:
        """`variance`, with the correction for few clusters if that was asked for."""
        corrected = self.options.interval == "small_sample"
        return small_sample(self.variance, self.layout) if corrected else self.variance

    @property
    def corrects_leverage(self) -> bool:
        """Whether V_B allows for leverage, as it does by default with margins or panel clusters."""
        if self.options.variance in ("textbook", "leverage"):
            return self.options.variance == "leverage"
        return self.panel_clusters is not None or not self.reference.has_rows

    @property
    def panel_units(self) -> int:
        """How many clusters, or else people, joined the panel independently."""
        return self.n_b if self.panel_clusters is None else int(self.panel_clusters.max()) + 1

    @property
    def n_a(self) -> int:
        return len(self.rows_a)

    @property
    def n_b(self) -> int:
        return len(self.rows_b)

    @cached_property
    def weights_a(self) -> Floats:
        """w, on the reference's rows in use and on the population's scale."""
        return self.layout.weights[self.rows_a] * self.scale.factor

    @cached_property
    def weights_b(self) -> Floats:
        """The panel's base weights, or ones where it has none."""
        return np.ones(self.n_b) if self.base_weights is None else self.base_weights

    @property
    def fraction(self) -> float:
        """n_B / Na."""
        return self.n_b / float(self.weights_a.sum())

    @property
    def design_domain(self) -> Ints:
        """The reference domain of every row of the design, in use or not."""
        return self.domains.codes[: len(self.layout.weights)]

    @cached_property
    def reference_domain_b(self) -> Ints:
        return self.domains.codes[len(self.layout.weights) + self.rows_b]

    @cached_property
    def subgroup_b(self) -> Ints | None:
        """The subgroup of each panel row in use, or -1. None where there are no subgroups."""
        codes = self.domains.subgroup_codes
        return None if codes is None else codes[len(self.layout.weights) + self.rows_b]

    @cached_property
    def domain_b(self) -> Ints:
        """The domain of each panel row in use, or -1."""
        domains = self.domains
        lookup = np.full((domains.reference_domain.max() + 1, len(domains.subgroup_labels) + 1), -1)
        lookup[domains.reference_domain, domains.subgroup] = np.arange(len(domains.labels))
        return lookup[self.reference_domain_b, 0 if self.subgroup_b is None else self.subgroup_b]

    def is_routed(self, outcome: Outcome) -> bool:
        """Whether some of those in a domain gave no answer."""
        return bool((self.in_some_subgroup & ~outcome.answered).any())

    def is_conditional(self, outcome: Outcome) -> bool:
        """Whether the reference cannot tell which people the outcome's estimates describe."""
        return self.subgroup_b is not None or self.is_routed(outcome)

    @cached_property
    def in_some_subgroup(self) -> Mask:
        return np.ones(self.n_b, dtype=bool) if self.subgroup_b is None else self.subgroup_b >= 0
