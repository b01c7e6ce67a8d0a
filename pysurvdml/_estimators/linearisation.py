"""Estimates with their influence values, so that arithmetic on them is the delta method.

To first order, every estimate here differs from its target by

    sum_A w z + sum_B u,  less the expectation of that sum.

z is a reference row's influence value, and u a panel row's (Seaman et al., the expansion behind
their variance estimators). A total has them by inspection: sum_A w m has z = m, and sum_B r/p has
u = r/p. For a function f of several totals, z and u are the same combination of theirs as the
gradient of f. So each estimator is written once, as its formula, and none has a variance formula
of its own. `variance.py` turns z and u into a standard error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pysurvdml._base.arrays import Floats

# Influence values: a row for each estimate, or one row for them all. A plain 0.0 is all zeros.
Influence = Floats | float


class ModelCorrection(Protocol):
    """What estimating a model on the whole sample adds to the influence values.

    It reaches rows outside the estimate's own domain, as a combination of a few fixed columns. An
    estimate holds only the coefficients of that combination, so that many domains stay cheap.
    """

    def reference_influence(self, coefficients: Floats) -> Influence:
        """The addition to z, on every row of the design."""

    def panel_influence(self, coefficients: Floats) -> Influence:
        """The addition to u, on every panel row in use."""


@dataclass(frozen=True)
class Linearised:
    """One or more estimates, with their influence values on the rows of their reference domain."""

    value: Floats
    reference_influence: Influence = 0.0  # z
    panel_influence: Influence = 0.0  # u
    corrections: Mapping[ModelCorrection, Floats] = field(default_factory=dict)

    @classmethod
    def known(cls, value: Floats | float) -> "Linearised":
        """A constant, which has no sampling error."""
        return cls(np.atleast_1d(np.asarray(value, dtype=float)))

    @classmethod
    def stacked(cls, estimates: Sequence["Linearised"]) -> "Linearised":
        """All their values in one."""
        if len(estimates) == 1:
            return estimates[0]
        sizes = [len(one.value) for one in estimates]
        models = dict.fromkeys(model for one in estimates for model in one.corrections)
        return cls(
            np.concatenate([one.value for one in estimates]),
            _stack([one.reference_influence for one in estimates], sizes),
            _stack([one.panel_influence for one in estimates], sizes),
            {
                model: np.asarray(
                    _stack([one.corrections.get(model, 0.0) for one in estimates], sizes)
                )
                for model in models
            },
        )

    def __add__(self, other: "Linearised") -> "Linearised":
        return self._combined(other, self.value + other.value, 1.0, 1.0)

    def __sub__(self, other: "Linearised") -> "Linearised":
        return self._combined(other, self.value - other.value, 1.0, -1.0)

    def __mul__(self, other: "Linearised") -> "Linearised":
        product = self.value * other.value
        return self._combined(other, product, other.value[:, None], self.value[:, None])

    def __truediv__(self, other: "Linearised") -> "Linearised":
        ratio, inverse = self.value / other.value, 1 / other.value[:, None]
        return self._combined(other, ratio, inverse, -ratio[:, None] * inverse)

    def by_delta_method(self, value: Floats, jacobian: Floats) -> "Linearised":
        """Other estimates, whose matrix of derivatives in these ones is `jacobian`."""

        def transformed(influence: Influence) -> Influence:
            return 0.0 if is_zero(influence) else jacobian @ as_rows(influence, len(self.value))

        return Linearised(
            value,
            transformed(self.reference_influence),
            transformed(self.panel_influence),
            {model: np.asarray(transformed(part)) for model, part in self.corrections.items()},
        )

    def _combined(
        self, other: "Linearised", value: Floats, own_slope: Influence, other_slope: Influence
    ) -> "Linearised":
        """A function of two estimates, given its value and its derivative in each."""

        def combine(own: Influence, others: Influence) -> Influence:
            terms = [
                # A slope of 1 is common, and need not cost a pass over the rows.
                influence if isinstance(slope, float) and slope == 1 else slope * influence
                for slope, influence in ((own_slope, own), (other_slope, others))
                if not is_zero(influence)
            ]
            return sum(terms[1:], start=terms[0]) if terms else 0.0

        corrections = {
            model: np.asarray(
                combine(self.corrections.get(model, 0.0), other.corrections.get(model, 0.0))
            )
            for model in {**self.corrections, **other.corrections}
        }
        return Linearised(
            value,
            combine(self.reference_influence, other.reference_influence),
            combine(self.panel_influence, other.panel_influence),
            corrections,
        )


def is_zero(influence: Influence) -> bool:
    return isinstance(influence, float)


def as_rows(influence: Influence, count: int) -> Floats:
    """One row for each of `count` estimates."""
    return np.broadcast_to(influence, (count, np.shape(influence)[-1]))


def _stack(parts: list[Influence], sizes: list[int]) -> Influence:
    width = next((np.shape(part)[-1] for part in parts if not is_zero(part)), None)
    if width is None:
        return 0.0
    shapes = [(size, width) for size in sizes]
    return np.concatenate(list(map(np.broadcast_to, parts, shapes)))
