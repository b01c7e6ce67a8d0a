"""Which columns of a regression's model matrix the earlier columns determine, as in R's `lm`."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.linear import unspanned

_ALIASED = 1e-9  # A column is aliased if the earlier ones leave less than this share of its length.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Aliasing:
    """The linear relations among regressors on some rows. `v` has one row for each regressor."""

    kept: Mask  # The regressors that the earlier ones do not determine.
    triangle: Floats  # R, of the kept regressors' QR decomposition, with a positive diagonal.
    relations: Floats  # On these rows, v[~kept] equals relations @ v[kept].
    involves: Mask  # Which entries of `relations` are more than rounding error.

    @classmethod
    def of(cls, v: Floats) -> Self:
        # These short columns have the same lengths and angles as the regressors.
        short = np.asarray(np.linalg.qr(v.T, mode="r")) if v.size else np.zeros((0, len(v)))
        lengths = np.linalg.norm(short, axis=0)
        kept = unspanned(short / np.where(lengths > 0, lengths, 1), _ALIASED)
        directions, triangle = np.linalg.qr(short[:, kept])
        signs = np.sign(triangle.diagonal())
        directions, triangle = directions * signs, triangle * signs[:, None]
        relations = _divided(triangle, directions.T @ short[:, ~kept]).T
        involves = np.abs(relations) * lengths[kept] > _ROUNDING * lengths[~kept, None]
        return cls(kept, triangle, relations, involves)

    @property
    def rotation(self) -> Floats:
        """The matrix for which `rotation.T @ v[kept]` has orthonormal rows."""
        return _divided(self.triangle, np.eye(len(self.triangle)))

    def standardising(self) -> tuple[Floats, Floats]:
        """Two square matrices: from v to orthonormal rows, with zeros for the aliased, and back."""
        forward, back = np.zeros((2, len(self.kept), len(self.kept)))
        forward[np.ix_(self.kept, self.kept)] = self.rotation.T
        back[np.ix_(self.kept, self.kept)] = self.triangle.T
        back[~self.kept] = self.relations @ back[self.kept]
        return forward, back

    def confounded_with(self, regressors: Mask) -> Mask:
        """The kept regressors whose coefficients absorb those of the aliased `regressors`."""
        confounded = np.zeros(len(self.kept), dtype=bool)
        confounded[self.kept] = self.involves[regressors[~self.kept]].any(axis=0)
        return confounded

    def holds_for(self, v: Floats) -> Mask:
        """Which of some other people's regressors obey the same relations."""
        aliased, expected = v[~self.kept], self.relations @ v[self.kept]
        scale = np.abs(aliased).max(axis=1, initial=0, keepdims=True)
        return np.asarray((np.abs(aliased - expected) <= _ROUNDING * scale).all(axis=0))


def _divided(triangle: Floats, right: Floats) -> Floats:
    return np.asarray(solve_triangular(triangle, right)) if right.size else right
