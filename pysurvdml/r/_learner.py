"""What R's learners share: how a task crosses to R, and comes back as a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import LearnerError, RError
from pysurvdml._base.messages import as_message
from pysurvdml._bridge.session import Handle, call
from pysurvdml.learners._base import Kind, Learner, Task, inner_folds

_SLACK = 1e-6  # How far a probability may stray outside [0, 1] through rounding.


@dataclass(frozen=True)
class RModel:
    """A fit that stays in R."""

    label: str
    predictor: str
    fit: Handle
    kind: Kind
    family: str
    seed: int
    members: list[dict[str, Any]]
    # Rows that R predicted as it fitted, and the values.
    known: tuple[Floats, Floats] | None = None

    def predict(self, x: Floats) -> Floats:
        if not len(x):
            return np.empty(0)
        if self.known and x is self.known[0]:
            values = self.known[1]
        else:
            rows = np.asarray(x, float)
            values = _call(self.label, self.predictor, self.fit, rows, seed=self.seed)
        if len(values) != len(x) or not np.isfinite(values).all():
            raise LearnerError(f"{self.label} did not predict one finite number for each row.")
        if self.kind in ("gaussian", "poisson"):
            return values
        if self.family == "binomial" and (values.min() < -_SLACK or values.max() > 1 + _SLACK):
            raise LearnerError(
                f"{self.label} must predict probabilities, but its predictions run from "
                f"{values.min():.3g} to {values.max():.3g}. Does a wrapper return the link scale?"
            )
        values = np.clip(values, 0, 1)
        # A selection model gives the odds of being a panel row; see `Model.predict`.
        return values / np.maximum(1 - values, 1e-12) if self.kind == "selection" else values


class RLearner(Learner):
    """A learner whose fits are made, and stay, in R."""

    def _fit_in_r(
        self,
        engine: str,
        task: Task,
        settings: dict[str, Any],
        folds: int,
        target: Floats | None = None,
    ) -> RModel:
        # R's binomial learners take y as classes, so shares are fitted as numbers, then clipped.
        family = "binomial" if has_classes(task) else "gaussian"
        family = "poisson" if task.kind == "poisson" else family
        if not task.x.shape[1]:
            raise LearnerError(f"{self._label} needs at least one covariate.")
        r_task = {
            "x": np.asarray(task.x, float),
            "names": task.names,
            "y": np.asarray(task.y, float),
            "weights": np.asarray(task.weights, float),
            "id": pd.factorize(task.groups)[0] + 1,
            "family": family,
            "weighted": task.kind == "selection" or bool(np.ptp(task.weights) > 0),
            "selection": task.kind == "selection",
            "seed": task.seed,
            # R's own folds would share the few reference clusters out unevenly, and so unbalance
            # the two classes.
            "folds": inner_folds(task, folds) + 1 if task.kind == "selection" else None,
            "target": None if target is None else np.asarray(target, float),
        }
        fitted = _call(self._label, f"fit_{engine}", r_task, settings, seed=task.seed)
        members = pd.DataFrame(fitted.get("members")).to_dict("records")
        known = None if target is None else (target, fitted["pred"])
        return RModel(
            self._label, f"predict_{engine}", fitted["model"], task.kind, family, task.seed,
            members, known,
        )  # fmt: skip


def has_classes(task: Task) -> bool:
    return task.kind in ("binomial", "selection") and bool(np.isin(task.y, (0, 1)).all())


def _call(label: str, helper: str, *args: Any, seed: int) -> Any:
    try:
        return call(helper, *args, seed=seed)
    except RError as error:
        raise RError(f"In {label}: {as_message(error).template}") from None
