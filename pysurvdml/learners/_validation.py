"""The inner cross-validation that tuning and stacking share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml.learners._base import Learner, Model, Task, inner_folds


@dataclass(frozen=True)
class Constant:
    """A model that predicts one value."""

    value: float
    members: list[dict[str, Any]] = field(default_factory=list)

    def predict(self, x: Floats) -> Floats:
        return np.full(len(x), self.value)


def held_out_rows(task: Task, folds: int) -> list[Mask]:
    """Each inner fold's rows. Clusters stay whole unless that leaves nothing to train on."""
    needed = [task.weights > 0]
    if task.kind == "selection":
        needed = [needed[0] & (task.y > 0.5), needed[0] & (task.y < 0.5)]

    def usable(fold: Ints) -> bool:
        return all(part.any() and np.ptp(fold[part]) > 0 for part in needed)

    fold = inner_folds(task, folds)
    if not usable(fold):
        fold = inner_folds(_with_single_rows(task), folds)
    return [fold == k for k in range(fold.max() + 1)] if usable(fold) else []


def _with_single_rows(task: Task) -> Task:
    return replace(task, groups=np.arange(len(task.y)))


class InnerFolds:
    """A task's inner folds. Each learner is trained once in each, whoever asks for it."""

    def __init__(self, task: Task, folds: int) -> None:
        self.task, self.held_out = task, held_out_rows(task, folds)
        self._models: dict[tuple[Learner, int | None], Model] = {}

    def model(self, learner: Learner, without: int | None = None) -> Model:
        """The learner trained without one fold, or on all the rows."""
        if (learner, without) not in self._models:
            self._models[learner, without] = self._train(learner, without)
        return self._models[learner, without]

    def _train(self, learner: Learner, without: int | None) -> Model:
        task = self.task if without is None else self.task.rows(~self.held_out[without])
        if task.kind != "selection" and np.ptp(task.y) == 0:  # Many engines refuse this.
            return Constant(float(task.y[0]))
        return learner._train(task)

    def validate(self, learner: Learner) -> tuple[Floats, Callable[[], Model]]:
        """Held-out predictions, and a way to get the model of all the rows if it is needed."""
        if isinstance(learner, SelfValidating):
            return learner._validate(self)
        predictions = np.empty(len(self.task.y))
        for k, rows in enumerate(self.held_out):
            predictions[rows] = self.model(learner, k).predict(self.task.x[rows])
        return predictions, partial(self.model, learner)


@runtime_checkable
class SelfValidating(Protocol):
    """A learner whose own tuning yields held-out predictions."""

    def _validate(self, inner: InnerFolds) -> tuple[Floats, Callable[[], Model]]:
        """As `InnerFolds.validate`."""
