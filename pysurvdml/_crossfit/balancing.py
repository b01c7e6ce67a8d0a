"""The default learner's last step: tilt p until the weighted samples agree on smooth functions.

dr2's bias is the imbalance that the weights 1/p leave in the error of m. Balancing a rich set of
functions shrinks it for every outcome at once, so the step reads no outcome (Hirshberg and Wager,
Annals of Statistics 2021).
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import effective_size, row_blocks
from pysurvdml._base.newton import Local, exponential, minimise, moment_loss
from pysurvdml._base.normal_scores import NormalScores, squared_distances

# A function that is balanced adds about 1/n_A + 1/n_B of the residuals' part to the variance.
_ADDED_VARIANCE = 0.1
_LEAST_PENALTY = 1.0  # The error in m is taken to be no larger than the outcome's noise.
_KEPT_ROWS = 2 / 3  # The least share of the effective sample that the tilt must leave.
_MOST_BUMPS, _FEWEST_BUMPS, _MOST_CELLS = 200, 20, 10**7
_KNOTS = 6
_RANKED_ROWS = 20_000


def balanced(
    p: Floats, x: Floats, weights_a: Floats, base_b: Floats, seed: int, census: bool = False
) -> Floats:
    """p on every row, reference rows first, with a smooth function added to its logit.

    The sum of base / p over the nonprobability rows stays as it was, and so still shows whether
    the selection model fits. No reference row moves further than some nonprobability row does.
    """
    n_a, odds = len(weights_a), 1 / p - 1
    weights_b = base_b / p[n_a:]
    movable = base_b * odds[n_a:] / weights_b.sum()
    if not x.shape[1] or movable.sum() < 1e-6:
        return p
    functions = _functions(p, x, n_a, np.random.default_rng(seed))
    if census:  # Its p is a mean over the folds, so hinges of p would chase the folds' noise.
        functions = np.delete(functions, np.arange(1, _KNOTS + 2), axis=1)
    functions[:, 1:] -= movable @ functions[n_a:, 1:] / movable.sum()
    wanted = weights_a @ functions[:n_a] / weights_a.sum()
    wanted -= base_b @ functions[n_a:] / weights_b.sum()

    def imbalance(theta: Floats) -> Local:
        return moment_loss(row_blocks(functions[n_a:]), movable, exponential, wanted, theta)

    rows_a, rows_b = np.inf if census else effective_size(weights_a), effective_size(weights_b)
    information = rows_b * imbalance(np.zeros(len(wanted)))[2][1:, 1:]
    penalty = _penalty(information, _ADDED_VARIANCE / (1 / rows_a + 1 / rows_b))
    for _ in range(20):
        ridge = np.r_[0, np.full(len(information), penalty / rows_b)]
        tilt = functions @ _ridge_solution(imbalance, ridge)
        tilted = 1 / (1 + odds * np.exp(tilt.clip(tilt[n_a:].min(), tilt[n_a:].max())))
        # Where the samples do not overlap, balance would be bought with a few huge weights.
        if effective_size(base_b / tilted[n_a:]) >= _KEPT_ROWS * rows_b:
            return tilted
        penalty *= 4
    return p


def _ridge_solution(local: Callable[[Floats], Local], ridge: Floats) -> Floats:
    def penalised(theta: Floats) -> Local:
        loss, negative_gradient, hessian = local(theta)
        pull = ridge * theta
        return loss + float(pull @ theta) / 2, negative_gradient - pull, hessian + np.diag(ridge)

    return minimise(penalised, np.zeros(len(ridge)), lambda step, down: step @ down < 1e-6)[0]


def _penalty(information: Floats, degrees: float) -> float:
    """The ridge penalty that leaves so many degrees of freedom."""
    values = np.linalg.eigvalsh(information).clip(0)

    def excess(log_penalty: float) -> float:
        return float(np.sum(values / (values + np.exp(log_penalty)))) - degrees

    low = np.log(_LEAST_PENALTY)
    if excess(low) <= 0:
        return _LEAST_PENALTY
    return float(np.exp(brentq(excess, low, np.log(2 * values.sum() / degrees))))


def _functions(p: Floats, x: Floats, n_a: int, rng: np.random.Generator) -> Floats:
    """A constant, hinges of log p, and Gaussian bumps around some rows of each sample.

    The bumps are combined so that a ridge penalty on them is the Gaussian kernel's norm.
    """
    half = int(np.clip(_MOST_CELLS // len(x), _FEWEST_BUMPS, _MOST_BUMPS)) // 2
    scores = NormalScores(x[rng.permutation(len(x))[:_RANKED_ROWS]])
    chosen = np.append(rng.permutation(n_a)[:half], n_a + rng.permutation(len(x) - n_a)[:half])
    centres = scores(x[chosen])
    values, vectors = np.linalg.eigh(_kernel(centres, centres))
    distinct = values > 1e-6 * values[-1]
    whitening = vectors[:, distinct] / np.sqrt(values[distinct])

    level = np.log(p)
    level /= max(level.std(), 0.1) * np.sqrt(2)
    knots = np.quantile(level, np.arange(_KNOTS + 1) / (_KNOTS + 1))
    functions = np.ones((len(x), 1 + len(knots) + whitening.shape[1]))
    for rows, block in row_blocks(x):
        functions[rows, 1 : 1 + len(knots)] = np.maximum(level[rows, None] - knots, 0)
        functions[rows, 1 + len(knots) :] = _kernel(scores(block), centres) @ whitening
    return functions


def _kernel(rows: Floats, centres: Floats) -> Floats:
    """The Gaussian kernel."""
    kernel = squared_distances(rows, centres)
    return np.exp(np.negative(kernel, out=kernel), out=kernel)
