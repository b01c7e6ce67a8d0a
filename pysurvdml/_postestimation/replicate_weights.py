"""Replicate weights that carry the sampling error of both samples.

Each replicate disturbs the weights of `matched_weights.py` twice, and solves its equations again.

1. For the panel's error, a row's weight is multiplied by 1 + k s sqrt((1 - p) c). The random sign
   s belongs to the row, or to its panel cluster. c is the correction of `leverage.py`, here for the
   columns of the equations. Over the signs, a total then has the variance k^2 V_B.
2. The means in the equations, and the population's size, move by k times a random shift. The
   shifts have the covariance of those estimates: the design's covariance of their z, plus that of
   the totals of their u, which take the signs of step 1.

So the reference enters only through the covariance of a few totals, which every kind of design
gives. With R replicates, a statistic T has the variance

    sum_r (T_r - T)^2 / (R k^2).

This is the formula of Fay's replicates, with the coefficient 1 - k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import DataError, DesignError, OverlapError
from pysurvdml._base.notes import NONPROB, REFERENCE
from pysurvdml._base.wording import Code, option
from pysurvdml._crossfit.method import Method
from pysurvdml._estimators.domain_rows import ReferenceDomains
from pysurvdml._estimators.estimate import Models
from pysurvdml._estimators.leverage import Residuals, corrected
from pysurvdml._estimators.means import Means
from pysurvdml._estimators.panel_variance import PanelVariance
from pysurvdml._postestimation.final_weights import population
from pysurvdml._postestimation.matched_weights import Matched

USUAL_FAY = 0.5
# Later ones disturb the weights less. They serve where a rare level's share would become negative.
_FAY_COEFFICIENTS = (USUAL_FAY, 0.75, 0.875, 0.9375, 0.96875)


@dataclass(frozen=True)
class _Disturbances:
    """What the replicates change, before it is multiplied by k."""

    signs: np.ndarray  # Replicates by the panel's rows in use.
    amplitudes: Floats  # sqrt((1 - p) c) on each of those rows.
    shifts: Floats  # Replicates by the log of the population's size and the equations' means.


def replicate(
    copies: Sequence[Matched], method: Method, count: int, seed: int, of: str
) -> tuple[list[Floats], float]:
    """Each imputed copy's weights, and the Fay coefficient that serves them all.

    A copy has a row for each panel row in use, with its weight and then its `count` replicates.
    `of` is the public method that was called.
    """
    disturbances = [
        _disturbances(copy, method, count, np.random.default_rng([seed, position]), of)
        for position, copy in enumerate(copies)
    ]
    for fay in _FAY_COEFFICIENTS:
        found = []
        for copy, disturbance in zip(copies, disturbances, strict=True):
            if (weights := _solve_replicates(copy, disturbance, 1 - fay)) is None:
                break
            found.append(weights)
        else:
            return found, fay
    raise OverlapError(
        f"Some replicates have no positive weights, because the {NONPROB} only just reaches the "
        "means that it must match. Merge sparse levels, use fewer terms, or name fewer outcomes "
        f"in {option('match', of=of)}."
    )


def _solve_replicates(copy: Matched, disturbances: _Disturbances, k: float) -> Floats | None:
    """None if any replicate has no solution."""
    if k * disturbances.amplitudes.max() >= 1:
        return None
    size, shifts = population(copy.run.split.samples), k * disturbances.shifts
    weights = np.empty((len(copy.shares), 1 + len(shifts)), order="F")
    weights[:, 0] = size * copy.shares
    # The largest shifts come first, since they are the likeliest to fail.
    for r in np.argsort(-np.abs(shifts / (shifts.std(axis=0) + 1e-12)).max(axis=1)):
        start = copy.shares * (1 + k * disturbances.signs[r] * disturbances.amplitudes)
        solution = copy.equations.solve(start, shifts[r, 1:])
        if not (solution.converged and solution.weights.min() > 0):
            return None
        weights[:, 1 + r] = size * np.exp(shifts[r, 0]) * solution.weights
    return weights


def _disturbances(
    copy: Matched, method: Method, count: int, rng: np.random.Generator, of: str
) -> _Disturbances:
    samples = copy.run.split.samples
    signs = _balanced_signs(rng, count, samples.panel_units)
    z, panel_terms = _influence_values(copy)
    of_reference = _reference_covariance(copy, z)
    std_errors, root = _std_errors_and_root(of_reference)
    shifts: Floats = _balanced_signs(rng, count, len(root)) @ root * std_errors

    targets = slice(len(root) - len(panel_terms), None)
    shifts[:, targets] += signs @ panel_terms.T
    covariance = of_reference.copy()
    covariance[targets, targets] += panel_terms @ panel_terms.T
    shifts = _with_covariance(shifts, covariance)
    # The fit's own standard errors also allow for repeats, and for each domain's own clusters.
    drawn = np.sqrt(np.mean(shifts[:, targets] ** 2, axis=0))
    wanted = np.array([target.std_error for target in copy.equations.targets])
    shifts[:, targets] *= wanted / np.where(drawn > 0, drawn, np.inf)

    units = slice(None) if samples.panel_clusters is None else samples.panel_clusters
    roots = np.sqrt(_leverage_multipliers(copy, of))[units]
    amplitudes = PanelVariance(copy.run, method, 0).row_terms(roots, slice(None), Models.BOTH)
    return _Disturbances(signs[:, units], amplitudes, shifts)


def _balanced_signs(rng: np.random.Generator, count: int, columns: int) -> np.ndarray:
    """Each column is +1 in a random half of the replicates, and -1 in the others."""
    alternating = np.resize(np.array([1, -1], dtype=np.int8), count)
    return rng.permuted(np.tile(alternating[:, None], columns), axis=0)


def _influence_values(copy: Matched) -> tuple[Floats, Floats]:
    """z for the log of the size and for every mean, and the terms of V_B for the `dr2` estimates.

    Each has a row for each estimate.
    """
    samples, equations = copy.run.split.samples, copy.equations
    design_weights = samples.layout.weights
    first = 1 + equations.x_a.shape[1]  # The row of the first dr2 estimate.
    z = np.zeros((first + len(equations.targets), len(design_weights)))
    z[0, samples.rows_a], z[1:first, samples.rows_a] = 1, equations.x_a.T
    z /= design_weights[samples.rows_a].sum()
    if samples.scale.rescaled:  # The sum of all the design's weights is then known.
        z[0] -= 1 / design_weights.sum()
    panel_terms = np.empty((len(equations.targets), samples.panel_units))
    for domain, numbered in groupby(enumerate(equations.targets), lambda pair: pair[1].domain):
        dr2 = Means().debiased(domain)
        own_z = domain.rows.z_on_all_rows(dr2.linearised)
        own_terms = domain.variance.panel_terms(dr2)
        for position, target in numbered:
            z[first + position, domain.rows.domains.design_rows] = own_z[target.term]
            panel_terms[position] = own_terms[target.term]
    return z, panel_terms


def _reference_covariance(copy: Matched, z: Floats) -> Floats:
    samples = copy.run.split.samples
    if samples.layout.census:
        return np.zeros((len(z), len(z)))
    rows = ReferenceDomains(samples).design_rows
    design = samples.adjusted_variance.within(rows)
    covariance = design.covariance(z[:, rows].T)
    if not np.isfinite(covariance).all() or not (design.df or samples.layout.is_enumerated(rows)):
        raise DesignError(
            f"The {REFERENCE} has no degrees of freedom here, so no replicates can show its "
            f"error. Merge strata, or widen {option('subset')}."
        )
    return covariance


def _std_errors_and_root(covariance: Floats) -> tuple[Floats, Floats]:
    """The standard errors, and the symmetric square root of the correlation matrix."""
    std_errors = np.sqrt(covariance.diagonal().clip(0))
    divisors = np.where(std_errors > 1e-13, std_errors, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisors, divisors))
    return std_errors, (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _with_covariance(draws: Floats, covariance: Floats) -> Floats:
    """The nearest draws that have exactly this covariance, if there are enough of them.

    This is the orthogonal Procrustes problem. It removes the noise of a finite number of draws.
    """
    if len(draws) <= len(covariance):
        return draws
    std_errors, root = _std_errors_and_root(covariance)
    standardised = draws / np.where(std_errors > 0, std_errors, np.inf)
    left, _, right = np.linalg.svd(standardised @ root, full_matrices=False)
    return np.sqrt(len(draws)) * left @ right @ root * std_errors


def _leverage_multipliers(copy: Matched, of: str) -> Floats:
    """c. Raking leaves any variable the residuals of a weighted fit to the equations' columns."""
    clusters = copy.run.split.samples.panel_clusters
    residuals = Residuals.after_fit(copy.equations.columns(), copy.shares, copy.shares, clusters)
    multipliers = np.asarray(corrected([residuals]).multipliers)
    if np.isnan(multipliers).any():
        raise DataError(
            f"The {NONPROB} has too few rows, or too few {option('data_groups')}, to show its own "
            "variance once its weights match so many means. Use fewer terms, or "
            f"{option('match', Code('[]'), of=of)}."
        )
    return multipliers
