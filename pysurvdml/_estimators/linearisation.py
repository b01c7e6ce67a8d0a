"""Estimates together with their linearisation, so that arithmetic carries the variance along."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pysurvdml._base.arrays import Floats

Columns = Floats | float  # A row for each value, or one row for all. A plain 0 is all zeros.


class ModelCorrection(Protocol):
    """A few variables on all the rows, through which a domain's estimate depends on the others."""

    def reference_influence(self, coefficients: Floats) -> Columns:
        """Their combinations on every row of the design."""

    def panel_influence(self, coefficients: Floats) -> Columns:
        """Likewise on every nonprobability row in use."""


@dataclass(frozen=True)
class Linearised:
    """Each of `value` errs by about sum_A w z + sum_B u, less its expectation.

    z and u cover one region's rows alone, of the design and of the nonprobability sample, so that
    many domains cost no more than one. w is the design's own weight. What lies beyond the region
    is held in `spread`, as coefficients.
    """

    value: Floats
    reference_influence: Columns = 0.0
    panel_influence: Columns = 0.0
    corrections: Mapping[ModelCorrection, Floats] = field(default_factory=dict)

    @classmethod
    def known(cls, value: Floats | float) -> "Linearised":
        return cls(np.atleast_1d(np.asarray(value, dtype=float)))

    @classmethod
    def stacked(cls, scores: Sequence["Linearised"]) -> "Linearised":
        """All their values in one."""
        if len(scores) == 1:
            return scores[0]
        sizes = [len(linearised.value) for linearised in scores]
        spreads = dict.fromkeys(
            spread for linearised in scores for spread in linearised.corrections
        )
        return cls(
            np.concatenate([linearised.value for linearised in scores]),
            _stack([linearised.reference_influence for linearised in scores], sizes),
            _stack([linearised.panel_influence for linearised in scores], sizes),
            {
                spread: np.asarray(
                    _stack([one.corrections.get(spread, 0.0) for one in scores], sizes)
                )
                for spread in spreads
            },
        )

    def __add__(self, other: "Linearised") -> "Linearised":
        return self._with(other, self.value + other.value, 1.0, 1.0)

    def __sub__(self, other: "Linearised") -> "Linearised":
        return self._with(other, self.value - other.value, 1.0, -1.0)

    def __mul__(self, other: "Linearised") -> "Linearised":
        value = self.value * other.value
        return self._with(other, value, other.value[:, None], self.value[:, None])

    def __truediv__(self, other: "Linearised") -> "Linearised":
        ratio, inverse = self.value / other.value, 1 / other.value[:, None]
        return self._with(other, ratio, inverse, -ratio[:, None] * inverse)

    def by_delta_method(self, value: Floats, slopes: Floats) -> "Linearised":
        """Other estimates, which move with these by the matrix `slopes`."""

        def moved(columns: Columns) -> Columns:
            return 0.0 if is_zero(columns) else slopes @ as_rows(columns, len(self.value))

        spread = {key: np.asarray(moved(part)) for key, part in self.corrections.items()}
        return Linearised(
            value, moved(self.reference_influence), moved(self.panel_influence), spread
        )

    def _with(
        self, other: "Linearised", value: Floats, own: Columns, others: Columns
    ) -> "Linearised":
        """The delta method: `own` and `others` are the result's slopes in the two scores."""
        spread = {
            key: np.asarray(
                _mix(own, self.corrections.get(key, 0.0), others, other.corrections.get(key, 0.0))
            )
            for key in {**self.corrections, **other.corrections}
        }
        z, u = (
            _mix(own, self.reference_influence, others, other.reference_influence),
            _mix(own, self.panel_influence, others, other.panel_influence),
        )
        return Linearised(value, z, u, spread)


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
