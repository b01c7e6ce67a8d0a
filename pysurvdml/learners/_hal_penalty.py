"""Choosing the lasso's penalty on inner folds, and the exact fit at one penalty."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import warn
from pysurvdml._base.messages import Message, Topic
from pysurvdml.learners._hal_path import Path, Problem

GRID = np.logspace(0, -4, 41)  # As fractions of the smallest penalty that selects nothing.
PATH_TOLERANCE = 0.02
FINAL_TOLERANCE = 1e-7


class Solution(NamedTuple):
    """One fit's coefficients."""

    intercept: float
    beta: Floats


def choose_penalty(problem: Problem) -> tuple[float, list[Solution]]:
    """The penalty with the least held-out loss; and rough fits at it, the full sample's first."""
    path = Path(problem)
    null_loss, least, since = path.held_out_loss(), np.inf, 0
    best, fits = max(path.largest_penalty, 1e-9), _solutions(path)
    if path.largest_penalty < 1e-9:
        return best, fits
    for penalty in path.largest_penalty * GRID:
        path.solve(penalty, PATH_TOLERANCE)
        loss, since = path.held_out_loss(), since + 1
        if loss < least:
            least, since, best, fits = loss, 0, float(penalty), _solutions(path)
        # A short or shallow rise can be noise: stop once the fit has also grown, or is far worse.
        added = np.count_nonzero(path.beta[0]) - np.count_nonzero(fits[0].beta)
        if since >= 3 and (since * added >= 75 or loss - least > 0.05 * null_loss):
            break
    return best, fits


def solve(problem: Problem, penalty: float, start: Solution | None = None) -> Solution:
    """The full sample's fit at one penalty."""
    path = Path(replace(problem, held_out=()))
    if penalty < path.largest_penalty:
        if start is None:
            steps = path.largest_penalty * GRID[::2]
            for step in steps[steps > penalty]:
                path.solve(step, PATH_TOLERANCE)
        else:
            path.move_to(*start)
        tolerance = max(FINAL_TOLERANCE, 1e-12 * path.largest_penalty / penalty)
        if not path.solve(penalty, tolerance):
            advice = "Raise the penalty or use fewer knots."
            warn(Message("HAL's lasso did not fully converge.", advice, Topic.MODELS))
    return _solutions(path)[0]


def _solutions(path: Path) -> list[Solution]:
    return list(map(Solution, path.intercept.tolist(), path.beta.copy()))
