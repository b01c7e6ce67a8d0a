"""The linearised variance of a stratified, multistage sample, as `survey::svyrecvar` gives it.

Let t_hi be the total of w z in cluster i of stratum h, which has n_h sampled clusters whose totals
have the mean t_h. The first stage contributes

    V = sum_h (1 - f_h) n_h / (n_h - 1) sum_i (t_hi - t_h)^2,

where f_h is the sampling fraction, or 0 without `fpc`. With `fpc`, each later stage adds the same
sum for its units within the units of the stage before, times the earlier stages' fractions. So a
unit's *parent* is its stratum at the first stage, and the unit that holds it at a later one.

In a domain, z is 0 outside it, and n_h still counts every cluster. The degrees of freedom are the
number of clusters less the number of strata, among those that hold some of the domain.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import DesignError
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._designs.design_variance import LONELY_PSU, SumOfSquares
from pysurvdml._designs.layout import Layout


@dataclass(frozen=True)
class Reached:
    """The units of one stage that hold some of a domain's rows.

    A parent's other units all have totals of zero. One extra unit stands for them, and its `scale`
    is multiplied by their number, so that a small domain costs little in a large design.
    """

    unit_totals: sparse.csr_array  # Units by rows, holding the weights.
    parent: Ints  # Of each unit.
    scale: Floats  # (1 - f) n / (n - 1), the factor on each unit's squared deviation.
    sampled: Ints  # n, for each parent.
    adjusted: Mask  # The parents whose lonely cluster is centred on the mean of all clusters.

    def deviations(self, z: Floats) -> Floats:
        totals = self.unit_totals @ z
        centres = self._parent_means @ totals
        if self.adjusted.any():
            centres[self.adjusted] = totals.sum(axis=0) / self.sampled.sum()
        totals -= centres[self.parent]
        totals *= np.sqrt(self.scale)[:, None]
        return totals

    @cached_property
    def _parent_means(self) -> sparse.csr_array:
        units = np.arange(len(self.parent))
        return sparse.csr_array((1 / self.sampled[self.parent], (self.parent, units)))


@dataclass(frozen=True)
class ClusterVariance(SumOfSquares):
    """Variation between clusters within strata, and within clusters where `fpc` has stages."""

    layout: Layout
    lonely_psu: str | None = None  # In place of the layout's.
    rows: Ints | None = None  # None is all of them, here and below.
    domain: Ints | None = None

    @cached_property
    def df(self) -> float:
        return self._usual_df()

    def _usual_df(self) -> float:
        layout, rows = self.layout, slice(None) if self.domain is None else self.domain
        clusters = pd.unique(layout.cluster[rows][layout.weights[rows] > 0])
        return float(len(clusters) - len(np.unique(layout.clusters.stratum[clusters])))

    @property
    def description(self) -> str:
        return "linearised, " + ("with fpc" if self.layout.population else "with replacement")

    def within(self, rows: Ints, domain: Ints | None = None) -> Self:
        domain = rows if domain is None else domain
        everyone = len(self.layout.weights)
        if len(domain) == everyone:
            return self
        return replace(self, rows=rows if len(rows) < everyone else None, domain=domain)

    def deviations(self, z: Floats, denominators: Floats | None) -> Iterator[Floats]:
        for stage in self._reached if len(z) else ():
            yield stage.deviations(z)

    @cached_property
    def _reached(self) -> list[Reached]:
        return [self._reach(depth) for depth in range(len(self.layout.sampling))]

    def _reach(self, depth: int) -> Reached:
        stage = self.layout.sampling[depth]
        layout, rows = self.layout, slice(None) if self.rows is None else self.rows
        units, unit = np.unique(layout.stages[depth][rows], return_inverse=True)
        parents, parent = np.unique(stage.parent[units], return_inverse=True)
        sampled, lonely = stage.sampled[parents], stage.lonely[parents]
        scale = stage.share[parents] * sampled / np.maximum(sampled - 1, 1)
        rule = self.lonely_psu or layout.lonely_psu
        if lonely.any():
            if depth == 0 and stage.lonely.all():
                raise DesignError(
                    f"{'Every stratum' if layout.strata else 'The design'} has only one cluster, "
                    f"so no choice of {option('lonely_psu', of='Design')} gives a variance. "
                    f"Merge strata, or check {option('cluster', of='Design')}."
                )
            if rule == "fail" or (depth > 0 and rule == "average"):
                self._refuse_lonely(depth, parents[lonely])
            if rule == "average":  # The other strata are scaled up to stand for the lonely ones.
                scale *= np.nan if lonely.all() else 1 / (1 - lonely.mean())
        # Below the first stage, the mean on which `survey` centres a lonely unit is its own.
        adjusted = lonely & (rule == "adjust" and depth == 0)
        absent = sampled - np.bincount(parent)
        copies = np.append(np.ones(len(units)), absent[absent > 0])
        parent = np.append(parent, np.flatnonzero(absent))
        entries = (layout.weights[rows], (unit, np.arange(len(unit))))
        unit_totals = sparse.csr_array(entries, (len(parent), len(unit)))
        return Reached(unit_totals, parent, scale[parent] * copies, sampled, adjusted)

    def _refuse_lonely(self, depth: int, parents: Ints) -> NoReturn:
        layout = self.layout
        if depth == 0 and layout.strata:
            names = listing(layout.strata.labels[code] for code in parents)
            where = f"Stratum {names} of {layout.strata.name!r} has only one cluster"
        else:
            clusters = np.unique(layout.cluster[np.isin(layout.stages[depth - 1], parents)])
            names = listing(layout.clusters.labels[k] for k in layout.clusters.label[clusters])
            where = f"Cluster {names} has only one unit at stage {depth + 1}"
        choices = listing(LONELY_PSU[1:] if depth == 0 else LONELY_PSU[1:-1])
        raise DesignError(
            f"{where}, so its variance is unknown. Merge it with another, or set "
            f"{option('lonely_psu', of='Design')} to one of {choices}."
        )
