"""Newton's method for a smooth convex loss."""

from collections.abc import Callable

import numpy as np

from pysurvdml._base.arrays import Floats

# The loss, minus its gradient, and its Hessian, all per unit of weight.
Local = tuple[float, Floats, Floats]


def minimise(
    local: Callable[[Floats], Local], theta: Floats, settled: Callable[[Floats, Floats], object]
) -> tuple[Floats, bool]:
    """Minimise a convex loss until `settled(step, descent)`; say whether that came about."""
    loss, descent, hessian = local(theta)
    for _ in range(200):
        values, vectors = np.linalg.eigh(hessian)
        step = vectors @ (descent @ vectors / np.maximum(values, 1e-15))
        if settled(step, descent):
            return theta + step, True
        step *= min(1.0, max(5.0, np.abs(theta).max()) / np.abs(step).max())
        for _ in range(40):
            trial = local(theta + step)
            if trial[0] <= loss + 1e-12 * (1 + abs(loss)):
                break
            step /= 2
        else:
            break
        theta, (loss, descent, hessian) = theta + step, trial
    return theta, False
