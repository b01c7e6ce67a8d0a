"""The lasso for a quadratic loss given by its Gram matrix, on SciPy's nonnegative least squares."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from pysurvdml._base.arrays import Floats

DAMPING = 1e-10  # Keeps a step finite where functions are collinear; it does not move the solution.
MAX_ROUNDS = 100


def solve_quadratic(
    gram: Floats, score: Floats, start: Floats, penalty: float, tolerance: float
) -> Floats:
    """Minimise d' gram d / 2 - score' d + penalty |start + d|, and return start + d.

    With each coefficient held to one side of zero, the penalty is linear and the problem is one of
    nonnegative least squares. A coefficient at zero takes the side that its score points to.
    """
    beta = start.copy()
    for count in range(MAX_ROUNDS):
        entering = (beta == 0) & (np.abs(score) > penalty + tolerance)
        used = np.flatnonzero(entering | (beta != 0))
        if not len(used) or (count and not entering.any()):
            break
        signs, rows = np.sign(np.where(entering, score, beta))[used], gram[used]
        moved = signs * _nonnegative_minimum(
            rows[:, used] * np.outer(signs, signs), signs * score[used] - penalty, abs(beta[used])
        )
        score = score - (moved - beta[used]) @ rows
        beta[used] = moved
    return beta


def _nonnegative_minimum(gram: Floats, pull: Floats, start: Floats) -> Floats:
    """Minimise d' gram d / 2 - pull' d with start + d >= 0, and return start + d.

    Few coefficients meet the bound, so only those at it, or seen to cross it, go to `nnls`. They
    come last in the Cholesky factor, where the others are profiled out.
    """
    bounded = start == 0
    while True:
        order, free = np.argsort(bounded, kind="stable"), np.count_nonzero(~bounded)
        root = _cholesky(gram[order][:, order])
        if root is None:  # Rounding has swamped the curvature. The path then takes it afresh.
            return start
        target, result = dtrtrs(root, pull[order], trans=1)[0], start[order]
        if free < len(order):
            corner = root[free:, free:]
            held = nnls(corner, target[free:] + corner @ result[free:], maxiter=30 * len(corner))[0]
            target[free:], result[free:] = corner @ (held - result[free:]), held
        result[:free] += dtrtrs(root, target)[0][:free]
        if not (result < 0).any():
            return result[np.argsort(order)]
        bounded[order[result < 0]] = True


def _cholesky(gram: Floats) -> Floats | None:
    """The upper factor, with the least damping that gives one."""
    diagonal = gram.diagonal() + 1e-14 * gram.diagonal().max() + 1e-300
    for damping in DAMPING * 100.0 ** np.arange(7):
        gram.flat[:: len(gram) + 1] = diagonal * (1 + damping)
        root, failed = dpotrf(gram.T)
        if not failed:
            return root
    return None
