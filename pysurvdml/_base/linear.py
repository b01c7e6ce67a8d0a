"""Linear algebra on a model matrix, with an intercept, without copying the matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pysurvdml._base.arrays import Floats, Mask

_BLOCK_ROWS = 8192
_COLLINEAR = 1e-5  # The share of a column's spread that the earlier ones leave.


def row_blocks(x: Floats, size: int = _BLOCK_ROWS) -> Iterator[tuple[slice, Floats]]:
    """A few rows at a time, so that what is made from them stays small."""
    for start in range(0, len(x), size):
        rows = slice(start, start + size)
        yield rows, x[rows]


@dataclass(frozen=True)
class Basis:
    """An intercept, then each column centred and scaled, so that systems are well conditioned."""

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, x: Floats) -> Self:
        spread = np.ptp(x, axis=0)
        return cls(np.where(spread > 0, x.mean(axis=0), x[0]), np.where(spread > 0, spread, 1))

    def expand(self, x: Floats) -> Floats:
        """The basis columns themselves."""
        columns = np.ones((len(x), x.shape[1] + 1), order="F")
        np.subtract(x, self.centre, out=columns[:, 1:])
        columns[:, 1:] /= self.spread
        return columns

    def blocks(self, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """The same, a few rows at a time."""
        return ((rows, self.expand(block)) for rows, block in row_blocks(x))

    def totals(self, x: Floats, weights: Floats) -> Floats:
        """sum(weights * basis)."""
        total = weights.sum()
        return np.append(total, (weights @ x - total * self.centre) / self.spread)

    def combine(self, x: Floats, coefficients: Floats) -> Floats:
        """basis @ coefficients."""
        slopes = coefficients[1:] / self.spread
        combined = x @ slopes
        combined += coefficients[0] - self.centre @ slopes
        return combined

    def gram(self, x: Floats, weights: Floats | None = None) -> Floats:
        """sum(weights * basis basis')."""
        total = np.zeros((x.shape[1] + 1,) * 2)
        for rows, block in self.blocks(x):
            total += block.T @ (block if weights is None else block * weights[rows, None])
        return total


def solve(matrix: Floats, target: Floats) -> Floats:
    """A solution of a symmetric system that may be singular, or scaled unevenly."""
    size = np.sqrt(np.abs(matrix).max(axis=0))
    size[size == 0] = 1
    return np.linalg.lstsq(matrix / np.outer(size, size), target / size, rcond=1e-12)[0] / size


def independent_columns(x: Floats) -> Mask:
    """The columns that the intercept and the columns before them do not determine."""
    gram = Basis.of(x).gram(x)
    varying = np.flatnonzero(gram.diagonal())
    length = np.sqrt(gram.diagonal()[varying])
    values, vectors = np.linalg.eigh(gram[np.ix_(varying, varying)] / np.outer(length, length))
    keep = np.zeros(len(gram), dtype=bool)
    # These short columns have the same angles between them as the long ones.
    keep[varying] = unspanned((vectors * np.sqrt(values.clip(0))).T, _COLLINEAR)
    return keep[1:]


def unspanned(columns: Floats, tolerance: float) -> Mask:
    """Of columns of unit length, those that lie further than this from the earlier ones' span."""
    keep = np.zeros(columns.shape[1], dtype=bool)
    directions = np.empty(columns.T.shape)
    for j, column in enumerate(columns.T):
        earlier = directions[: keep.sum()]
        for _ in range(2):  # The second pass removes what rounding left.
            column = column - (earlier @ column) @ earlier
        if (length := np.linalg.norm(column)) > tolerance:
            directions[len(earlier)], keep[j] = column / length, True
    return keep
