"""What the pipeline asks of a learner, and the `fit` and `predict` that every learner shares."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, Literal, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import DataError
from pysurvdml._base.linear import two_valued
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._base.wording import option

Kind = Literal["gaussian", "binomial", "poisson", "selection"]


@stable_id("Task")
@dataclass(frozen=True)
class Task:
    """One training set for one nuisance function.

    For an outcome, the rows are the nonprobability sample's; a "binomial" `y` may hold any value
    in [0, 1], and a "poisson" one any from 0 up. For "selection", `y` is 1 on nonprobability rows
    and 0 on reference rows, whose design weights are multiplied by `fraction` so that the classes
    balance. Nonprobability rows weigh 1 on average.
    """

    kind: Kind
    x: Floats  # No intercept column; there may be no column at all.
    y: Floats
    weights: Floats
    groups: Ints  # Rows with one value share a cluster, and stay together in inner folds.
    names: tuple[str, ...]  # Users' text, one per column.
    seed: int  # Below 2**31, so that R accepts it.
    fraction: float = 1.0  # n_B / Na; about 1e-9 where the population is taken as very large.

    @property
    def events(self) -> Mask:
        """The rows of the upper class, or with a count above zero."""
        return self.y > 0 if self.kind == "poisson" else self.y >= 0.5

    @property
    def is_binary(self) -> bool:
        """Whether `y` is a class, and never a share between 0 and 1."""
        is_class = (self.y == 0) | (self.y == 1)
        return self.kind in ("binomial", "selection") and bool(is_class.all())

    def indicator(self, level: int) -> "Task":
        """The task of learning whether `y` is this code."""
        return replace(self, y=1.0 * (self.y == level))

    def rows(self, keep: Mask | Ints) -> "Task":
        """The same task on some of its rows."""
        return replace(
            self, x=self.x[keep], y=self.y[keep], weights=self.weights[keep],
            groups=self.groups[keep],
        )  # fmt: skip


class Model(Protocol):
    """A trained learner."""

    def predict(self, x: Floats) -> Floats:
        """E(y | x) for an outcome; p(x) / fraction, a classifier's odds, for selection."""

    @property
    def members(self) -> list[dict[str, Any]]:
        """For an ensemble, each member's `learner` (its name), `weight` and `risk`; else empty."""


@stable_id("Learner")
class Learner(BaseEstimator):
    """The base of the package's learners. The constructor only stores settings."""

    @property
    def _label(self) -> str:
        """The learner's name in summaries and messages."""
        return type(self).__name__

    @property
    def _classifies(self) -> bool:
        """Whether selection is learnt as a weighted classifier, not by pseudo-likelihood."""
        return True

    @property
    def _balances(self) -> bool:
        """Whether its selection probabilities are then calibrated to the reference."""
        return False

    def _check(self, kind: Kind) -> None:
        """Fail now, before any long fit, if the settings or the installation cannot serve."""

    def _check_weights(self) -> None:
        """Fail now if an outcome's model would ignore the rows' weights."""

    def _fingerprint(self) -> str:
        """What decides the fit besides the parameters, such as a source file's content."""
        return ""

    def _train(self, task: Task) -> Model:
        """Fit on one thread, with all randomness from `task.seed`, leaving `self` unchanged."""
        raise NotImplementedError

    def _train_for(self, task: Task, target: Floats) -> Model:
        """A model that only has to predict these rows, which can spare a learner some work."""
        return self._train(task)

    def _train_levels(self, task: Task, levels: list[int], target: Floats) -> Iterable[Model]:
        """A model of each level's indicator, where `task.y` holds codes. Work may be shared."""
        return (self._train_for(task.indicator(level), target) for level in levels)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        family: Literal["auto", "gaussian", "binomial", "poisson"] = "auto",
        seed: int = 0,
    ) -> Self:
        """Fit a regression of `y` on the numeric matrix `X`, outside `estimate`.

        Parameters
        ----------
        X : array_like
            A row for each person and a column for each covariate, with no intercept and no
            missing value.
        y : array_like
            The outcome of each row.
        sample_weight : array_like, optional
            A weight for each row. By default they are equal.
        groups : array_like, optional
            The cluster of each row. Inner folds keep a cluster's rows together.
        family : {"auto", "gaussian", "binomial", "poisson"}
            With "auto", an outcome within [0, 1] is binomial, and any other is Gaussian.
        seed : int
            Decides the inner folds and any other random choice.

        Returns
        -------
        Self
            This learner, fitted.

        Examples
        --------
        >>> from pysurvdml.learners import GLM
        >>> GLM().fit([[0], [1], [2]], [1, 3, 5])
        GLM()
        """
        require_choice("family", family, ("auto", "gaussian", "binomial", "poisson"))
        x, target = _matrix(X), np.asarray(y, dtype=float)
        weights = np.ones(len(x)) if sample_weight is None else np.asarray(sample_weight, float)
        clusters = np.arange(len(x)) if groups is None else pd.factorize(np.asarray(groups))[0]
        if not target.shape == weights.shape == clusters.shape == (len(x),):
            raise DataError("y, sample_weight and groups must each have one value per row of X.")
        if not (np.isfinite(target).all() and np.isfinite(weights).all() and weights.min() >= 0):
            raise DataError("y and sample_weight must be finite, and no weight may be negative.")
        bounded = bool(target.min() >= 0 and target.max() <= 1)
        if family == "binomial" and not bounded:
            raise DataError(f"{option('family', 'binomial')} needs y within [0, 1].")
        if family == "poisson" and target.min() < 0:
            raise DataError(f"{option('family', 'poisson')} needs a y that is never negative.")
        kind: Kind = family if family != "auto" else "binomial" if bounded else "gaussian"
        names = getattr(X, "columns", [f"x{j + 1}" for j in range(x.shape[1])])
        self._check(kind)
        self.names_ = tuple(map(str, names))
        self.model_ = self._train(Task(kind, x, target, weights, clusters, self.names_, seed))
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The fitted mean of `y`, which is a probability for a binomial outcome.

        Parameters
        ----------
        X : array_like
            Rows with the columns that `fit` was given, in the same order.

        Returns
        -------
        numpy.ndarray
            One prediction for each row.

        Examples
        --------
        >>> from pysurvdml.learners import GLM
        >>> GLM().fit([[0], [1], [2]], [1, 3, 5]).predict([[3], [4]]).round(6)
        array([7., 9.])
        """
        check_is_fitted(self, "model_")
        x = _matrix(X)
        names = tuple(map(str, getattr(X, "columns", self.names_)))
        if x.shape[1] != len(self.names_) or names != self.names_:
            raise DataError(f"X must have the columns of the fit, in order: {self.names_}.")
        return self.model_.predict(x)


def _matrix(values: ArrayLike) -> Floats:
    try:
        x = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"X must be numeric: {error}") from error
    if x.ndim != 2 or not len(x) or not np.isfinite(x).all():
        raise DataError("X must be a matrix with at least one row and no missing values.")
    return x


def inner_folds(task: Task, folds: int) -> Ints:
    """Deal whole clusters over at most `folds` folds, spreading events and reference rows."""
    cluster = pd.factorize(task.groups)[0]
    count = int(cluster.max()) + 1
    order = np.random.default_rng(task.seed).permutation(count)
    if task.kind != "gaussian":
        common = task.kind == "selection" or (task.kind == "binomial" and task.y.mean() > 0.5)
        scarce = ~task.events if common else task.events
        holds_scarce = np.bincount(cluster, scarce, count) > 0
        order = order[np.argsort(~holds_scarce[order], kind="stable")]
    fold = np.empty(count, dtype=np.intp)
    fold[order] = np.arange(count) % folds
    return fold[cluster]


def equal_rows(x: Floats, fold: Ints) -> tuple[Ints, Ints]:
    """Find the rows that have the same covariates and lie in the same fold.

    Returns the position of one row from each such set, in order of fold, and each row's set.
    """
    order = np.argsort(fold, kind="stable")
    code, size = fold[order].astype(np.int64), int(fold.max()) + 1
    for column in _packed(x):
        levels, distinct = pd.factorize(column[order])
        if size * len(distinct) > 2**62:  # Renumber the codes before they overflow.
            code, size = pd.factorize(code)[0], len(code)
        code, size = code * len(distinct) + levels, size * len(distinct)
    code = pd.factorize(code)[0]
    pattern = np.empty_like(code)
    pattern[order] = code
    return np.unique(pattern, return_index=True)[1], pattern


def _packed(x: Floats) -> list[np.ndarray]:
    """Fewer columns that tell the same rows apart: 64 two-valued ones become one integer's bits."""
    _, high, simple = two_valued(x)
    bits = np.zeros((len(x), 64 * ceil(x.shape[1] / 64)), dtype=bool)
    np.equal(x, high, out=bits[:, : x.shape[1]])
    return [*np.packbits(bits, axis=1).view(np.uint64).T, *x.T[~simple]]
