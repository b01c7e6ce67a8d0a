"""How far fitted residuals misstate the errors that they stand for.

V_B should be the variance of sum_B a e, where a = 1/p and e = y - E(y | x). Only residuals are at
hand. A fit to the same rows makes them too small, most of all on the rows of large weight. A fit
to the other folds does not. Its residuals hold that fit's own noise too, but that is left in: when
a fold has few clusters of each kind, the noise reaches the estimate as well.

Take the fit to be weighted least squares on the columns X, with weights W. Take the errors to have
a covariance proportional to Phi, which is 1 on its diagonal, `CORRELATION` within a panel cluster,
and 0 elsewhere. Write a_g for the weights of cluster g, and q_g = (X'WX)^-1 X'a_g. Then

    Var(a_g'e)         = c_g = a_g' Phi a_g,
    Var(a_g'residuals) = c_g - 2 q_g' X'W Phi a_g + q_g' X'W Phi W X q_g.

Dividing each squared total by the ratio of the two makes V_B unbiased under this working model. It
is the bias-reduced linearisation of Bell and McCaffrey (Survey Methodology, 2002), with one factor
for each cluster. For a cluster of one row the ratio is 1 - 2 H_ii + sum_j H_ij^2, where H is the
hat matrix.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.coded import Matrix
from pysurvdml._base.linear import Basis, symmetric_inverse
from pysurvdml._designs.small_sample import CORRELATION

_CLUSTERS_AT_ONCE = 8192
# A cluster whose residual keeps less than this share of its variance was fitted exactly.
_FITTED_EXACTLY = 0.01


@dataclass(frozen=True)
class Adjustment:
    """The multiplier of each cluster's squared total, and the degrees of freedom of their sum.

    For regression coefficients both have a first axis more, since each coefficient has its own.
    """

    multipliers: Floats | float = 1.0
    df: Floats | float = np.inf

    @classmethod
    def of_coefficients(cls, each: Sequence["Adjustment"], solved: Mask, clusters: int) -> Self:
        """From one for each coefficient that was `solved` for. The others are left empty anyway."""
        multipliers, df = np.ones((len(solved), clusters)), np.full(len(solved), np.inf)
        for position, one in zip(np.flatnonzero(solved), each, strict=True):
            multipliers[position], df[position] = one.multipliers, one.df
        return cls(multipliers, df)


_UNKNOWN = Adjustment(np.nan, 0.0)  # No residual is left to show the variance.


def error_variances(weights: Floats, clusters: Ints | None) -> Floats:
    """c_g for each cluster. Without `clusters`, each row is one."""
    if clusters is None:
        return weights**2
    totals, squares = np.bincount(clusters, weights), np.bincount(clusters, weights**2)
    return CORRELATION * totals**2 + (1 - CORRELATION) * squares


@dataclass(frozen=True)
class Residuals:
    """The covariance of the clusters' totals of residuals, as diag(errors) + q r' + r q'.

    q and r have a row for each cluster, so the matrix itself is never formed.
    """

    errors: Floats  # c_g
    q: Floats
    r: Floats  # X'W Phi W X q_g / 2 - X'W Phi a_g

    @classmethod
    def after_fit(
        cls, x: Matrix, fit_weights: Floats, weights: Floats, clusters: Ints | None
    ) -> Self:
        """The fit is to an intercept and `x`, with the weights W. `weights` is a.

        A cluster whose W is zero was held out of the fit.
        """
        basis = Basis.of(x)
        bread = symmetric_inverse(basis.gram(x, fit_weights))
        meat = basis.gram(x, fit_weights**2)  # X'W Phi W X
        if clusters is not None:
            meat *= 1 - CORRELATION
            for (fitted,) in _cluster_totals(basis, x, clusters, fit_weights):
                meat += CORRELATION * fitted.T @ fitted
        q, r = [], []
        summed = (weights, fit_weights, weights * fit_weights)
        for weighted, fitted, both in _cluster_totals(basis, x, clusters, *summed):
            # X'W Phi a_g. The basis begins with the intercept, so weighted[:, :1] is a_g's sum.
            shared = CORRELATION * fitted * weighted[:, :1] + (1 - CORRELATION) * both
            q.append(weighted @ bread)
            r.append(q[-1] @ meat / 2 - shared)
        return cls(error_variances(weights, clusters), np.concatenate(q), np.concatenate(r))

    @cached_property
    def ratios(self) -> Floats:
        """Var(a_g'residuals) / c_g for each cluster; 1 where it has no weight."""
        change = 2 * np.einsum("ij,ij->i", self.q, self.r)
        return np.maximum(1 + change / np.where(self.errors > 0, self.errors, np.inf), 0)

    def degrees_of_freedom(self, chosen: Mask, expected: Floats) -> float:
        """Bell and McCaffrey's, for the chosen clusters' squares scaled to these expectations.

        With G the covariance of the scaled totals, they are trace(G)^2 / trace(G^2).
        """
        errors, ratios, q, r = (part[chosen] for part in (self.errors, self.ratios, self.q, self.r))
        scale = expected / (errors * ratios)
        qr, qq, rr = ((left.T * scale) @ right for left, right in ((q, r), (q, q), (r, r)))
        of_diagonal = np.sum((scale * errors) ** 2 * (2 * ratios - 1))
        trace_of_square = of_diagonal + 2 * (np.sum(qr * qr.T) + np.sum(qq * rr))
        return float(expected.sum() ** 2 / trace_of_square)


def coefficient_residuals(v: Floats, weights: Floats, clusters: Ints | None) -> Iterator[Residuals]:
    """For each coefficient of a weighted regression on v, which has a column for each regressor.

    A coefficient is a weighted sum of the answers, and those weights take the place of a. They are
    large in the few clusters that have a rare regressor, which then leave few degrees of freedom.
    """
    for loadings in symmetric_inverse((v.T * weights) @ v) @ v.T:
        yield Residuals.after_fit(v, weights, weights * loadings, clusters)


def corrected(fits: list[Residuals], factor: float = 1.0) -> Adjustment:
    """For residuals from fits to the same rows. The first fit is the estimator's own.

    A domain that is a level of a covariate has its own mean within the models' fit too. So the
    fits' losses are not added: the greatest one counts.
    """
    errors, ratios = fits[0].errors, np.min([fit.ratios for fit in fits], axis=0)
    has_residual = ratios > _FITTED_EXACTLY
    informative = has_residual & (errors > 1e-12 * errors.max())
    if not informative.any():
        return _UNKNOWN
    # A cluster that was fitted exactly has no residual, so the others stand in for it.
    factor *= errors.sum() / errors[informative].sum()
    multipliers = np.where(has_residual, factor / np.maximum(ratios, _FITTED_EXACTLY), 0)
    df = min(fit.degrees_of_freedom(informative, errors[informative]) for fit in fits)
    return Adjustment(multipliers, df)


def _cluster_totals(
    basis: Basis, x: Matrix, clusters: Ints | None, *weights: Floats
) -> Iterator[list[Floats]]:
    """Each cluster's totals of the basis, under each set of weights, a few clusters at a time."""
    if clusters is None:
        for rows, block in basis.blocks(x):
            yield [block * one[rows, None] for one in weights]
        return
    batches = clusters // _CLUSTERS_AT_ONCE
    for batch in range(batches.max() + 1):
        members = np.flatnonzero(batches == batch)
        block, places = basis.expand(x[members]), clusters[members] % _CLUSTERS_AT_ONCE
        positions = (places, np.arange(len(members)))
        yield [sparse.csr_array((one[members], positions)) @ block for one in weights]
