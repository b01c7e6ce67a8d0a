"""What the pipeline asks of a design: the covariances of weighted totals.

An estimator's part that comes from the reference is, to first order, a weighted total

    T = sum_A w z,

where z holds its influence values. So the design need only give the covariance of such totals, as
`survey::svytotal` does. Every design here writes it as D'D, where D has a row of scaled deviations
for each cluster or replicate, and a column for each total.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from pysurvdml._base.arrays import Floats, Ints

LONELY_PSU = ("fail", "remove", "certainty", "adjust", "average")
_COLUMNS_AT_ONCE = 64


class DesignVariance(Protocol):
    """Python's or R's way to the reference sample's part of a variance."""

    @property
    def df(self) -> float:
        """The degrees of freedom, which may be 0 or infinite."""

    @property
    def description(self) -> str:
        """The method, for the summary."""

    def covariance(self, z: Floats, denominators: Floats | None = None) -> Floats:
        """The covariance matrix of the weighted totals of z's columns.

        `denominators` says that each column linearises a ratio. The weighted total of its own
        matching column is that ratio's denominator. Replicate designs then recompute the ratio in
        each replicate, as `svymean` does.

        A domain with no degrees of freedom may give NaN.
        """

    def variances(self, z: Floats, denominators: Floats | None = None) -> Floats:
        """The diagonal of `covariance`, at a cost in proportion to the columns."""

    def within(self, rows: Ints, domain: Ints | None = None) -> "DesignVariance":
        """The design as `subset` sees it, which takes z with just these rows.

        Both arguments are sorted positions in the whole design, on which this is called.
        `domain`, a part of `rows` and by default all of them, decides the degrees of freedom.
        """


class SumOfSquares(ABC):
    """A variance that is the cross-product of scaled deviations."""

    @abstractmethod
    def deviations(self, z: Floats, denominators: Floats | None) -> Iterator[Floats]:
        """Blocks of deviations, each with z's columns."""

    def covariance(self, z: Floats, denominators: Floats | None = None) -> Floats:
        blocks = self.deviations(z, denominators)
        return sum((block.T @ block for block in blocks), np.zeros((z.shape[1],) * 2))

    def variances(self, z: Floats, denominators: Floats | None = None) -> Floats:
        blocks = self.deviations(z, denominators)
        return sum((np.einsum("ij,ij->j", block, block) for block in blocks), np.zeros(z.shape[1]))


def in_parts(
    variances: Callable[[Floats, Floats | None], Floats], z: Floats, denominators: Floats | None
) -> Floats:
    """Variances a few columns at a time, where all at once would take too much memory."""
    found = np.empty(z.shape[1])
    for start in range(0, z.shape[1], _COLUMNS_AT_ONCE):
        part = slice(start, start + _COLUMNS_AT_ONCE)
        found[part] = variances(z[:, part], None if denominators is None else denominators[:, part])
    return found
