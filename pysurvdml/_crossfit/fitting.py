"""One learner's fit on one training set. Workers load this, so it imports little."""

from collections.abc import Callable, Iterable

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import LearnerError, SurvDMLError
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._running.jobs import Fitted
from pysurvdml.learners._base import Learner, Model, Task


@stable_id("fit_selection")
def fit_selection(learner: Learner, task: Task, target: Floats, form: str) -> Fitted:
    """The selection probabilities of the rows of `target`."""
    fitted = fit_and_predict(learner, task, target)
    p = task.fraction * fitted.predictions
    if form == "approximate":
        p = np.minimum(p, 1e300) / (1 + np.minimum(p, 1e300))
    return Fitted(p, fitted.members)


@stable_id("fit_shares")
def fit_shares(learner: Learner, task: Task, levels: int, target: Floats) -> Fitted:
    """Each level's probability in each row of `target`, with a row of the result for each level.

    `task.y` holds the levels' positions. A level that no training row has gets zero.
    """
    totals = np.bincount(task.y.astype(int), task.weights, levels)
    present = np.flatnonzero(totals).tolist()
    shares, members = np.zeros((levels, len(target))), []
    if len(present) == 2:
        fitted = fit_and_predict(learner, task.indicator(present[1]), target)
        shares[present] = 1 - fitted.predictions, fitted.predictions
        members = [member | {"term": present[1]} for member in fitted.members]
    elif len(present) > 2 and task.x.shape[1] and len(target):
        fits = _checked(learner, task, target, lambda: learner._train_levels(task, present, target))
        for level, fitted in zip(present, fits, strict=True):
            shares[level] = fitted.predictions
            members += [member | {"term": level} for member in fitted.members]
    # Where there is nothing to learn from, or every level's own fit says zero.
    shares[:, ~shares.any(axis=0)] = totals[:, None]
    return Fitted(shares / shares.sum(axis=0), members)


@stable_id("fit_and_predict")
def fit_and_predict(learner: Learner, task: Task, target: Floats) -> Fitted:
    """Train the learner, and check its predictions for the rows of `target`."""
    if not task.x.shape[1] or np.ptp(task.y) == 0 or not len(target):
        constant = task.y[0] if np.ptp(task.y) == 0 else np.average(task.y, weights=task.weights)
        return Fitted(np.full(len(target), 1.0 if task.kind == "selection" else constant))
    return _checked(learner, task, target, lambda: [learner._train_for(task, target)])[0]


def _checked(
    learner: Learner, task: Task, target: Floats, train: Callable[[], Iterable[Model]]
) -> list[Fitted]:
    """The predictions of the models that `train` gives. A failure names the learner."""
    selecting = task.kind == "selection"
    subject = f"The {'selection' if selecting else 'outcome'} learner {learner._label}"
    fits = []
    try:
        for model in train():
            values = np.asarray(model.predict(target), dtype=float)
            usable = ~np.isnan(values) if selecting else np.isfinite(values)
            if values.shape != (len(target),) or not usable.all():
                message = f"{subject} gave missing or infinite predictions. Choose another."
                raise LearnerError(message)
            bounded = np.clip(values, 0, 1) if task.kind == "binomial" else values
            fits.append(Fitted(bounded, model.members))
    except SurvDMLError:
        raise
    except Exception as error:
        raise LearnerError(f"{subject} failed: {type(error).__name__}: {error}") from error
    return fits
