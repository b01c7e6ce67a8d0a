"""Linear algebra on a model matrix, with an intercept, without copying the matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.coded import CodedMatrix, Matrix

MANY_ROWS = 100_000  # From here on, a pass over all the rows is worth sparing.
_SOME_ROWS = 20_000
_BLOCK_ROWS = 8192
_COLLINEAR = 1e-5  # The share of a column's length that the earlier ones leave.


def row_blocks(x: Matrix, size: int = _BLOCK_ROWS) -> Iterator[tuple[slice, Floats]]:
    """A few rows at a time, so that what is made from them stays small."""
    for start in range(0, len(x), size):
        rows = slice(start, start + size)
        yield rows, np.asarray(x[rows])


@dataclass(frozen=True)
class Basis:
    """An intercept, then each column centred and scaled, so that systems are well conditioned."""

    centre: Floats
    scale: Floats  # Each column's range, or 1 for a constant.

    @classmethod
    def of(cls, x: Matrix) -> Self:
        step = len(x) // _SOME_ROWS if len(x) >= MANY_ROWS else 1  # Rough scales serve as well.
        x = np.asarray(x[::step])
        scale = np.ptp(x, axis=0)
        return cls(np.where(scale > 0, x.mean(axis=0), x[0]), np.where(scale > 0, scale, 1))

    @property
    def is_near_zero(self) -> bool:
        """Whether sums of the columns as they are can be centred afterwards, with no real loss."""
        return bool((np.abs(self.centre) <= 10 * self.scale).all())

    def expand(self, x: Matrix) -> Floats:
        """The basis columns themselves."""
        columns = np.ones((len(x), x.shape[1] + 1), order="F")
        np.subtract(np.asarray(x), self.centre, out=columns[:, 1:])
        columns[:, 1:] /= self.scale
        return columns

    def blocks(self, x: Matrix) -> Iterator[tuple[slice, Floats]]:
        """The same, a few rows at a time."""
        return ((rows, self.expand(block)) for rows, block in row_blocks(x))

    def totals(self, x: Matrix, weights: Floats) -> Floats:
        """sum(weights * basis); for each row of `weights`, if it has rows."""
        if not self.is_near_zero and len(x):
            return np.sum([weights[..., rows] @ block for rows, block in self.blocks(x)], axis=0)
        total = weights.sum(axis=-1, keepdims=True)
        return np.append(total, (weights @ x - total * self.centre) / self.scale, axis=-1)

    def combine(self, x: Matrix, coefficients: Floats) -> Floats:
        """basis @ coefficients; for each row of `coefficients`, if it has rows."""
        if not self.is_near_zero:
            return np.hstack([coefficients @ block.T for _, block in self.blocks(x)])
        slopes = coefficients[..., 1:] / self.scale
        combined = slopes @ x.T if isinstance(x, np.ndarray) else (x @ slopes.T).T
        combined += coefficients[..., :1] - (slopes @ self.centre)[..., None]
        return combined

    def gram(self, x: Matrix, weights: Floats | None = None) -> Floats:
        """sum(weights * basis basis')."""
        weights = np.ones(len(x)) if weights is None else weights
        is_costly = isinstance(x, CodedMatrix) or (len(x) >= MANY_ROWS and weights.min() >= 0)
        if is_costly and self.is_near_zero:
            return self._gram_centred_last(x, weights)
        total = np.zeros((x.shape[1] + 1,) * 2)
        for rows, block in self.blocks(x):
            total += block.T @ (block * weights[rows, None])
        return total

    def _gram_centred_last(self, x: Matrix, weights: Floats) -> Floats:
        raw = np.empty((x.shape[1] + 1,) * 2)
        raw[0] = raw[:, 0] = np.append(weights.sum(), weights @ x)
        if isinstance(x, CodedMatrix):
            raw[1:, 1:] = x.gram(weights)
        elif np.ptp(weights) == 0:
            raw[1:, 1:] = weights[0] * (x.T @ x)
        else:
            rooted = (block * np.sqrt(weights[rows, None]) for rows, block in row_blocks(x))
            raw[1:, 1:] = sum(block.T @ block for block in rooted)
        change = np.diag(np.append(1, 1 / self.scale))
        change[0, 1:] = -self.centre / self.scale
        return change.T @ raw @ change


def two_valued(x: Floats) -> tuple[Floats, Floats, Mask]:
    """Each column's least and greatest value, and whether it takes no other."""
    low, high = x.min(axis=0), x.max(axis=0)
    return low, high, ((x == low) | (x == high)).all(axis=0)


def effective_size(weights: Floats) -> float:
    """Kish's: the rows of an equally weighted sample of the same precision."""
    return float(weights.sum() ** 2 / (weights @ weights))


def solve(matrix: Floats, target: Floats) -> Floats:
    """A solution of a symmetric system that may be singular, or scaled unevenly."""
    size = np.sqrt(np.abs(matrix).max(axis=0))
    size[size == 0] = 1
    return np.linalg.lstsq(matrix / np.outer(size, size), target / size, rcond=1e-12)[0] / size


def symmetric_inverse(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix, as `solve` would apply it."""
    size = np.sqrt(np.abs(matrix).max(axis=0))
    scale = np.outer(*[np.where(size > 0, size, 1)] * 2)
    return np.linalg.pinv(matrix / scale, rcond=1e-12, hermitian=True) / scale


def independent_columns(x: Matrix) -> Mask:
    """The columns that the intercept and the columns before them do not determine."""
    # Columns that are independent in some of the rows are so in all.
    if len(x) >= MANY_ROWS and (keep := independent_columns(x[:_SOME_ROWS])).all():
        return keep
    basis = Basis.of(x)
    gram = sum((block.T @ block for _, block in basis.blocks(x)), np.zeros((1, 1)))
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
