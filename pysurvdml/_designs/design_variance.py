"""What the pipeline asks of a design: covariances of weighted totals, as `survey::svytotal`'s."""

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

    def covariance(self, z: Floats, bases: Floats | None = None) -> Floats:
        """The covariance matrix of the weighted totals of z's columns.

        `bases` says that each column linearises a ratio, whose denominator is the weighted total
        of the same column of `bases`. Replicate designs then recompute the ratio in each
        replicate, as `svymean` does. A domain with no degrees of freedom may give NaN.
        """

    def variances(self, z: Floats, bases: Floats | None = None) -> Floats:
        """The diagonal of `covariance`, at a cost in proportion to the columns."""

    def within(self, rows: Ints, domain: Ints | None = None) -> "DesignVariance":
        """The design as `subset` sees it, which takes z with just these rows.

        Both arguments are sorted positions in the whole design, on which this is called.
        `domain`, a part of `rows` and by default all of them, decides the degrees of freedom.
        """


class SumOfSquares(ABC):
    """A variance that is the cross-product of scaled deviations."""

    @abstractmethod
    def deviations(self, z: Floats, bases: Floats | None) -> Iterator[Floats]:
        """Blocks of deviations, each with z's columns."""

    def covariance(self, z: Floats, bases: Floats | None = None) -> Floats:
        blocks = self.deviations(z, bases)
        return sum((block.T @ block for block in blocks), np.zeros((z.shape[1],) * 2))

    def variances(self, z: Floats, bases: Floats | None = None) -> Floats:
        blocks = self.deviations(z, bases)
        return sum((np.einsum("ij,ij->j", block, block) for block in blocks), np.zeros(z.shape[1]))


def in_parts(
    variances: Callable[[Floats, Floats | None], Floats], z: Floats, bases: Floats | None
) -> Floats:
    """Variances a few columns at a time, where all at once would take too much memory."""
    found = np.empty(z.shape[1])
    for start in range(0, z.shape[1], _COLUMNS_AT_ONCE):
        part = slice(start, start + _COLUMNS_AT_ONCE)
        found[part] = variances(z[:, part], None if bases is None else bases[:, part])
    return found
