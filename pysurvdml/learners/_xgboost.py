"""Boosted trees, with the number of rounds chosen on clustered inner folds.

Each round fits a tree to the negative gradient of the loss, by xgboost, and adds it to the score.
The loss is that of `_loss.py`, or for selection the pseudo-likelihood of `_glm.py`, whose negative
gradient in logit p is the base weight on a panel row, and -w p on a reference row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.checks import require_between, require_count
from pysurvdml._base.errors import LearnerError
from pysurvdml._base.linear import two_valued
from pysurvdml._base.stable_ids import stable_id
from pysurvdml.learners._base import Kind, Learner, Model, Task
from pysurvdml.learners._loss import Link, risk, unit_weights
from pysurvdml.learners._scoring import Scoring
from pysurvdml.learners._smooth import Smooth, SmoothModel
from pysurvdml.learners._validation import Constant, InnerFolds

_CHECK_EVERY, _PATIENCE = 3, 6  # In rounds, at a learning rate of 0.25.
_LEAST_GAIN = 2.0  # In held-out deviance. Trees that have found only noise seldom gain so much.
_PREDICTION_ROWS = 50_000

Start = Callable[[Floats], Floats]


class XGBoost(Learner):
    """Gradient-boosted trees: `learner="xgboost"`.

    Selection is learnt by the pseudo-likelihood. One booster is grown without each inner fold
    until the held-out loss stops falling, and the boosters' scores are averaged.

    Parameters
    ----------
    max_depth : int, optional
        By default, 3 for an outcome and 2 for selection.
    learning_rate : float
        The share of each tree's fit that is added to the score.
    max_rounds : int
        The most trees in one booster.
    min_leaf_share : float
        For selection, the least reference mass in a leaf: the nonprobability rows that its
        reference rows lead one to expect, as a share of all.
    folds : int
        The number of inner folds.

    References
    ----------
    Chen and Guestrin (2016). XGBoost: a scalable tree boosting system. Proceedings of the 22nd ACM
    SIGKDD Conference on Knowledge Discovery and Data Mining, 785-794.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.linspace(-1, 1, 200)[:, None]
    >>> XGBoost().fit(x, 2 + 3 * (x[:, 0] > 0)).predict([[-0.5], [0.5]]).round(1)
    array([2., 5.])
    """

    def __init__(
        self,
        max_depth: int | None = None,
        learning_rate: float = 0.25,
        max_rounds: int = 300,
        min_leaf_share: float = 0.02,
        folds: int = 3,
    ) -> None:
        self.max_depth = max_depth
        self.learning_rate = learning_rate
        self.max_rounds = max_rounds
        self.min_leaf_share = min_leaf_share
        self.folds = folds

    @property
    def _label(self) -> str:
        return "xgboost"

    @property
    def _classifies(self) -> bool:
        return False

    def _check(self, kind: Kind) -> None:
        if self.max_depth is not None:
            require_count("XGBoost's max_depth", self.max_depth, 1)
        require_count("XGBoost's max_rounds", self.max_rounds, 1)
        require_count("XGBoost's folds", self.folds, 2)
        require_between("XGBoost's learning_rate", self.learning_rate, 0, 1, up_to=True)
        require_between("XGBoost's min_leaf_share", self.min_leaf_share, 0, 1, up_to=True)
        if find_spec("xgboost") is None:
            raise LearnerError("Boosted trees need the Python package xgboost: pip install xgboost")

    def _train(self, task: Task) -> Model:
        return self._validate(InnerFolds(task, self.folds))[1]()

    def _validate(self, inner: InnerFolds) -> tuple[Floats, Callable[[], Model]]:
        task, link = inner.task, Link.of(inner.task)
        if not inner.held_out or not task.x.shape[1]:
            flat = _Trees(link, _Cuts([], False), self._start(inner, link, None), [], 0)
            return flat.predict(task.x), lambda: flat
        grower = _Grower(self, task, link, Bins(task.x), unit_weights(task))
        boosters = [
            _Booster(grower, self._start(inner, link, k)(task.x), ~rows)
            for k, rows in enumerate(inner.held_out)
        ]
        positions = [np.flatnonzero(rows) for rows in inner.held_out]

        def held_out_score() -> tuple[float, Floats]:
            score = np.empty(len(task.y))
            for rows, booster in zip(positions, boosters, strict=True):
                score[rows] = booster.offset[rows] + booster.added[rows]
            return risk(task.kind, grower.target, grower.weights, link.mean(score)), score

        (best_risk, best_score), best_round, rounds = held_out_score(), 0, 0
        patience = max(_PATIENCE, _PATIENCE * 0.25 / self.learning_rate)
        while rounds < self.max_rounds and rounds - best_round < max(patience, best_round / 4):
            rounds = min(rounds + _CHECK_EVERY, self.max_rounds)
            for booster in boosters:
                booster.grow(rounds)
            now, score = held_out_score()
            if now < best_risk * (1 - 1e-7):
                best_risk, best_score, best_round = now, score, rounds
        return link.predict(best_score), partial(self._finish, inner, grower, boosters, best_round)

    def _start(self, inner: InnerFolds, link: Link, without: int | None) -> Start:
        """The score that the trees add to."""
        return Constant(link.constant(link.target(inner.task.y), inner.task.weights)).predict

    def _finish(
        self, inner: InnerFolds, grower: "_Grower", boosters: list["_Booster"], rounds: int
    ) -> Model:
        # Keep more rounds than were best for one booster: their average overfits less than each,
        # and stopping early shrinks m, which biases the estimate.
        if inner.task.kind == "selection":
            rounds = min(round(1.5 * rounds), boosters[0].rounds)
        else:
            rounds = min(round(2.5 * rounds), self.max_rounds)
        for booster in boosters:
            booster.grow(max(rounds, booster.rounds))
        start, trees = self._start(inner, grower.link, None), [one.trees for one in boosters]
        return _Trees(grower.link, grower.cuts, start, trees, rounds)

    def _derivatives(
        self, link: Link, score: Floats, target: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        if link.kind != "selection" or self._classifies:
            return link.derivatives(score, target, weights)
        ratio, panel = link.predict(score), weights * target
        expected = (weights - panel) * ratio
        return panel - expected, expected * np.maximum(1 - link.fraction * ratio, 0.05)

    def _settings(self, task: Task, weights: Floats) -> dict[str, Any]:
        # A leaf's least Hessian, in effective rows times their variance.
        least = {"gaussian": min(10.0, len(weights) / 10), "selection": 3.0}
        leaf = least.get(task.kind, 1.0)
        if task.kind == "selection" and not self._classifies:
            leaf = max(2 * leaf, self.min_leaf_share * float(weights @ task.y))
        return {
            "tree_method": "hist",
            "max_depth": self.max_depth or (2 if task.kind == "selection" else 3),
            "eta": self.learning_rate,
            "min_child_weight": leaf,
            "lambda": 2.0,
            "max_delta_step": 0 if task.kind == "gaussian" else 2,
            "base_score": 0.0,
            "nthread": 1,
            "seed": task.seed,
        }


@stable_id("ResidualTrees")
class ResidualTrees(XGBoost):
    """Boosted trees that correct a `Smooth`, and learn selection as a classifier."""

    def __init__(self, base: Smooth) -> None:
        super().__init__()
        self.base = base

    @property
    def _label(self) -> str:
        return "boosted trees"

    @property
    def _classifies(self) -> bool:
        return True

    def _start(self, inner: InnerFolds, link: Link, without: int | None) -> Start:
        model = inner.model(self.base, without)
        if link.kind == "gaussian":
            return partial(_standardised, link, model)
        if isinstance(model, SmoothModel):
            return partial(_rescaled, link, model)
        return super()._start(inner, link, without)  # Its training rows had a constant outcome.

    def _finish(
        self, inner: InnerFolds, grower: "_Grower", boosters: list["_Booster"], rounds: int
    ) -> Model:
        # Each fold's trees mend that fold's base, so the base of all the rows needs its own.
        start = self._start(inner, grower.link, None)
        if not rounds:
            return _Trees(grower.link, grower.cuts, start, [], 0)
        return self._regrown(grower, start, start(inner.task.x), rounds)

    def _regrown(self, grower: "_Grower", start: Start, offset: Floats, rounds: int) -> "_Trees":
        booster = _Booster(grower, offset, np.ones(len(offset), dtype=bool))
        booster.grow(min(round(1.3 * rounds), self.max_rounds))
        return _Trees(grower.link, grower.cuts, start, [booster.trees], booster.rounds)

    def _correct(
        self, model: SmoothModel, fit: Scoring, offset: Floats, task: Task, bins: "Bins", count: int
    ) -> tuple[Model, Floats]:
        """Add as many trees to a smooth model as help in the rows after the first `count`.

        `offset` is the model's score without those rows, and the task's weights count effective
        rows. Returns the corrected model of all the rows, and the corrected `offset`.
        """
        if not task.x.shape[1]:
            return model, offset
        grower = _Grower(self, task, model.link, bins, task.weights)
        booster = _Booster(grower, offset, np.arange(len(offset)) < count)
        target, weights = grower.target[count:], grower.weights[count:]
        deviance_unit = (1 if task.kind == "gaussian" else 2) * weights.sum() / fit.dispersion

        def held_out_deviance() -> float:
            mean = model.link.mean(offset[count:] + booster.added[count:])
            return float(deviance_unit * risk(task.kind, target, weights, mean))

        start = least = held_out_deviance()
        best_round, best_added, patience = 0, booster.added, _CHECK_EVERY
        while booster.rounds < min(best_round + patience, self.max_rounds):
            booster.grow(booster.rounds + _CHECK_EVERY)
            if (now := held_out_deviance()) < least - 1e-7 * abs(least):
                least, best_round, best_added = now, booster.rounds, booster.added
                patience = max(_CHECK_EVERY, best_round // 2)
        if start - least < _LEAST_GAIN:
            return model, offset
        return self._regrown(grower, model.score, fit.score, best_round), offset + best_added


def _standardised(link: Link, model: Model, x: Floats) -> Floats:
    return link.target(model.predict(x))


def _rescaled(link: Link, model: SmoothModel, x: Floats) -> Floats:
    """The model's score; one of counts is moved to this link's unit."""
    return model.score(x) + np.log(model.link.scale / link.scale)


@dataclass(frozen=True)
class _Cuts:
    """Where trees may cut each column."""

    edges: list[Floats]
    sparse: bool  # Whether a two-valued column's lower value is passed to xgboost as missing.

    @property
    def missing(self) -> float:
        return 0.0 if self.sparse else np.nan

    def __call__(self, x: Floats) -> Floats:
        """Bin numbers, which xgboost's single precision holds exactly whatever the scale of `x`."""
        binned = (x > [cuts[0] if len(cuts) else np.inf for cuts in self.edges]).astype(np.float32)
        for j, cuts in enumerate(self.edges):
            if len(cuts) > 1:
                binned[:, j] = np.searchsorted(cuts, x[:, j]) + self.sparse
        return binned


class Bins:
    """The covariates as trees see them, which any outcomes on the same rows can share.

    xgboost skips missing values, so `sparse` makes the indicators of factors several times cheaper.
    """

    def __init__(self, x: Floats, sparse: bool = False) -> None:
        import xgboost

        low, high, simple = two_valued(x)
        middle = (low + high)[:, None] / 2
        edges = [
            middle[j] if simple[j] and low[j] < high[j] else _edges(x[:, j])
            for j in range(x.shape[1])
        ]
        self.cuts = _Cuts(edges, sparse)
        self.matrix = xgboost.DMatrix(self.cuts(x), missing=self.cuts.missing, nthread=1)


class _Grower:
    """What the boosters of one task share."""

    def __init__(
        self, learner: XGBoost, task: Task, link: Link, bins: Bins, weights: Floats
    ) -> None:
        import xgboost

        self.link, self.cuts, self.matrix = link, bins.cuts, bins.matrix
        self.target, self.weights = _coarse(link.target(task.y)), weights
        self.derivatives = partial(learner._derivatives, link)
        self.new_trees = partial(
            xgboost.Booster, learner._settings(task, self.weights), [self.matrix]
        )


class _Booster:
    """Trees that learn from some rows. The others have no weight, and so get scored for free."""

    def __init__(self, grower: _Grower, offset: Floats, training: Mask) -> None:
        self._grower, self._weights = grower, grower.weights * training
        self.trees, self.rounds = grower.new_trees(), 0
        self.offset, self.added = offset, np.zeros(len(training))
        self._rounded = _coarse(self.offset)

    def grow(self, rounds: int) -> None:
        grower = self._grower
        for done in range(self.rounds, rounds):
            score = self._rounded + self.added
            negative_gradient, curvature = grower.derivatives(score, grower.target, self._weights)
            self.trees.boost(grower.matrix, done, grad=-negative_gradient, hess=curvature)
            self.added = self.trees.predict(
                grower.matrix, output_margin=True, validate_features=False
            )
        self.rounds = rounds


def _coarse(values: Floats) -> Floats:
    """Round to about xgboost's single precision.

    The standardised values of y and of a + b y differ by rounding errors, which could otherwise
    change a split.
    """
    return np.rint(values * 2**20) / 2**20


def _edges(column: Floats) -> Floats:
    """Where trees may cut a column: between its values, or at quantiles if there are many."""
    bins = int(np.clip(len(column) // 20, 32, 255))
    ordered = np.sort(column)
    cuts = np.flatnonzero(np.diff(ordered) > 0)
    if len(cuts) >= bins:
        wanted = np.linspace(0, len(column), bins + 1)[1:-1]
        cuts = cuts[np.unique(np.minimum(np.searchsorted(cuts, wanted), len(cuts) - 1))]
    return (ordered[cuts] + ordered[cuts + 1]) / 2


@dataclass(frozen=True)
class _Trees:
    link: Link
    cuts: _Cuts
    start: Start
    boosters: list[Any]
    rounds: int
    members: list[dict[str, Any]] = field(default_factory=list)

    def predict(self, x: Floats) -> Floats:
        score = np.zeros(len(x))
        for first in range(0, len(x) if self.rounds else 0, _PREDICTION_ROWS):
            rows = slice(first, first + _PREDICTION_ROWS)
            binned = self.cuts(x[rows])
            for booster in self.boosters:
                score[rows] += booster.inplace_predict(
                    binned,
                    iteration_range=(0, self.rounds),
                    predict_type="margin",
                    missing=self.cuts.missing,
                )
        return self.link.predict(self.start(x) + score / max(len(self.boosters), 1))
