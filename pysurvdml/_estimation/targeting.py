"""The TMLE step: moving m along 1/p until the weighted residuals sum to zero."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from pysurvdml._base.arrays import Floats, Ints, Mask

_EDGE = 1e-12  # A prediction of exactly 0 or 1 has no logit.


@dataclass(frozen=True)
class Targeted:
    m: Floats
    pooled: bool  # Whether one step had to serve all folds.


def target(
    m: Floats, p: Floats, fold: Ints, y: Floats, solved_on: Mask, *, logistic: bool
) -> Targeted:
    """m* on every row. `y` belongs to the rows in `solved_on`: the domain's nonprobability rows."""
    clever = p[solved_on].mean() / p  # 1/p, brought to a size near 1.
    start = logit(np.clip(m, _EDGE, 1 - _EDGE)) if logistic else m
    data = (start[solved_on], clever[solved_on], y)
    if np.array_equal(m[solved_on], y):
        return Targeted(m, pooled=False)
    solver = _logistic_step if logistic else _linear_step
    count, fold_of_y = int(fold.max()) + 1, fold[solved_on]
    if count == 1:
        steps = np.array([solver(*data)])
    else:
        steps = np.array([solver(*(v[fold_of_y == k] for v in data)) for k in range(count)])
    pooled = count > 1 and not np.isfinite(steps).all()
    if pooled:
        steps[:] = solver(*data)
    moved = start + steps[fold] * clever
    return Targeted(expit(moved) if logistic else moved, pooled)


def _linear_step(m: Floats, clever: Floats, y: Floats) -> float:
    return float(clever @ (y - m) / (clever @ clever)) if len(y) else np.nan


def _logistic_step(offset: Floats, clever: Floats, y: Floats) -> float:
    """The root of a decreasing function. With no events, or only events, it is infinite."""
    if not len(y):
        return np.nan
    if y.max() == 0 or y.min() == 1:
        return np.inf if y[0] else -np.inf
    observed = clever @ y

    def score(step: float) -> float:
        return float(observed - clever @ expit(offset + step * clever))

    direction = np.sign(score(0))
    near, far = 0.0, direction * 0.02
    while direction * score(far) > 0:
        near, far = far, 4 * far
    return float(brentq(score, near, far, xtol=1e-15, rtol=1e-12)) if direction else 0.0
