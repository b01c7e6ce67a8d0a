"""Any scikit-learn estimator, pipeline or search as a learner."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import LearnerError, OptionError
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._base.wording import option
from pysurvdml.learners._base import Kind, Learner, Model, Task
from pysurvdml.learners._loss import TINY, unit_weights
from pysurvdml.learners._validation import held_out_rows

_SEPARATELY = (
    f"{option('outcome_learner')} and {option('selection_learner')} give each model its own "
    "learner."
)
_REWEIGHTING = {"class_weight": (None,), "scale_pos_weight": (None, 1), "is_unbalance": (False,)}


@stable_id("Adapter")
class Adapter(Learner):
    """A scikit-learn estimator, which is cloned for each fit."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    @property
    def _label(self) -> str:
        return _describe(self.estimator)

    def _check(self, kind: Kind) -> None:
        estimator, name = self.estimator, self._label
        if _is_classifier(estimator):
            if kind in ("gaussian", "poisson"):
                nature = "continuous" if kind == "gaussian" else "a count"
                raise OptionError(
                    f"{name} is a classifier, but the outcome is {nature} and needs a regressor. "
                    f"{_SEPARATELY}"
                )
            # A StackingClassifier's default final step gains predict_proba only when it is fitted.
            deferred = getattr(_last_step(estimator), "final_estimator", "absent") is None
            if not (deferred or hasattr(estimator, "predict_proba")):
                raise OptionError(
                    f"{name} gives no probabilities. Wrap it in CalibratedClassifierCV, or choose "
                    "a classifier that has predict_proba."
                )
        elif not hasattr(estimator, "predict"):
            raise OptionError(f"{name} cannot predict: a learner is a classifier or a regressor.")
        if kind != "selection":
            return
        self._require_weights("the selection model needs the design weights")
        for part in _parts(estimator):
            for setting, neutral in _REWEIGHTING.items():
                if getattr(part, setting, neutral[0]) not in neutral:
                    raise OptionError(
                        f"{name} sets {setting}, which would distort the selection probabilities. "
                        "Leave it out: the two samples are balanced already."
                    )

    def _check_weights(self) -> None:
        self._require_weights("the nonprobability sample has weights of its own")

    def _require_weights(self, reason: str) -> None:
        if not _takes_weights(self.estimator):
            raise OptionError(
                f"{self._label} takes no weights (sample_weight), and {reason}. {_SEPARATELY}"
            )

    def _train(self, task: Task) -> Model:
        self._check(task.kind)
        task = replace(task, weights=unit_weights(task))
        estimator = clone(self.estimator)
        if _is_classifier(estimator) and not np.isin(task.y, (0, 1)).all():
            self._require_weights("a classifier needs them for an outcome between 0 and 1")
            task = _as_two_classes(task)
        weighted = task.kind == "selection" or np.ptp(task.weights) > 0
        if weighted:
            self._require_weights("the rows are weighted")
        _prepare(estimator, task)
        by_name = any(hasattr(part, "transformers") for part in _parts(estimator))
        model = _Fitted(estimator, self._label, task.kind, task.names if by_name else None)
        y = task.y.astype(int) if _is_classifier(estimator) else task.y
        with config_context(enable_metadata_routing=False):
            weights = {"sample_weight": task.weights} if weighted else {}
            estimator.fit(model.table(task.x), y, **weights)
        return model


class _WeightedPipeline(Pipeline):
    """Hands `sample_weight` to its last step, so that a search weights both fits and scores."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return super().fit(X, y, **params)


def _is_classifier(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba") or (
        hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator)
    )


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator.steps[-1][1]) if isinstance(estimator, Pipeline) else estimator


def _describe(estimator: Any) -> str:
    last = _last_step(estimator)
    inner = getattr(last, "estimator", None) if hasattr(last, "cv") else None
    return type(last).__name__ + (f"({_describe(inner)})" if hasattr(inner, "fit") else "")


def _held(value: Any) -> Iterator[Any]:
    """The estimators and splitters in a setting, however it nests lists and dictionaries."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _held(item)
    elif not isinstance(value, type) and (
        hasattr(value, "get_params") or hasattr(value, "get_n_splits")
    ):
        yield value


def _parts(estimator: Any) -> Iterator[Any]:
    """The estimator, and all the estimators and splitters inside it."""
    yield estimator
    if hasattr(estimator, "get_params"):
        for inner in _held(estimator.get_params(deep=False)):
            yield from _parts(inner)


def _takes_weights(estimator: Any) -> bool:
    """Whether weights reach every predictor. Some wrappers accept them and then drop them."""
    if type(estimator) is Pipeline:
        return _takes_weights(estimator.steps[-1][1])
    inner = [part for part in _held(estimator.get_params(deep=False)) if hasattr(part, "predict")]
    parameters = inspect.signature(estimator.fit).parameters.values()
    forwards = bool(inner) and any(one.kind is one.VAR_KEYWORD for one in parameters)
    accepts = has_fit_parameter(estimator, "sample_weight") or forwards
    return accepts and all(map(_takes_weights, inner))


def _as_two_classes(task: Task) -> Task:
    """Each row as a 1 with weight y and a 0 with weight 1 - y, which has the same likelihood."""
    doubled = task.rows(np.tile(np.arange(len(task.y)), 2))
    weights = doubled.weights * np.r_[task.y, 1 - task.y]
    return replace(doubled, y=np.repeat([1.0, 0.0], len(task.y)), weights=weights).rows(weights > 0)


def _prepare(estimator: Any, task: Task) -> None:
    """Seed a clone, let weights through its pipelines, and make its tuning go by cluster."""
    for part in _parts(estimator):
        if type(part) is Pipeline:
            part.__class__ = _WeightedPipeline
        if getattr(part, "random_state", 0) is None:
            part.random_state = task.seed
    # Only the outermost tuner sees all the rows, to which the positions refer.
    tuner = _last_step(estimator)
    settings = tuner.get_params(deep=False)
    folds = settings.get("cv", "absent")
    if folds is None or isinstance(folds, Integral):
        held_out = held_out_rows(task, 5 if folds is None else int(folds))
        if held_out and not hasattr(tuner, "resource"):  # A halving search subsamples its splits.
            tuner.set_params(cv=[(np.flatnonzero(~r), np.flatnonzero(r)) for r in held_out])
    if "cv" in settings and _is_classifier(tuner) and settings.get("scoring", 0) in (None, "warn"):
        tuner.set_params(scoring=_log_score)  # Accuracy, the default, says little of probabilities.


def _log_score(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """The mean log likelihood, which unlike scikit-learn's allows a fold with no events."""
    event = np.clip(estimator.predict_proba(X)[:, -1], TINY, 1 - TINY)
    return float(np.average(np.log(np.where(y == 1, event, 1 - event)), weights=sample_weight))


@dataclass(frozen=True)
class _Fitted:
    estimator: Any
    label: str
    kind: Kind
    names: tuple[str, ...] | None
    members: list[dict[str, Any]] = field(default_factory=list)

    def table(self, x: Floats) -> Floats | pd.DataFrame:
        """A copy, since an estimator may work in place; named only where columns are chosen."""
        return x.copy() if self.names is None else pd.DataFrame(x, columns=self.names, copy=True)

    def predict(self, x: Floats) -> Floats:
        if _is_classifier(self.estimator):
            mean = self.estimator.predict_proba(self.table(x))[:, -1].astype(float)
        else:
            mean = np.asarray(self.estimator.predict(self.table(x)), dtype=float).reshape(len(x))
        if self.kind in ("gaussian", "poisson"):
            return mean
        if self.kind == "selection" and (np.abs(mean - 0.5) > 0.5 + 1e-9).any():
            raise LearnerError(
                f"{self.label} is a regressor, and gave probabilities outside [0, 1] for the "
                f"selection model. Use a classifier there: {_SEPARATELY}"
            )
        mean = np.clip(mean, 0, 1)
        return mean / np.maximum(1 - mean, TINY) if self.kind == "selection" else mean
