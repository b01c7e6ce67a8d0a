"""The rows of both samples in each reference domain, and influence values laid out on all rows.

A reference domain is one that the reference can identify. An estimate's influence values cover its
own reference domain alone, so that many domains cost no more than one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._designs.design_variance import DesignVariance
from pysurvdml._estimators.linearisation import Influence, Linearised, is_zero
from pysurvdml._preparation.samples import Samples


@dataclass(frozen=True, eq=False)
class WholeDesign:
    """The influence values of the sum of all the design's weights, which reach every domain."""

    samples: Samples

    def reference_influence(self, coefficients: Floats) -> Influence:
        return coefficients * np.full(len(self.samples.layout.weights), self.samples.scale.factor)

    def panel_influence(self, coefficients: Floats) -> Influence:
        return 0.0


class ReferenceDomains:
    """The reference domains of one copy of the data. Indexing it gives the rows of one."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.whole_design = samples, WholeDesign(samples)
        # The rows of the design on which any estimate's z can be other than zero.
        self.design_rows = self.positions((samples.design_domain >= 0) | samples.scale.rescaled)
        self._found: dict[int, DomainRows] = {}

    def __getitem__(self, index: int) -> "DomainRows":
        if index not in self._found:
            self._found[index] = DomainRows(self, index)
        return self._found[index]

    def positions(self, inside: Mask) -> Ints:
        """Rows of zero weight stay in a design that is otherwise whole, as they do in `survey`."""
        whole = inside[self.samples.layout.weights > 0].all()
        return np.arange(len(inside)) if whole else np.flatnonzero(inside)


class DomainRows:
    """One reference domain's rows.

    `design` holds their positions in the design, with any rows dropped for missing values, which
    still count in its variance. `a` and `b` pick them from each sample's rows in use.
    """

    def __init__(self, domains: ReferenceDomains, index: int) -> None:
        self.domains, self.samples = domains, domains.samples
        inside = self.samples.design_domain == index
        self.design = domains.positions(inside)
        self.inside: Mask = inside[self.design]  # False only on rows of zero weight.
        self.weights = self.samples.layout.weights[self.design]
        self.a = _selection(inside[self.samples.rows_a])
        self.b = _selection(self.samples.reference_domain_b == index)
        self._design_rows_in_use = self.samples.rows_a[self.a]

    def on_design(self, values: Floats) -> Floats:
        """Values of the reference rows in use, with zero on the domain's dropped rows."""
        if len(self._design_rows_in_use) == len(self.design):
            return values
        padded = np.zeros((len(values), len(self.design)))
        padded[:, self._places_in_use] = values
        return padded

    def z_on_all_rows(self, estimate: Linearised) -> Floats:
        """z with its model corrections, on the rows of all the reference domains."""
        z = np.zeros((len(estimate.value), len(self.samples.layout.weights)))
        for model, coefficients in estimate.corrections.items():
            z += model.reference_influence(coefficients)
        own_rows = self.design if len(self.design) < z.shape[1] else slice(None)
        z[:, own_rows] += estimate.reference_influence
        rows = self.domains.design_rows
        return z if len(rows) == z.shape[1] else z[:, rows]

    def u_on_all_rows(self, estimate: Linearised) -> Floats:
        """u with its model corrections, on all the panel's rows in use."""
        u = np.zeros((len(estimate.value), self.samples.n_b))
        u[:, self.b] = estimate.panel_influence
        for model, coefficients in estimate.corrections.items():
            if not is_zero(addition := model.panel_influence(coefficients)):
                u += addition
        return u

    def degrees_of_freedom(self, variance: DesignVariance) -> float:
        """Those of the design variance; infinite where all the domain's people were surveyed."""
        return np.inf if self.is_enumerated else variance.df

    @cached_property
    def variance_within(self) -> DesignVariance:
        """For a z on the domain's own rows."""
        return self.samples.adjusted_variance.within(self.design)

    @cached_property
    def variance_on_all_rows(self) -> DesignVariance:
        """For `z_on_all_rows`. The degrees of freedom are still the domain's own."""
        return self.samples.adjusted_variance.within(self.domains.design_rows, self.design)

    @cached_property
    def _places_in_use(self) -> Ints:
        return np.searchsorted(self.design, self._design_rows_in_use)

    @cached_property
    def is_enumerated(self) -> bool:
        return self.samples.layout.is_enumerated(self.design)


def _selection(chosen: Mask) -> Ints | slice:
    """A slice where all are chosen, since that makes no copy."""
    return slice(None) if chosen.all() else np.flatnonzero(chosen)
