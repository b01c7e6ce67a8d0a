"""The jobs that fit the selection probability p.

A learner sees the panel's rows labelled 1, and the reference's labelled 0 with their design weights
multiplied by c = n_B / Na, so that the two classes weigh the same. The odds of the label 1 are then
p(x) / c, at any sampling fraction.
"""

from functools import partial
from itertools import compress

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import OverlapError
from pysurvdml._base.linear import independent_columns
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import NONPROB
from pysurvdml._base.seeds import Purpose, derive_seed
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._crossfit.calibration import calibrated_probabilities
from pysurvdml._crossfit.fitting import fit_selection
from pysurvdml._crossfit.kim_haziza import fit_jointly
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.splits import Split
from pysurvdml._preparation.model_matrix import ModelMatrix
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.samples import Samples
from pysurvdml._running.jobs import Fitted
from pysurvdml.learners import GLM
from pysurvdml.learners._base import Task

# Census cells are divided into this many rows for each panel row, within these bounds.
_CENSUS_ROWS_EACH, _FEWEST_CENSUS_ROWS, _MOST_CENSUS_ROWS = 4, 2_000, 100_000


def selection_job(split: Split, fold: int, method: Method, seed: int) -> partial[Fitted]:
    """The job that learns p without one fold, and predicts that fold's rows."""
    samples, matrix, learner = split.samples, split.samples.selection_x, method.selection
    if learner is None:
        return partial(_calibrate, matrix, samples.weights_a, samples.base_weights, method.linear)
    rows_b = split.training_b(fold)
    active: Ints = np.flatnonzero(split.folds.training[fold])
    weights = (samples.weights_a * split.folds.training[fold])[active]
    clusters_a = samples.layout.cluster[samples.rows_a][active]
    clusters_b = split.groups_b()[rows_b]
    certain = samples.layout.certain[samples.rows_a][active]
    if certain.any() and type(learner) is not GLM:
        active, weights, clusters_a = _as_sample(
            active, weights, clusters_a, certain, len(clusters_b)
        )
    x, names = np.asarray(matrix.values), matrix.names
    target = x[split.held_out(fold)]
    if split.folds.count > 1 or len(active) > samples.n_a:
        x = x[np.append(active, samples.n_a + np.arange(samples.n_b)[rows_b])]
        keep = _shared_columns(x, len(weights))
        if not keep.all():
            x, target, names = x[:, keep], target[:, keep], tuple(compress(names, keep))
    base = samples.weights_b[rows_b]
    fraction = float(base.sum() / weights.sum())
    task = Task(
        "selection",
        x,
        np.append(np.zeros(len(weights)), np.ones(len(clusters_b))),
        np.append(fraction * weights, base),
        np.append(clusters_a, clusters_b),
        names,
        derive_seed(seed, Purpose.SELECTION, split.repeat, fold),
        fraction,
    )
    return partial(fit_selection, learner, task, target, method.selection_form)


def joint_job(samples: Samples, outcome: Outcome) -> partial[Fitted]:
    """Kim and Haziza's m and p, as two rows."""
    logistic = outcome.family == "binomial"
    return partial(
        _fit_both, samples.outcome_x, samples.weights_a, outcome.y, logistic, samples.base_weights
    )


@stable_id("_fit_both")
def _fit_both(
    matrix: ModelMatrix, weights: Floats, y: Floats, logistic: bool, base: Floats | None
) -> Fitted:
    return Fitted(fit_jointly(matrix, weights, y, logistic, base))


@stable_id("_calibrate")
def _calibrate(matrix: ModelMatrix, weights: Floats, base: Floats | None, margins: bool) -> Fitted:
    try:
        return Fitted(calibrated_probabilities(matrix, weights, base))
    except OverlapError as error:
        if not margins:
            raise
        raise OverlapError(
            Message(
                f"No weighting of the {NONPROB} reaches the margins, least of all that of "
                f"{error.column}.",
                "Check that margin's units and counts, or merge sparse levels.",
                Topic.WEIGHTS,
            )
        ) from None


def _as_sample(
    rows: Ints, weights: Floats, clusters: Ints, certain: Mask, rows_b: int
) -> tuple[Ints, Floats, Ints]:
    """Divide each row taken with certainty into many, in proportion to its weight.

    A learner takes its rows for a sample. Given six census cells as six rows, it would shrink its
    fit as for six observations, and hold out whole cells to tune it.
    """
    size = min(max(_FEWEST_CENSUS_ROWS, _CENSUS_ROWS_EACH * rows_b), _MOST_CENSUS_ROWS)
    parts = np.where(certain, np.maximum(np.rint(size * weights / weights.sum()), 1), 1).astype(int)
    source = np.repeat(np.arange(len(rows)), parts)
    apart = 2**40 + np.arange(len(source))  # Beyond every cluster's number.
    clusters = np.where(certain[source], apart, clusters[source])
    return rows[source], (weights / parts)[source], clusters


def _shared_columns(x: Floats, reference_rows: int) -> Mask:
    """Leave out the indicator of a level that one sample's training rows happen to lack."""
    indicator = ((x == 0) | (x == 1)).all(axis=0)
    keep = np.ones(x.shape[1], dtype=bool)
    for rows in (x[:reference_rows], x[reference_rows:]):
        keep[indicator] &= independent_columns(rows[:, indicator])
    return keep
