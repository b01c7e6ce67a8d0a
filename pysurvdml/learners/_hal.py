"""The Highly Adaptive Lasso (Benkeser and van der Laan 2016), without R.

It minimises half the weighted mean deviance plus penalty * sum_j |b_j|, where the link of m(x) is
a + sum_j b_j f_j(x), and each f_j is a product of steps or hinges in a few covariates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.checks import require_between, require_count
from pysurvdml._base.errors import LearnerError, OptionError
from pysurvdml._base.linear import two_valued
from pysurvdml._base.wording import option
from pysurvdml.learners._base import Kind, Learner, Model, Task, equal_rows
from pysurvdml.learners._hal_basis import (
    Basis,
    informative,
    list_functions,
    place_knots,
    size_bound,
)
from pysurvdml.learners._hal_path import Problem
from pysurvdml.learners._hal_penalty import Solution, choose_penalty, solve
from pysurvdml.learners._validation import Constant, InnerFolds, held_out_rows

PREDICTION_ROWS = 50_000


@dataclass(frozen=True)
class HALModel:
    """The selected basis functions and their coefficients."""

    kind: Kind
    unit: Floats  # Each covariate is divided by this.
    basis: Basis
    intercept: float
    coefficients: Floats
    penalty: float
    bounds: tuple[float, float]  # On the scale of the link.

    def predict(self, x: Floats) -> Floats:
        """The mean of an outcome, or the odds of selection."""
        link = np.full(len(x), self.intercept)
        for start in range(0, len(x) if len(self.coefficients) else 0, PREDICTION_ROWS):
            rows = slice(start, start + PREDICTION_ROWS)
            link[rows] += self.coefficients @ self.basis.evaluate(x[rows] / self.unit)
        link = np.clip(link, *self.bounds)
        if self.kind == "gaussian":
            return link
        return np.exp(link) if self.kind == "selection" else expit(link)

    @property
    def members(self) -> list[dict[str, Any]]:
        """Empty: this is no ensemble."""
        return []


class HAL(Learner):
    """The Highly Adaptive Lasso: a lasso on products of steps or hinges at observed knots.

    Parameters
    ----------
    max_degree : int, optional
        The most covariates in one product. By default 3, or 2 with 20 or more columns.
    smoothness_orders : {0, 1}
        0 for steps, which give a piecewise constant fit; 1 for hinges, a piecewise linear one.
    num_knots : int or sequence of int, optional
        The most knots per covariate, for all degrees or for each. By default 50 for hinges and 200
        for steps, halved at each further degree.
    reduce_basis : float, optional
        For steps only: leave out functions that are 1 in a smaller share of the rows than this. By
        default 1 / sqrt(rows).
    penalty : float, optional
        A fixed penalty, on the scale of glmnet's `lambda`. By default it is cross-validated.
    inner_folds : int
        The number of folds, of whole clusters, that choose the penalty. A `Stack` uses its own.
    rescale : bool
        Divide each covariate by its standard deviation (its range, if it has two values), so that
        its unit does not decide its penalty. hal9001 does not.
    max_cells : int
        Refuse a basis whose functions times distinct rows could pass this.

    References
    ----------
    Benkeser and van der Laan (2016). The highly adaptive lasso estimator. IEEE International
    Conference on Data Science and Advanced Analytics, 689-696.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.linspace(-1, 1, 201)[:, None]
    >>> HAL(num_knots=201).fit(x, 5 * abs(x[:, 0])).predict([[-0.5], [0.8]]).round(1)
    array([2.5, 4. ])
    """

    def __init__(
        self,
        max_degree: int | None = None,
        smoothness_orders: int = 1,
        num_knots: int | Sequence[int] | None = None,
        *,
        reduce_basis: float | None = None,
        penalty: float | None = None,
        inner_folds: int = 5,
        rescale: bool = True,
        max_cells: int = 300_000_000,
    ) -> None:
        self.max_degree = max_degree
        self.smoothness_orders = smoothness_orders
        self.num_knots = num_knots
        self.reduce_basis = reduce_basis
        self.penalty = penalty
        self.inner_folds = inner_folds
        self.rescale = rescale
        self.max_cells = max_cells

    def _check(self, kind: Kind) -> None:
        if kind == "poisson":
            raise OptionError(
                f"HAL has no log link, so it cannot honour {option('family', 'poisson')}. Leave "
                f"{option('family')} out, or use 'auto', 'glm', 'xgboost' or sd.r.HAL9001() as "
                f"{option('outcome_learner')}."
            )
        if self.max_degree is not None:
            require_count("HAL's max_degree", self.max_degree, 1)
        if (order := require_count("HAL's smoothness_orders", self.smoothness_orders, 0)) > 1:
            raise OptionError(f"HAL's smoothness_orders must be 0 or 1, not {order}.")
        knots = [require_count("HAL's num_knots", count, 1) for count in self._given_knots()]
        if self.num_knots is not None and len(knots) != 1:
            degrees = self.max_degree or max(len(knots), 1)
            if len(knots) != degrees:
                raise OptionError(
                    "HAL's num_knots must be one number, or one for each degree up to "
                    f"max_degree={degrees}, not {self.num_knots!r}."
                )
        if self.reduce_basis is not None and order:
            raise OptionError("HAL's reduce_basis must be left out unless smoothness_orders=0.")
        if self.reduce_basis not in (None, 0):
            require_between("HAL's reduce_basis", self.reduce_basis, 0, 1)
        if self.penalty is not None:
            require_between("HAL's penalty", self.penalty, 0)
        require_count("HAL's inner_folds", self.inner_folds, 2)
        require_between("HAL's max_cells", self.max_cells, 0)
        if not isinstance(self.rescale, bool | np.bool_):
            raise OptionError(f"HAL's rescale must be True or False, not {self.rescale!r}.")

    def _given_knots(self) -> list[Any]:
        return (
            [] if self.num_knots is None else list(np.atleast_1d(np.array(self.num_knots, object)))
        )

    def _knot_counts(self, columns: int) -> list[int]:
        """The most knots per covariate at each degree."""
        given = self._given_knots()
        if len(given) > 1:
            return given[:columns]
        degree = min(columns, self.max_degree or (2 if columns >= 20 else 3))
        base = 50 if self.smoothness_orders else 200
        return given * degree or [max(1, round(base / 2**d)) for d in range(degree)]

    def _train(self, task: Task) -> Model:
        self._check(task.kind)
        tuned = self.penalty is None
        return self._fit(task, held_out_rows(task, self.inner_folds) if tuned else [])[0]

    def _validate(self, inner: InnerFolds) -> tuple[Floats, Callable[[], Model]]:
        """For a Stack: the fits that chose the penalty also give the held-out predictions."""
        task = inner.task
        self._check(task.kind)
        model, by_fold = self._fit(task, inner.held_out if self.penalty is None else [])
        predictions = np.empty(len(task.y))
        for k, rows in enumerate(inner.held_out):
            without = by_fold[k] if k in by_fold else inner.model(self, k)
            predictions[rows] = without.predict(task.x[rows])
        return predictions, lambda: model

    def _fit(self, task: Task, held_out: list[Mask]) -> tuple[Model, dict[int, Model]]:
        """The model of all the rows, and that without each fold which helped to tune it."""
        fold = np.zeros(len(task.y), dtype=np.intp)
        for k, rows in enumerate(held_out):
            fold[rows] = k
        task, fold = task.rows(task.weights > 0), fold[task.weights > 0]
        if not len(task.y):
            raise LearnerError("HAL has no training row with a positive weight.")
        if np.ptp(task.y) == 0 or not np.ptp(task.x, axis=0).any():
            mean = float(task.y[0] + np.average(task.y - task.y[0], weights=task.weights))
            return Constant(mean / max(1 - mean, 1e-13) if task.kind == "selection" else mean), {}

        centre, sd, bounds = 0.0, 1.0, (-30.0, 30.0)
        if task.kind == "gaussian":
            centre, sd = map(float, _moments(task.y, task.weights))
            overhang = task.y.std(ddof=1)
            bounds = (float(task.y.min() - overhang), float(task.y.max() + overhang))
        unit = _units(task) if self.rescale else np.ones(task.x.shape[1])
        scaled = replace(task, x=task.x / unit, y=(task.y - centre) / sd)
        basis, problem, tuning_folds = self._pose(scaled, fold)

        if self.penalty is None:
            penalty, (start, *others) = choose_penalty(problem)
            solution = solve(problem, penalty, start)
        else:
            penalty, others = self.penalty / sd, []
            solution = solve(problem, penalty)

        def model(fit: Solution) -> HALModel:
            kept = np.flatnonzero(fit.beta)
            return HALModel(
                task.kind, unit, basis.subset(kept), centre + sd * fit.intercept,
                sd * fit.beta[kept], sd * penalty, bounds,
            )  # fmt: skip

        return model(solution), dict(zip(tuning_folds, map(model, others), strict=True))

    def _pose(self, task: Task, fold: Ints) -> tuple[Basis, Problem, list[int]]:
        """The basis, the lasso on it with a fold's equal rows merged, and the folds held out."""
        first, pattern = equal_rows(task.x, fold)
        x, weights = task.x[first], np.bincount(pattern, task.weights).astype(float)
        y = np.bincount(pattern, task.weights * task.y) / weights
        binomial = task.kind != "gaussian"
        blocks = _held_out_blocks(fold[first], y, binomial) if self.penalty is None else {}

        knots = place_knots(task.x, self._knot_counts(x.shape[1]))
        self._refuse_large(size_bound(x, knots, self.smoothness_orders), x, len(knots))
        basis = list_functions(x, knots, self.smoothness_orders)
        values = basis.evaluate(x)
        keep = informative(values)
        if self.smoothness_orders == 0:
            least = len(pattern) ** -0.5 if self.reduce_basis is None else self.reduce_basis
            keep = keep[(values @ np.bincount(pattern))[keep] >= least * len(pattern)]
        problem = Problem(values[keep], y, weights, binomial, tuple(blocks.values()))
        return basis.subset(keep), problem, list(blocks)

    def _refuse_large(self, functions: int, x: Floats, degree: int) -> None:
        cells = functions * len(x)
        if cells > self.max_cells:
            raise OptionError(
                f"HAL's basis of degree {degree} on {x.shape[1]} columns could hold {functions:,} "
                f"functions on {len(x):,} distinct rows: {cells:,} cells, or "
                f"{8e-9 * cells:,.1f} GB as a dense matrix. The limit is "
                f"max_cells={self.max_cells:,.0f}. Lower max_degree or num_knots, as in "
                "HAL(max_degree=2, num_knots=(10, 3)); use fewer covariates or "
                f"{option('learner', 'auto')}; or raise max_cells."
            )


def _moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))


def _units(task: Task) -> Floats:
    low, high, simple = two_valued(task.x)
    unit = np.where(simple, high - low, _moments(task.x, task.weights)[1])
    return np.where(unit > 0, unit, 1.0)


def _held_out_blocks(fold: Ints, y: Floats, binomial: bool) -> dict[int, slice]:
    """The folds that can judge a penalty: the rows outside one must hold both classes."""
    blocks = {}
    for label in np.unique(fold).tolist():
        rest = y[fold != label]
        if len(rest) and (not binomial or (rest.max() > 0 and rest.min() < 1)):
            blocks[label] = slice(*np.searchsorted(fold, [label, label + 1]).tolist())
    if not blocks:
        raise LearnerError(
            "HAL cannot cross-validate its penalty: the training rows are too few, or lie in too "
            "few clusters. Give HAL(penalty=...), or use a learner without tuning, such as 'glm'."
        )
    return blocks
