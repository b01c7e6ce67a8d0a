"""The variance from replicate weights, as `survey::svrVar` gives it.

With T_r the total of z under the weights of replicate r,

    V = scale * sum_r rscales_r (T_r - centre)^2.

The centre is the full sample's total if `mse` is set, and otherwise the mean of the T_r. Where z
linearises a ratio whose denominator is S, T_r is multiplied by S / S_r, which is the same as
recomputing the ratio in each replicate. The degrees of freedom are the rank of the replicate
weights less 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._designs.design_variance import SumOfSquares
from pysurvdml._designs.layout import ReplicateWeights

_RANK_TOLERANCE = 1e-5  # That of `survey::degf`, which rounding of the weights seldom exceeds.


@dataclass(frozen=True)
class ReplicateVariance(SumOfSquares):
    """The variance of totals, or of ratios, between replicates."""

    weights: Floats
    replicates: ReplicateWeights
    rows: Ints | None = None  # None is all of them, here and below.
    domain: Ints | None = None

    @cached_property
    def df(self) -> float:
        columns = self.replicates.weights
        if self.domain is None and self.replicates.df is not None:
            return self.replicates.df
        return float(max(_rank(columns if self.domain is None else columns[self.domain]) - 1, 0))

    @property
    def description(self) -> str:
        return f"{len(self.replicates.rscales)} replicate weights"

    def within(self, rows: Ints, domain: Ints | None = None) -> Self:
        domain = rows if domain is None else domain
        if len(domain) == len(self.weights):
            return self
        return replace(self, rows=rows if len(rows) < len(self.weights) else None, domain=domain)

    def deviations(self, z: Floats, denominators: Floats | None) -> Iterator[Floats]:
        spec, rows = self.replicates, slice(None) if self.rows is None else self.rows
        weights, columns = self.weights[rows], spec.weights[rows].T
        totals = columns @ z
        kept = np.ones(totals.shape, dtype=bool)
        if denominators is not None:
            sizes = columns @ denominators
            kept = sizes != 0  # A replicate that misses the domain has no ratio, and is dropped.
            totals *= (weights @ denominators) / np.where(kept, sizes, 1)
        counted = kept & (spec.rscales > 0)[:, None]
        mean = (totals * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
        centre = weights @ z if spec.mse else mean
        yield (totals - centre) * kept * np.sqrt(spec.scale * spec.rscales)[:, None]


def _rank(columns: Floats) -> int:
    """The rank by R's `qr`: a column counts if those before it leave enough of its length."""
    if not len(columns):
        return 0
    left = np.asarray(np.linalg.qr(columns, mode="r"))  # The same angles, in fewer rows.
    lengths = np.linalg.norm(left, axis=0)
    rank = 0
    for position, length in enumerate(lengths):
        remaining = np.linalg.norm(left[:, position])
        if remaining > _RANK_TOLERANCE * length:
            direction, later = left[:, position] / remaining, left[:, position + 1 :]
            later -= np.outer(direction, direction @ later)
            rank += 1
    return rank
