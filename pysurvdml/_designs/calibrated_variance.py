"""The linearised variance after calibration (Deville and Särndal, JASA 1992).

Calibration fixes the totals of the margins' columns x, so only what they leave of z can vary:

    V(sum w z) = V(sum w e),   e = z - x' B,   B = (sum d x x')^-1 sum d x z,

where d and w are the weights before and after, and V on the right is `cluster_variance`'s. After
several calibrations the residuals are taken in turn, as `survey::svyrecvar` takes them.
"""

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

    def deviations(self, z: Floats, denominators: Floats | None) -> Iterator[Floats]:
        layout = self.clusters.layout
        weighted = np.zeros((len(layout.weights), z.shape[1]))
        weighted[slice(None) if self.rows is None else self.rows] = z
        weighted *= layout.weights[:, None]
        for step in layout.calibrations:
            weighted = step.residuals(_unweighted(weighted, step.after)) * step.after[:, None]
        return self.clusters.deviations(_unweighted(weighted, layout.weights), None)

    def variances(self, z: Floats, denominators: Floats | None = None) -> Floats:
        return in_parts(super().variances, z, None)


def _unweighted(columns: Floats, weights: Floats) -> Floats:
    """The columns divided by the weights, and 0 where a weight is 0."""
    return columns / np.where(weights > 0, weights, np.inf)[:, None]
