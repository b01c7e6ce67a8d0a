"""The joint uncertainty of one outcome's estimates, over all areas and levels.

The matrix of their covariances would be too large to hold, so it is kept in parts. For one level,
the areas' errors are

    e = (I - a W') (own * z) + shared @ g,

where z has an independent standard normal value for each area, and g has a few for all the areas
together: the errors of the regression, and that of the national estimate. W holds the areas' shares
of the population. The first factor is the effect of making the areas add up, in which area i takes
the multiple a of the national difference.

The levels of a question are modelled one at a time. Their errors are then correlated so that, as
nearly as their standard errors allow, they sum to zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats

_SCALING_STEPS = 200
_MOST_NUMBERS = 2_000_000  # In the draws that are held at a time.


@dataclass(frozen=True)
class JointErrors:
    """Each array is by area and then by level. An outcome that is a number has one level."""

    population_shares: Floats  # W, by area alone.
    own: Floats
    absorbed: Floats  # a.
    shared: Floats  # With a last axis for the values of g.

    def variances(self, combinations: sparse.csr_array | None = None) -> Floats:
        """Of weighted sums of the estimates, one in each row; by default, of the estimates."""
        areas, levels = self.own.shape
        rows = sparse.eye_array(areas * levels).tocsr() if combinations is None else combinations
        # Take `own * z` as L z, with z now independent. Each combination is c'L z - t'(W'L z).
        own = rows @ self._own_loadings
        national = sparse.kron(self.population_shares[None], np.eye(levels)) @ self._own_loadings
        national = national.toarray()
        absorbed = rows @ (self.absorbed[:, :, None] * np.eye(levels)).reshape(-1, levels)
        variances = (
            (own * own).sum(axis=1)
            - 2 * np.sum((own @ national.T) * absorbed, axis=1)
            + np.sum((absorbed @ (national @ national.T)) * absorbed, axis=1)
        )
        for loadings in self._shared_loadings():
            variances += np.sum((rows @ loadings.reshape(areas * levels, -1)) ** 2, axis=1)
        return np.maximum(variances, 0)

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Blocks of normal errors with these covariances, by draw, area and level."""
        areas, levels = self.own.shape
        at_a_time = max(_MOST_NUMBERS // self.own.size, 1)
        for start in range(0, count, at_a_time):
            size = min(at_a_time, count - start)
            own = self._own_loadings @ rng.standard_normal((areas * levels, size))
            errors = own.T.reshape(size, areas, levels)
            errors = errors - self.absorbed * (self.population_shares @ errors)[:, None]
            for loadings in self._shared_loadings():
                g = rng.standard_normal((loadings.shape[2], size))
                errors += np.moveaxis(loadings @ g, 2, 0)
            yield errors

    @cached_property
    def _own_loadings(self) -> sparse.csr_array:
        """L, which has a block for each area."""
        blocks = self.own[:, :, None] * _summing_to_zero(self.own)
        areas, size = np.arange(len(blocks) + 1), self.own.size
        return sparse.bsr_array((blocks, areas[:-1], areas), (size, size)).tocsr()

    def _shared_loadings(self) -> Iterator[Floats]:
        """`shared` for each of several independent vectors, from which each level's g is made."""
        return (self.shared * mixing[:, None] for mixing in self._shared_mixing.T)

    @cached_property
    def _shared_mixing(self) -> Floats:
        national = np.linalg.norm(np.tensordot(self.population_shares, self.shared, 1), axis=1)
        return _summing_to_zero(national[None])[0]


def _summing_to_zero(sd: Floats) -> Floats:
    """For each row of standard deviations, a root of a correlation matrix between the levels.

    Independent errors are conditioned on a sum of zero and scaled back to their standard
    deviations, in turn. For two or three levels, only one correlation matrix gives that sum.
    """
    count, levels = sd.shape
    roots = np.tile(np.eye(levels), (count, 1, 1))
    if levels == 1:
        return roots
    squares = np.sum(sd**2, axis=1, keepdims=True)
    shares = sd / np.where(squares > 0, squares, 1)
    for _ in range(_SCALING_STEPS):
        moved = roots - shares[:, :, None] * (sd[:, None] @ roots)
        lengths = np.linalg.norm(moved, axis=2, keepdims=True)
        # A level that alone has an error cannot be offset by the others, and stays as it is.
        roots = np.where(lengths > 1e-8, moved / np.maximum(lengths, 1e-8), roots)
    return roots
