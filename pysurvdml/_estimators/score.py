"""Estimates together with their linearisation, so that arithmetic carries the variance along."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pysurvdml._base.arrays import Floats

Columns = Floats | float  # A row for each value, or one row for all. A plain 0 is all zeros.


class Spread(Protocol):
    """A few variables on all the rows, through which a domain's estimate depends on the others."""

    def z(self, coefficients: Floats) -> Columns:
        """Their combinations on every row of the design."""

    def u(self, coefficients: Floats) -> Columns:
        """Likewise on every nonprobability row in use."""


@dataclass(frozen=True)
class Score:
    """Each of `value` errs by about sum_A w z + sum_B u, less its expectation.

    z and u cover one region's rows alone, of the design and of the nonprobability sample, so that
    many domains cost no more than one. w is the design's own weight. What lies beyond the region
    is held in `spread`, as coefficients.
    """

    value: Floats
    z: Columns = 0.0
    u: Columns = 0.0
    spread: Mapping[Spread, Floats] = field(default_factory=dict)

    @classmethod
    def known(cls, value: Floats | float) -> "Score":
        return cls(np.atleast_1d(np.asarray(value, dtype=float)))

    @classmethod
    def stacked(cls, scores: Sequence["Score"]) -> "Score":
        """All their values in one."""
        if len(scores) == 1:
            return scores[0]
        sizes = [len(score.value) for score in scores]
        spreads = dict.fromkeys(spread for score in scores for spread in score.spread)
        return cls(
            np.concatenate([score.value for score in scores]),
            _stack([score.z for score in scores], sizes),
            _stack([score.u for score in scores], sizes),
            {
                spread: np.asarray(_stack([one.spread.get(spread, 0.0) for one in scores], sizes))
                for spread in spreads
            },
        )

    def __add__(self, other: "Score") -> "Score":
        return self._with(other, self.value + other.value, 1.0, 1.0)

    def __sub__(self, other: "Score") -> "Score":
        return self._with(other, self.value - other.value, 1.0, -1.0)

    def __mul__(self, other: "Score") -> "Score":
        value = self.value * other.value
        return self._with(other, value, other.value[:, None], self.value[:, None])

    def __truediv__(self, other: "Score") -> "Score":
        ratio, inverse = self.value / other.value, 1 / other.value[:, None]
        return self._with(other, ratio, inverse, -ratio[:, None] * inverse)

    def leading_to(self, value: Floats, slopes: Floats) -> "Score":
        """Other estimates, which move with these by the matrix `slopes`."""

        def moved(columns: Columns) -> Columns:
            return 0.0 if is_zero(columns) else slopes @ as_rows(columns, len(self.value))

        spread = {key: np.asarray(moved(part)) for key, part in self.spread.items()}
        return Score(value, moved(self.z), moved(self.u), spread)

    def _with(self, other: "Score", value: Floats, own: Columns, others: Columns) -> "Score":
        """The delta method: `own` and `others` are the result's slopes in the two scores."""
        spread = {
            key: np.asarray(
                _mix(own, self.spread.get(key, 0.0), others, other.spread.get(key, 0.0))
            )
            for key in {**self.spread, **other.spread}
        }
        z, u = _mix(own, self.z, others, other.z), _mix(own, self.u, others, other.u)
        return Score(value, z, u, spread)


def is_zero(columns: Columns) -> bool:
    return isinstance(columns, float)


def as_rows(columns: Columns, count: int) -> Floats:
    """One row for each of `count` values."""
    return np.broadcast_to(columns, (count, np.shape(columns)[-1]))


def _mix(a: Columns, first: Columns, b: Columns, second: Columns) -> Columns:
    """a first + b second, without passing over long columns needlessly."""
    terms = [
        column if isinstance(slope, float) and slope == 1 else slope * column
        for slope, column in ((a, first), (b, second))
        if not is_zero(column)
    ]
    return sum(terms[1:], start=terms[0]) if terms else 0.0


def _stack(parts: list[Columns], sizes: list[int]) -> Columns:
    width = next((np.shape(part)[-1] for part in parts if not is_zero(part)), None)
    if width is None:
        return 0.0
    shapes = [(size, width) for size in sizes]
    return np.concatenate(list(map(np.broadcast_to, parts, shapes)))
