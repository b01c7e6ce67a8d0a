"""The ways to average any variable in a cell, which quantiles and coefficients are solved with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.estimator_names import GAP
from pysurvdml._estimators.cells import Cell
from pysurvdml._estimators.regions import Estimate
from pysurvdml._estimators.score import Score


@dataclass(frozen=True)
class Source:
    """One sample's answers, with weights that sum to 1 and are zero for those who gave none."""

    y: Floats
    weights: Floats
    mean: Callable[[Floats], Score]  # Of variables on the same rows, which are zero likewise.
    in_reference: bool = False
    has_error: bool = True
    finite: bool = True

    def estimate(self, score: Score, limits: Floats | None = None) -> Estimate:
        return Estimate(score, self.has_error, self.finite, limits=limits)


def sources(cell: Cell) -> Iterator[tuple[str, Source]]:
    """The estimators that need no model of the outcome."""

    def share(weights: Floats) -> Floats:
        return weights / weights.sum()

    y, inverse_p, base = (
        cell.y[0],
        cell.among_members(cell.inverse_p),
        cell.among_members(cell.base),
    )
    yield "ipw", Source(y, share(inverse_p), cell.weighted, has_error=cell.weighting is not None)
    yield "naive", Source(y, share(base), cell.unadjusted, finite=False)
    if (answered := cell.reference_answers) is not None:
        weights = share(np.where(answered, cell.region.weights, 0))
        yield "hajek", Source(cell.reference_y[0], weights, cell.of_reference, in_reference=True)


def with_gap(found: dict[str, Estimate]) -> Iterator[tuple[str, Estimate]]:
    """The estimates, and the difference between the two samples' where there are both."""
    yield from found.items()
    if "hajek" in found:
        yield GAP, Estimate(found["dr2"].score - found["hajek"].score)
