"""One learner's fit on one training set. Workers load this, so it imports little."""

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import LearnerError, SurvDMLError
from pysurvdml._running.jobs import Fitted
from pysurvdml.learners._base import Learner, Task


def fit_selection(learner: Learner, task: Task, target: Floats, form: str) -> Fitted:
    """The selection probabilities of the rows of `target`."""
    fitted = fit_and_predict(learner, task, target)
    p = task.fraction * fitted.predictions
    if form == "approximate":
        p = np.minimum(p, 1e300) / (1 + np.minimum(p, 1e300))
    return Fitted(p, fitted.members)


def fit_and_predict(learner: Learner, task: Task, target: Floats) -> Fitted:
    """Train the learner, and check its predictions for the rows of `target`."""
    selecting = task.kind == "selection"
    if not task.x.shape[1] or np.ptp(task.y) == 0 or not len(target):
        constant = task.y[0] if np.ptp(task.y) == 0 else task.y.mean()
        return Fitted(np.full(len(target), 1.0 if selecting else constant))
    subject = f"The {'selection' if selecting else 'outcome'} learner {learner._label}"
    try:
        model = learner._train_for(task, target)
        values = np.asarray(model.predict(target), dtype=float)
    except SurvDMLError:
        raise
    except Exception as error:
        raise LearnerError(f"{subject} failed: {type(error).__name__}: {error}") from error
    usable = ~np.isnan(values) if selecting else np.isfinite(values)
    if values.shape != (len(target),) or not usable.all():
        raise LearnerError(f"{subject} gave missing or infinite predictions. Choose another.")
    return Fitted(np.clip(values, 0, 1) if task.kind == "binomial" else values, model.members)
