"""The default learner without its inner cross-validation: one smooth fit, corrected by trees.

With many rows the smooth fit's own penalties are guard enough, and refitting it in each inner fold
is most of the cost. Outcomes on the same rows share the basis, the bins and the rows held out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml.learners._base import Model, Task, equal_rows
from pysurvdml.learners._loss import Link, unit_weights
from pysurvdml.learners._scoring import Scoring
from pysurvdml.learners._smooth import Smooth
from pysurvdml.learners._terms import Covariates
from pysurvdml.learners._xgboost import Bins, ResidualTrees


def train_directly(
    task: Task, outcomes: Iterable[Floats], held_out: Mask, *, binary: bool
) -> Iterator[Model]:
    """A model for each outcome. Where they are `binary`, equal rows are fitted as one."""
    first, cell = equal_rows(task.x, 1 * held_out) if binary else (np.arange(len(task.y)),) * 2
    weights = unit_weights(task)
    cells = replace(task.rows(first), weights=np.bincount(cell, weights))
    covariates, bins = Covariates(task.x, first), Bins(cells.x)
    smooth = Smooth()
    for y in outcomes:
        link = Link.of(replace(task, y=y))
        means = np.bincount(cell, weights * y) / cells.weights if binary else y
        fit = Scoring(link, link.target(means), cells.weights, binary, hasty=True)
        model = smooth._fit(covariates, fit)
        yield ResidualTrees(smooth)._correct(
            model, fit.score, replace(cells, y=means), bins, held_out[first]
        )
