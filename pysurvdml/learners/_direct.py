"""The default learner for categories: one smooth fit of each level, corrected by trees.

Refitting the smooth model in each inner fold is most of the ensemble's cost, and gains little
where the outcome is 0 or 1. The levels share the basis, the bins and the rows held out.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysurvdml._base.arrays import Mask
from pysurvdml.learners._base import Model, Task, equal_rows
from pysurvdml.learners._loss import Link, unit_weights
from pysurvdml.learners._scoring import Scoring
from pysurvdml.learners._smooth import HastySmooth
from pysurvdml.learners._terms import Covariates
from pysurvdml.learners._xgboost import Bins, ResidualTrees


def train_directly(task: Task, levels: list[int], held_out: Mask) -> Iterator[Model]:
    """A model of each level's indicator. Rows with equal covariates are fitted as one."""
    first, cell = equal_rows(task.x, 1 * held_out)
    weights = unit_weights(task)
    cells = replace(task.rows(first), weights=np.bincount(cell, weights).astype(float))
    covariates, bins, smooth = Covariates(task.x, first), Bins(cells.x), HastySmooth()
    trees = ResidualTrees(smooth)
    for level in levels:
        shares = np.bincount(cell, weights * (task.y == level)) / cells.weights
        fit = Scoring(Link("binomial"), shares, cells.weights, binary=True, hasty=True)
        model = smooth._fit(covariates, fit)
        final = trees._correct(model, fit.score, replace(cells, y=shares), bins, held_out[first])
        used = smooth if final is model else trees
        yield replace(final, members=[{"learner": used._label, "weight": 1.0, "risk": np.nan}])
