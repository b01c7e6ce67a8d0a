"""A logistic selection model under which the weighted panel has the reference's totals.

With logit p = x' alpha, alpha solves

    sum_B b x / p = sum_A w x,

where b is a panel row's base weight and w a reference row's design weight. This is the second of
Kim and Haziza's equations when the outcome model is linear. Since 1/p = 1 + exp(-x' alpha), it is

    sum_B b exp(-x' alpha) x = sum_A w x - sum_B b x,

which is raking of the panel to the totals of the people who are not in it.
"""

import numpy as np
from scipy.special import expit

from pysurvdml._base.arrays import Floats
from pysurvdml._base.calibration import TOLERANCE, ModelColumns, Solution, calibrate
from pysurvdml._base.coded import Matrix
from pysurvdml._base.errors import OverlapError
from pysurvdml._base.linear import MANY_ROWS, Basis
from pysurvdml._base.notes import NONPROB, REFERENCE
from pysurvdml._preparation.model_matrix import ModelMatrix

_STARTING_ROWS = 50_000


def calibrated_probabilities(
    matrix: ModelMatrix, weights_a: Floats, base_b: Floats | None = None
) -> Floats:
    """p on every row.

    The reference may be one row of means. As its weight grows, 1/p tends to the raking weights.
    """
    basis = Basis.of(matrix.values)
    alpha = selection_coefficients(matrix, basis, weights_a, base_b)
    return expit(basis.combine(matrix.values, alpha))


def selection_coefficients(
    matrix: ModelMatrix, basis: Basis, weights_a: Floats, base_b: Floats | None
) -> Floats:
    """alpha, for the columns of `basis`."""
    x_b = matrix.values[len(weights_a) :]
    base_b = np.ones(len(x_b)) if base_b is None else base_b
    # The totals of the people outside the panel, and their number, as shares of the population.
    outside = basis.totals(matrix.values, np.append(weights_a, -base_b) / weights_a.sum())
    share_outside = max(outside[0], TOLERANCE / 10)

    def rake(x: Matrix, base: Floats, start: Solution | None) -> Solution:
        scaled = base * (share_outside / base.sum())
        return calibrate(ModelColumns(x, basis), scaled, outside, start=start)

    start = None
    if len(x_b) >= MANY_ROWS:  # Some of the rows give a good start, unless they lack a level.
        some = slice(None, None, len(x_b) // _STARTING_ROWS)
        rough = rake(np.asfortranarray(x_b[some]), base_b[some], None)
        start = rough if rough.converged else None
    raked = rake(x_b, base_b, start)
    if not raked.converged:
        # Blame a column whose mean lies beyond every row, or else the one that diverges most.
        rows = np.asarray(x_b)
        low, high = basis.expand(np.array([rows.min(axis=0), rows.max(axis=0)]))
        beyond = np.maximum(share_outside * low - outside, outside - share_outside * high)[1:]
        blame = beyond.clip(0) if (beyond > 1e-9).any() else raked.coefficients[1:]
        raise no_solution(matrix.names, blame)
    alpha = -raked.coefficients
    alpha[0] -= np.log(share_outside * weights_a.sum() / base_b.sum())  # Undoes `rake`'s scaling.
    return alpha


def no_solution(names: tuple[str, ...], imbalance: Floats) -> OverlapError:
    """The error that names the column with the largest imbalance."""
    worst = names[int(np.argmax(np.abs(imbalance)))] if names else "the intercept"
    error = OverlapError(
        f"The Kim-Haziza equations have no solution: no weighting of the {NONPROB} matches the "
        f"{REFERENCE}, least of all on {worst}. Merge sparse levels, use fewer terms, or choose "
        "another learner."
    )
    error.column = worst
    return error
