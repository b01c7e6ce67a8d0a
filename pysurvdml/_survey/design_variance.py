"""The design covariance of weighted totals: what `survey::svytotal` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import DesignError
from pysurvdml._base.notes import listing
from pysurvdml._survey.layout import Layout, ReplicateWeights, first_rows

LONELY_PSU = ("fail", "remove", "certainty", "adjust", "average")
_CENSUS = 1e-7  # A stratum whose correction is below this was enumerated.


class DesignVariance(Protocol):
    """Python's or R's way to the reference sample's part of a variance."""

    @property
    def df(self) -> float:
        """The design's degrees of freedom."""

    @property
    def description(self) -> str:
        """The method, for the summary."""

    def covariance(self, z: Floats) -> Floats:
        """The covariance matrix of the weighted totals of z's columns."""


@dataclass(frozen=True)
class ReplicateVariance:
    """The spread of the totals over replicate weights."""

    weights: Floats
    replicates: ReplicateWeights

    @cached_property
    def df(self) -> float:
        return float(np.linalg.matrix_rank(self.replicates.weights) - 1)

    @property
    def description(self) -> str:
        return f"{len(self.replicates.rscales)} replicate weights"

    def covariance(self, z: Floats) -> Floats:
        spec = self.replicates
        totals = spec.weights.T @ z
        centre = self.weights @ z if spec.mse else totals[spec.rscales > 0].mean(axis=0)
        deviations = (totals - centre) * np.sqrt(spec.scale * spec.rscales)[:, None]
        return deviations.T @ deviations


@dataclass(frozen=True)
class _Stage:
    """Units within parents: clusters within strata, or one stage's units within the last's."""

    unit_totals: sparse.csr_array  # Units by rows, holding the weights.
    parent_means: sparse.csr_array  # Parents by units.
    parent: Ints
    root_scale: Floats


@dataclass(frozen=True)
class ClusterVariance:
    """Variation between clusters within strata, and within clusters where `fpc` has stages."""

    layout: Layout

    @cached_property
    def df(self) -> float:
        used = self.layout.weights > 0
        clusters, strata = self.layout.cluster[used], self.layout.stratum[used]
        return float(
            np.count_nonzero(np.bincount(clusters)) - np.count_nonzero(np.bincount(strata))
        )

    @property
    def description(self) -> str:
        return "linearised, " + ("with fpc" if self.layout.population else "with replacement")

    def covariance(self, z: Floats) -> Floats:
        total = np.zeros((z.shape[1], z.shape[1]))
        for stage in self._stages:
            totals = stage.unit_totals @ z
            deviations = totals - (stage.parent_means @ totals)[stage.parent]
            deviations *= stage.root_scale[:, None]
            total += deviations.T @ deviations
        return total

    @cached_property
    def _stages(self) -> list[_Stage]:
        layout = self.layout
        rows = np.arange(len(layout.weights))
        stages, parent_of_row, reach = [], layout.stratum, np.ones(len(rows))
        for depth, population in enumerate(layout.population or (np.full(len(rows), np.inf),)):
            unit = layout.stages[depth]
            first = first_rows(unit)
            parent = parent_of_row[first]
            sampled = np.bincount(parent)[parent]
            fraction = sampled / population[first]
            correction = np.where(1 - fraction < _CENSUS, 0, 1 - fraction)
            lonely = (sampled == 1) & (correction > 0)
            scale = reach[first] * correction * sampled / np.maximum(sampled - 1, 1)
            if lonely.any():
                scale *= self._lonely_factor(depth, parent, lonely, first)
            # An adjusted lonely cluster is centred on zero, not on itself.
            share = np.where(lonely & (layout.lonely_psu == "adjust"), 0, 1 / sampled)
            stages.append(
                _Stage(
                    sparse.csr_array((layout.weights, (unit, rows))),
                    sparse.csr_array((share, (parent, np.arange(len(first))))),
                    parent,
                    np.sqrt(scale),
                )
            )
            parent_of_row, reach = unit, reach * fraction[unit]
        return stages

    def _lonely_factor(self, depth: int, parent: Ints, lonely: np.ndarray, first: Ints) -> float:
        """Refuse strata of one cluster, or make up for them, as `lonely_psu` says."""
        layout = self.layout
        strata = int(parent.max()) + 1
        if depth == 0 and lonely.all():
            raise DesignError(
                f"{'Every stratum' if layout.strata else 'The design'} has only one cluster, so no "
                "lonely_psu choice gives a variance. Merge strata, or check cluster=."
            )
        if layout.lonely_psu == "fail" or (depth > 0 and layout.lonely_psu == "average"):
            if depth == 0 and layout.strata:
                names = listing(layout.strata.labels[code] for code in parent[lonely])
                where = f"Stratum {names} of {layout.strata.name!r} has only one cluster"
            else:
                codes = layout.clusters.label[layout.cluster[first[lonely]]]
                names = listing(layout.clusters.labels[code] for code in codes)
                where = f"Cluster {names} has only one unit at stage {depth + 1}"
            choices = listing(LONELY_PSU[1:] if depth == 0 else LONELY_PSU[1:-1])
            raise DesignError(
                f"{where}, so its variance is unknown. Merge it with another, or set lonely_psu= "
                f"to one of {choices}."
            )
        return strata / (strata - int(lonely.sum())) if layout.lonely_psu == "average" else 1.0


def python_variance(layout: Layout) -> DesignVariance:
    """The variance that a layout describes, computed without R."""
    if layout.replicates:
        return ReplicateVariance(layout.weights, layout.replicates)
    return ClusterVariance(layout)
