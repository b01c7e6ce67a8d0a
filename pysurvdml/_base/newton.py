"""Newton's method for a smooth convex loss, and the loss that the regressions share."""

from collections.abc import Callable, Iterable

import numpy as np

from pysurvdml._base.arrays import Floats

# The loss, minus its gradient, and its Hessian, all per unit of weight.
Local = tuple[float, Floats, Floats]
# A convex function of each row's score, with its first two derivatives.
Cumulant = Callable[[Floats], tuple[Floats, Floats, Floats]]


def minimise(
    local: Callable[[Floats], Local],
    theta: Floats,
    settled: Callable[[Floats, Floats], object],
    *,
    ridged: bool = False,
) -> tuple[Floats, bool]:
    """Minimise a convex loss until `settled(step, descent)`; say whether that came about.

    The Hessian of a `ridged` loss is never singular, so its steps are found a quicker way.
    """
    loss, negative_gradient, hessian = local(theta)
    for _ in range(200):
        step = (np.linalg.solve if ridged else _solve_if_singular)(hessian, negative_gradient)
        if settled(step, negative_gradient):
            return theta + step, True
        step *= min(1.0, max(5.0, np.abs(theta).max()) / np.abs(step).max())
        for _ in range(40):
            trial = local(theta + step)
            if trial[0] <= loss + 1e-12 * (1 + abs(loss)):
                break
            step /= 2
        else:
            break
        theta, (loss, negative_gradient, hessian) = theta + step, trial
    return theta, False


def _solve_if_singular(hessian: Floats, negative_gradient: Floats) -> Floats:
    values, vectors = np.linalg.eigh(hessian)
    return vectors @ (negative_gradient @ vectors / np.maximum(values, 1e-15))


def moment_loss(
    blocks: Iterable[tuple[slice, Floats]],
    weights: Floats,
    cumulant: Cumulant,
    moments: Floats,
    theta: Floats,
) -> Local:
    """The loss that is least where sum(weights * mean * x) = moments, with x given in blocks.

    The mean is the cumulant's slope at x @ theta. With sum(weights * y * x) for the moments this
    is a regression's likelihood; with another sample's totals, a calibration.
    """
    loss, negative_gradient, hessian = (
        -float(moments @ theta),
        moments.copy(),
        np.zeros((len(theta),) * 2),
    )
    for rows, block in blocks:
        value, mean, variance = cumulant(block @ theta)
        loss += float(weights[rows] @ value)
        negative_gradient -= (weights[rows] * mean) @ block
        rooted = block * np.sqrt(weights[rows] * variance)[:, None]
        hessian += rooted.T @ rooted
    return loss, negative_gradient, hessian


def logistic(score: Floats) -> tuple[Floats, Floats, Floats]:
    """The cumulant log(1 + exp(score)), exact in both tails."""
    small = np.exp(-np.abs(score))
    likelier = 1 / (1 + small)
    rarer = small * likelier
    value = np.maximum(score, 0) + np.log1p(small)
    return value, np.where(score > 0, likelier, rarer), likelier * rarer


def exponential(score: Floats) -> tuple[Floats, Floats, Floats]:
    """The cumulant exp(score), kept finite so that a step too far is merely refused."""
    value = np.exp(np.minimum(score, 300))
    return value, value, value
