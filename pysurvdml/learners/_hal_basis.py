"""The Highly Adaptive Lasso's basis: products of steps or hinges at observed knots."""

from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints

TOP_QUANTILE = 0.98  # Where hal9001 puts its last knot.
BLOCK_CELLS = 250_000  # Dense blocks of this size stay in the processor's cache.

Knots = list[list[Floats]]  # By degree, then by covariate.


@dataclass(frozen=True)
class Basis:
    """Functions that are products of factors: 1(x >= knot) at order 0, (x - knot)+ at order 1."""

    order: int
    covariate: Ints  # One per factor.
    knot: Floats  # One per factor.
    terms: Ints  # A row of factors per function, padded with -1.

    def subset(self, keep: Ints) -> "Basis":
        """Some of the functions."""
        return replace(self, terms=self.terms[keep])

    def evaluate(self, x: Floats) -> sparse.csr_array:
        """The functions' values, with a row per function and a column per row of `x`."""
        covariates = np.ascontiguousarray(x.T)
        step = max(1, BLOCK_CELLS // max(1, len(x)))
        values: list[Floats] = [np.empty(0)]
        rows, counts = [np.empty(0, np.int32)], [np.zeros(1, np.intp)]
        positions = np.tile(np.arange(len(x), dtype=np.int32), step)
        for start in range(0, len(self.terms), step):
            block = self._block(covariates, self.terms[start : start + step])
            present = block != 0
            cells = np.flatnonzero(present)
            values.append(block.ravel()[cells])
            rows.append(positions[cells])
            counts.append(present.sum(axis=1))
        ends = np.cumsum(np.concatenate(counts))
        if ends[-1] < 2**31:
            ends = ends.astype(np.int32)
        parts = np.concatenate(values), np.concatenate(rows), ends
        return sparse.csr_array(parts, shape=(len(self.terms), len(x)))

    def _block(self, covariates: Floats, terms: Ints) -> Floats:
        used, where = np.unique(terms, return_inverse=True)
        excess = covariates[self.covariate[used]] - self.knot[used, None]
        factors = np.maximum(excess, 0.0) if self.order else (excess >= 0).astype(float)
        factors[used < 0] = 1.0
        first, *others = where.reshape(terms.shape).T
        block = factors[first]
        for other in others:
            block *= factors[other]
        return block


def place_knots(x: Floats, counts: list[int]) -> Knots:
    """For each degree, a covariate's distinct values if few enough, or else even quantiles."""
    knots: Knots = [[] for _ in counts]
    for column in x.T:
        ordered = np.sort(column)
        distinct = np.unique(ordered)
        for placed, count in zip(knots, counts, strict=True):
            if len(distinct) <= count:
                placed.append(distinct)
            else:
                ranks = np.ceil(np.linspace(0, TOP_QUANTILE, count) * len(x) - 1e-9).astype(int)
                placed.append(np.unique(ordered[np.maximum(ranks - 1, 0)]))
    return knots


def size_bound(x: Floats, knots: Knots, order: int) -> int:
    """An upper bound on the number of functions, found without listing them."""
    total, tops = 0, x.max(axis=0)
    for degree, placed in enumerate(knots, 1):
        products = [1] + [0] * degree  # The elementary symmetric sums of the knot counts.
        for values, top in zip(placed, tops, strict=True):
            for size in range(degree, 0, -1):
                products[size] += products[size - 1] * _live(values, top, order)
        total += min(products[degree], comb(x.shape[1], degree) * (len(x) + 1))
    return total


def list_functions(x: Floats, knots: Knots, order: int) -> Basis:
    """For each set of covariates, a function at its lowest corner and at each occupied cell."""
    terms, covariate, knot = [], [], []
    offset, tops = 0, x.max(axis=0)
    for degree, placed in enumerate(knots, 1):
        sizes = np.array([len(values) for values in placed])
        starts = offset + np.cumsum(sizes) - sizes
        live = np.array([_live(v, top, order) for v, top in zip(placed, tops, strict=True)])
        bins = [np.searchsorted(v, c, side="right") - 1 for v, c in zip(placed, x.T, strict=True)]
        for section in map(list, combinations(range(x.shape[1]), degree)):
            cells: Ints = np.zeros((1, degree), dtype=np.intp)
            if live[section].max() > 1:
                cells = _occupied([bins[j] for j in section], sizes[section])
            cells = cells[(cells < live[section]).all(axis=1)]
            padded = np.full((len(cells), len(knots)), -1)
            padded[:, :degree] = cells + starts[section]
            terms.append(padded)
        covariate.append(np.repeat(np.arange(len(sizes)), sizes))
        knot.extend(placed)
        offset += sizes.sum()
    return Basis(order, np.concatenate(covariate), np.concatenate(knot), np.concatenate(terms))


def informative(values: sparse.csr_array) -> Ints:
    """The functions that vary over the rows, without those that repeat an earlier one."""
    # Two functions are taken as equal if their products with one random vector are.
    probe = np.random.default_rng(0).standard_normal(values.shape[1])
    first = np.sort(np.unique(values @ probe, return_index=True)[1])
    varies = (values.max(axis=1) - values.min(axis=1)).toarray().ravel() > 0
    return first[varies[first]]


def _live(knots: Floats, top: float, order: int) -> int:
    """How many knots give a factor that is not always zero, as a hinge at the maximum is."""
    return len(knots) - int(order == 1 and knots[-1] == top)


def _occupied(bins: list[Ints], sizes: Ints) -> Ints:
    cells = np.sort(pd.unique(np.append(np.ravel_multi_index(bins, tuple(sizes)), 0)))
    return np.column_stack(np.unravel_index(cells, tuple(sizes)))
