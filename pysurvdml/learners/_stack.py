"""A cross-validated convex ensemble: the Super Learner (van der Laan, Polley and Hubbard 2007).

It predicts sum_j a_j m_j(x). The weights a_j are not negative, sum to 1, and minimise the risk
(`_loss.py`) of the members' held-out predictions.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.checks import require_count
from pysurvdml._base.describe import describe
from pysurvdml._base.errors import LearnerError, OptionError, OverlapError, SurvDMLError, warn
from pysurvdml._base.messages import Message, Topic, as_message
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._base.wording import option
from pysurvdml.learners._auto import MAIN_EFFECTS, TrainingRows
from pysurvdml.learners._base import Kind, Learner, Model, Task
from pysurvdml.learners._glm import GLM
from pysurvdml.learners._hal import HAL
from pysurvdml.learners._loss import TINY, expected_label, positive_mean, risk
from pysurvdml.learners._resolve import resolve_single
from pysurvdml.learners._smooth import Smooth
from pysurvdml.learners._validation import InnerFolds, held_out_rows
from pysurvdml.learners._xgboost import ResidualTrees, XGBoost

# The default learner charges main effects this deviance, times the square of their weight in m.
# Held-out risk trades bias for noise evenly, but a term that both m and p omit biases the estimate,
# whereas noise in m mostly averages out.
_MAIN_EFFECTS_HANDICAP = 25.0


class Stack(Learner):
    """The convex combination of learners that has the least cross-validated risk.

    The risk is the squared error for a continuous outcome, the Poisson deviance for counts, and
    otherwise the log loss. A member whose selection model has no solution gets no weight, with a
    warning; any other failure is an error.

    Parameters
    ----------
    learners : sequence
        Anything that `learner=` takes, except "kim_haziza"; or (name, learner) pairs.
    folds : int
        The number of inner folds, which keep clusters whole. `XGBoost` and `HAL` are tuned on them.
    max_rows : int, optional
        Train on a reweighted random subsample of about this size where there are more rows. It
        spares reference rows and rare events. The estimate itself still uses every row.

    References
    ----------
    van der Laan, Polley and Hubbard (2007). Super Learner. Statistical Applications in Genetics and
    Molecular Biology 6, article 25.

    Examples
    --------
    >>> from pysurvdml.learners import Smooth
    >>> from sklearn.ensemble import RandomForestRegressor
    >>> stack = Stack(["glm", Smooth(), ("forest", RandomForestRegressor(min_samples_leaf=20))])
    """

    def __init__(
        self, learners: Sequence[Any], folds: int = 5, max_rows: int | None = None
    ) -> None:
        self.learners = learners
        self.folds = folds
        self.max_rows = max_rows

    @staticmethod
    def auto() -> "Stack":
        """What `learner="auto"` stands for: main effects, `Smooth`, and boosted trees.

        As a selection learner, its probabilities are then calibrated to the reference.

        Returns
        -------
        Stack
            The default learner, whose settings `set_params` can change.

        Examples
        --------
        >>> Stack.auto().set_params(max_rows=None).max_rows is None
        True
        """
        return Auto(_preset(), folds=3, max_rows=200_000)

    @classmethod
    def paper(cls) -> Self:
        """The paper's library without R: a GLM, the lasso, an additive model, HAL and XGBoost.

        Returns
        -------
        Stack
            The same kinds of model as `sd.r.SuperLearner.paper()`, from other engines.

        Examples
        --------
        >>> len(Stack.paper().learners)
        5
        """
        lasso = HAL(max_degree=1, smoothness_orders=1, num_knots=1)
        additive = Smooth(interactions=False)
        hal = HAL(max_degree=2, num_knots=5)  # The defaults of SuperLearner's wrapper.
        return cls([GLM(), ("lasso", lasso), ("gam", additive), ("hal", hal), XGBoost()])

    @property
    def _label(self) -> str:
        return f"Stack({', '.join(self._members())})"

    def _members(self) -> dict[str, Learner]:
        if not isinstance(self.learners, list | tuple) or not self.learners:
            raise OptionError(
                f"A Stack needs a list of learners, such as ['glm', 'xgboost'], not "
                f"{self.learners!r}."
            )
        members: dict[str, Learner] = {}
        for entry in self.learners:
            named = isinstance(entry, list | tuple) and len(entry) == 2
            learner = resolve(entry[1] if named else entry)
            name = stem = str(entry[0]) if named else learner._label
            copies = 1
            while name in members:
                copies += 1
                name = f"{stem} {copies}"
            members[name] = learner
        return members

    def _check(self, kind: Kind) -> None:
        require_count("Stack's folds", self.folds, 2)
        if self.max_rows is not None:
            require_count("Stack's max_rows", self.max_rows, 100)
        for learner in self._members().values():
            learner._check(kind)

    def _check_weights(self) -> None:
        for learner in self._members().values():
            learner._check_weights()

    def _fingerprint(self) -> str:
        return "".join(learner._fingerprint() for learner in self._members().values())

    def _train(self, task: Task) -> Model:
        members = self._members()
        task = _thinned(task, self.max_rows, task.events & (task.kind != "gaussian"))
        inner = InnerFolds(task, self.folds)
        if not inner.held_out:
            raise LearnerError(
                f"A Stack cannot cross-validate on {len(task.y)} training rows: it needs at least "
                f"two from each sample. Widen the domain, or use {option('learner', 'glm')}."
            )
        expected: dict[str, Floats] = {}
        models: dict[str, Model] = {}
        finishers = {}
        risks: dict[str, float] = {}

        for name, learner in members.items():
            with _blaming(name, last=not expected and name == list(members)[-1]):
                predictions, finishers[name] = inner.validate(learner)
                expected[name] = _checked(task.kind, predictions)
                risks[name] = risk(task.kind, task.y, task.weights, expected[name])
        while True:
            columns = np.column_stack(list(expected.values()))
            shares = convex_weights(task, columns, np.zeros(len(expected)))
            weights = {name: float(w) for name, w in zip(expected, shares, strict=True) if w > 0}
            for name in [name for name in weights if name not in models]:
                with _blaming(name, last=len(expected) == 1):
                    models[name] = finishers[name]()
                if name not in models:
                    del expected[name]
            if weights.keys() <= models.keys():
                break
        table = [
            {"learner": name, "weight": weights.get(name, 0.0), "risk": risks.get(name, np.nan)}
            for name in members
        ]
        return _Ensemble(task.kind, {name: (w, models[name]) for name, w in weights.items()}, table)


# The part before the last dot keeps earlier versions' stored fits apart from this one's. A
# checkpoint's settings hold only the part after it, so an earlier version's checkpoint still opens.
@stable_id("0.3.Auto")
class Auto(Stack):
    """The default learner. With other members than its own, it is fitted as any Stack is."""

    @property
    def _label(self) -> str:
        return "auto"

    @property
    def _balances(self) -> bool:
        return True

    def _train(self, task: Task) -> Model:
        labels = task.events & (task.kind != "gaussian")
        kept = _thinned(_without_weightless(task), self.max_rows, labels[task.weights > 0])
        if not (held_out := self._held_out(kept)):
            return super()._train(task)
        return _weighed(kept, TrainingRows(kept, held_out[0], task.is_binary))

    def _train_levels(self, task: Task, levels: list[int], target: Floats) -> Iterable[Model]:
        kept = _thinned(_without_weightless(task), self.max_rows, task.y[task.weights > 0])
        # Dealt without regard to the codes, so that the levels' order changes nothing.
        if not (held_out := self._held_out(replace(kept, kind="gaussian"))):
            return super()._train_levels(task, levels, target)
        rows = TrainingRows(kept, held_out[0], binary=True)
        return (_weighed(kept.indicator(level), rows) for level in levels)

    def _held_out(self, task: Task) -> list[Mask]:
        """The inner folds; none where the members were changed, or the rows are too few."""
        is_preset = describe(self.learners) == _PRESET
        return held_out_rows(task, self.folds) if is_preset else []


def _preset() -> list[Learner]:
    smooth = Smooth()
    return [Smooth(curves=False, interactions=False), smooth, ResidualTrees(smooth)]


_PRESET = describe(_preset())


def _without_weightless(task: Task) -> Task:
    return task if task.weights.all() else task.rows(task.weights > 0)


def _weighed(task: Task, rows: TrainingRows) -> Model:
    """The default learner's members, combined by their risk in the held-out rows."""
    members = rows.members(task)
    held_out = replace(task, x=task.x[:, :0]).rows(rows.held_out)
    expected = [_checked(task.kind, member.held_out) for member in members.values()]
    handicaps = np.zeros(len(members))
    if task.kind != "selection":
        handicaps[list(members).index(MAIN_EFFECTS)] = _MAIN_EFFECTS_HANDICAP
    shares = convex_weights(held_out, np.column_stack(expected), handicaps)
    table, parts = [], {}
    for (name, member), share, mean in zip(members.items(), shares, expected, strict=True):
        own_risk = risk(task.kind, held_out.y, held_out.weights, mean)
        table.append({"learner": name, "weight": float(share), "risk": own_risk})
        if share > 0:
            parts[name] = float(share), member.model
    return _Ensemble(task.kind, parts, table)


def resolve(spec: object) -> Learner:
    """The learner that a user's `learner=` stands for."""
    return Stack.auto() if isinstance(spec, str) and spec == "auto" else resolve_single(spec)


@contextmanager
def _blaming(name: str, *, last: bool = True) -> Iterator[None]:
    """Name the member in its error. Unless it is the last one, a lack of overlap only warns."""
    try:
        yield
    except Exception as error:
        cause = as_message(error)
        if isinstance(error, OverlapError) and not last:
            finding = f"The Stack's member {name!r} got no weight in some folds. {cause.finding}"
            warn(Message(finding, cause.advice, Topic.MODELS))
            return
        kind = type(error) if isinstance(error, SurvDMLError) else LearnerError
        raise kind(f"The Stack's member {name!r} failed: {cause.template}") from error


def _checked(kind: Kind, predictions: Floats) -> Floats:
    """A member's predictions on the scale of `y`, where they are combined."""
    predictions = np.asarray(predictions, dtype=float)
    if kind == "selection":
        predictions = np.minimum(predictions, 1 / TINY)
    if not np.isfinite(predictions).all() or (kind == "selection" and (predictions < 0).any()):
        raise LearnerError("it gave missing, infinite or impossible predictions.")
    expected = expected_label(kind, predictions)
    if kind == "gaussian":
        return expected
    return np.clip(expected, 0, None if kind == "poisson" else 1)


def convex_weights(task: Task, expected: Floats, handicaps: Floats) -> Floats:
    """The convex combination of the columns with the least risk, by Newton's method."""
    y, share = task.y, task.weights / task.weights.sum()
    ridge = handicaps * (share @ share)
    if task.kind == "gaussian":
        residuals = (expected - y[:, None]) * np.sqrt(share)[:, None]
        return _least_norm(residuals, ridge * np.sum(residuals**2, axis=0).min())
    counts = task.kind == "poisson"
    expected = positive_mean(expected, y) if counts else np.clip(expected, TINY, 1 - TINY)
    weights = np.full(expected.shape[1], 1 / expected.shape[1])
    mean = expected @ weights
    dispersion = share @ (y - mean) ** 2 / (share @ (mean if counts else mean * (1 - mean)))
    ridge *= dispersion if counts else min(1.0, dispersion)
    before = risk(task.kind, y, share, mean) + ridge @ weights**2 / 2
    for _ in range(50):
        if counts:  # The observed curvature is zero where y is, so take the expected one.
            curvature, working = 1 / mean, y
        else:
            curvature = y / mean**2 + (1 - y) / (1 - mean) ** 2
            working = mean + (y / mean - (1 - y) / (1 - mean)) / curvature
        residuals = (expected - working[:, None]) * np.sqrt(share * curvature)[:, None]
        step = _least_norm(residuals, ridge) - weights
        for _ in range(20):
            mean = expected @ (weights + step)
            after = risk(task.kind, y, share, mean) + ridge @ (weights + step) ** 2 / 2
            if after <= before:
                break
            step /= 2
        else:
            break
        weights, gain, before = weights + step, before - after, after
        if gain < 1e-9 * after:
            break
    return weights


def _least_norm(residuals: Floats, ridge: Floats) -> Floats:
    """The convex combination of the columns that is shortest; equal columns share their weight."""
    gram, count = residuals.T @ residuals + np.diag(ridge), residuals.shape[1]
    scale = max(gram.diagonal().min(), 1e-10 * gram.diagonal().max()) or 1.0
    gram = gram / scale + np.diag(1e-6 + 1e-12 * gram.diagonal() / scale)
    # Scaling a non-negative solution to sum to 1 solves the constrained problem exactly.
    system = np.vstack([np.linalg.cholesky(gram).T, np.ones(count)])
    weights = nnls(system, np.r_[np.zeros(count), 1.0], maxiter=100 * count)[0]
    return weights / weights.sum()


def _thinned(task: Task, rows: int | None, labels: Floats | Mask) -> Task:
    """A reweighted subsample, in which scarce classes are kept whole up to an equal share of it."""
    if rows is None or len(task.y) <= rows:
        return task
    rng = np.random.default_rng(task.seed)
    classes = sorted((np.flatnonzero(labels == label) for label in np.unique(labels)), key=len)
    boost = np.zeros(len(task.y))
    for done, members in enumerate(classes):
        size = min(len(members), rows // (len(classes) - done))
        boost[rng.choice(members, size, replace=False)] = len(members) / max(size, 1)
        rows -= size
    return replace(task, weights=task.weights * boost).rows(np.flatnonzero(boost))


@dataclass(frozen=True)
class _Ensemble:
    kind: Kind
    parts: dict[str, tuple[float, Model]]
    members: list[dict[str, Any]]

    def predict(self, x: Floats) -> Floats:
        mean = np.zeros(len(x))
        predicted: dict[int, Floats] = {}  # A member that added nothing is the model before it.
        for name, (weight, model) in self.parts.items():
            if id(model) not in predicted:
                with _blaming(name):
                    predicted[id(model)] = _checked(self.kind, model.predict(x))
            mean += weight * predicted[id(model)]
        if self.kind == "selection":
            return mean / np.maximum(1 - mean, TINY)
        return np.clip(mean, 0, 1) if self.kind == "binomial" else mean
