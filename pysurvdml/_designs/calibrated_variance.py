"""The linearised variance after calibration: that of the residuals from the margins' columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._designs.cluster_variance import ClusterVariance
from pysurvdml._designs.design_variance import SumOfSquares, in_parts


@dataclass(frozen=True)
class CalibratedVariance(SumOfSquares):
    """A domain's residuals are not zero outside it, so every stratum takes part in its variance."""

    clusters: ClusterVariance
    rows: Ints | None = None  # None is all of them.

    @property
    def df(self) -> float:
        return self.clusters.df

    @property
    def description(self) -> str:
        return f"{self.clusters.description}, on the residuals from calibration"

    def within(self, rows: Ints, domain: Ints | None = None) -> Self:
        everyone = np.arange(len(self.clusters.layout.weights))
        clusters = self.clusters.within(everyone, rows if domain is None else domain)
        return replace(self, clusters=clusters, rows=rows)

    def deviations(self, z: Floats, bases: Floats | None) -> Iterator[Floats]:
        layout = self.clusters.layout
        weighted = np.zeros((len(layout.weights), z.shape[1]))
        weighted[slice(None) if self.rows is None else self.rows] = z
        weighted *= layout.weights[:, None]
        for step in layout.calibrations:  # In survey's order, and with its weights.
            weighted = step.residuals(_unweighted(weighted, step.after)) * step.after[:, None]
        return self.clusters.deviations(_unweighted(weighted, layout.weights), None)

    def variances(self, z: Floats, bases: Floats | None = None) -> Floats:
        return in_parts(super().variances, z, None)


def _unweighted(columns: Floats, weights: Floats) -> Floats:
    return columns / np.where(weights > 0, weights, np.inf)[:, None]
