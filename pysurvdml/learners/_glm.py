"""The parametric learner: linear or logistic regression, and the logistic pseudo-likelihood.

The outcome model solves sum_B base (y - m) x = 0. The selection model has logit p = x'a, and
maximises

    sum_B base log(p / (1 - p)) + sum_A w log(1 - p),

in which the weighted reference stands for the population. This is the pseudo-likelihood of Seaman,
Nyberg, Copas and Presanis, whose score equations are sum_B base x = sum_A w p x.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import LearnerError, OverlapError, warn
from pysurvdml._base.linear import row_blocks, unspanned
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.newton import Local, exponential, logistic, minimise, moment_loss
from pysurvdml._base.wording import option
from pysurvdml.learners._base import Learner, Model, Task
from pysurvdml.learners._loss import relative_probability

_BLOCK = 4096  # Rows at a time: a block stays in cache, and the matrix is never copied.
_ALIASED = 1e-9  # A column is dropped when earlier ones leave less than this share of its length.
_WARM_START_ROWS = 100_000
_RARE = 0.01  # A level with a smaller share of one sample may be absent from the other.


class GLM(Learner):
    """Unpenalised regression on the formula's columns: `learner="glm"`.

    The outcome model is linear, logistic for an outcome in [0, 1], or log-linear for counts. The
    selection model is logistic, and maximises the pseudo-likelihood. Columns that earlier ones
    determine are left out.

    References
    ----------
    Chen, Li and Wu (2020). Doubly robust inference with nonprobability survey samples. Journal of
    the American Statistical Association 115, 2011-2021.

    Examples
    --------
    >>> GLM().fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6)
    array([7.])
    """

    @property
    def _label(self) -> str:
        return "glm"

    @property
    def _classifies(self) -> bool:
        return False

    def _train(self, task: Task) -> Model:
        if task.kind != "selection":
            return _fit_outcome(task)
        try:
            return _fit_selection(task)
        except OverlapError:
            if not (rare := _rare_in_one_sample(task)).any():
                raise
        model = _fit_selection(replace(task, x=task.x * ~rare))
        for j in np.flatnonzero(rare):
            finding = (
                f"{task.names[j]!r} is rare in one sample and absent from the other's training "
                "rows, so the selection model left it out there."
            )
            warn(Message(finding, "Consider merging that level.", Topic.MODELS))
        return model

    def _train_levels(self, task: Task, levels: list[int], target: Floats) -> Iterable[Model]:
        share = task.weights / task.weights.sum()
        basis = _orthonormalise(task.x, share)
        # Rows that are few enough are rotated once, and serve every step of every level.
        rotated = list(_rotated(task.x, basis)) if len(share) <= _WARM_START_ROWS else None
        for level in levels:
            coefficients = _most_likely(task.indicator(level), share, basis, rotated)
            yield _Linear(basis.centre, coefficients, expit)


@dataclass(frozen=True)
class _Linear:
    centre: Floats
    coefficients: Floats  # The intercept comes first.
    inverse_link: Callable[[Floats], Floats]
    members: list[dict[str, Any]] = field(default_factory=list)

    def predict(self, x: Floats) -> Floats:
        fitted = np.empty(len(x))
        for rows, block in _blocks(x, self.centre):
            fitted[rows] = self.inverse_link(block @ self.coefficients)
        return fitted


def _blocks(x: Floats, centre: Floats) -> Iterator[tuple[slice, Floats]]:
    """The centred rows behind a column of ones, in one buffer that each block overwrites."""
    buffer = np.ones((min(len(x), _BLOCK), x.shape[1] + 1), order="F")
    for rows, values in row_blocks(x, _BLOCK):
        block = buffer[: len(values)]
        np.subtract(values, centre, out=block[:, 1:])
        yield rows, block


@dataclass(frozen=True)
class _Basis:
    """Coordinates in which the intercept and the centred columns are orthonormal."""

    centre: Floats
    rotation: Floats  # From these coordinates to coefficients; an aliased column's row is zero.
    sd: Floats
    aliased: Ints
    well_conditioned: bool


def _orthonormalise(x: Floats, share: Floats) -> _Basis:
    # Centring twice leaves a constant column at exactly zero.
    origin = x[np.argmax(share)]
    centre = origin + sum(share[rows] @ block[:, 1:] for rows, block in _blocks(x, origin))
    root = np.sqrt(share)[:, None]
    gram = np.zeros((x.shape[1] + 1,) * 2)
    for rows, block in _blocks(x, centre):
        weighted = block * root[rows]
        gram += weighted.T @ weighted
    sd = np.sqrt(np.diag(gram))
    kept = np.flatnonzero(sd > 1e-14 * np.abs(np.r_[0, centre]))
    correlation = gram[np.ix_(kept, kept)] / np.outer(sd[kept], sd[kept])
    well_conditioned = bool(np.linalg.eigvalsh(correlation)[0] > 1e-5)
    if well_conditioned:
        triangle = np.linalg.cholesky(correlation).T
    else:
        triangle = np.empty((0, len(kept)))
        for rows, block in _blocks(x, centre):
            weighted = block[:, kept] * root[rows] / sd[kept]
            triangle = _triangle(np.vstack([triangle, weighted]))
        independent = _independent_columns(triangle)
        kept, triangle = kept[independent], _triangle(triangle[:, independent])
    rotation = np.zeros((len(sd), len(kept)))
    rotation[kept] = np.linalg.inv(triangle) / sd[kept, None]
    aliased = np.setdiff1d(np.arange(len(sd)), kept) - 1
    return _Basis(centre, rotation, sd[1:], aliased, well_conditioned)


def _rotated(x: Floats, basis: _Basis) -> Iterator[tuple[slice, Floats]]:
    return ((rows, (basis.rotation.T @ block.T).T) for rows, block in _blocks(x, basis.centre))


def _triangle(columns: Floats) -> Floats:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _independent_columns(columns: Floats) -> list[int]:
    return np.flatnonzero(unspanned(columns, _ALIASED)).tolist()


def _fit_outcome(task: Task) -> _Linear:
    x, y, share = task.x, task.y, task.weights / task.weights.sum()
    basis = _orthonormalise(x, share)
    if task.kind == "binomial":
        return _Linear(basis.centre, _most_likely(task, share, basis), expit)
    if task.kind == "poisson":
        unit = float(share @ y) or 1.0
        coefficients = _most_likely(replace(task, y=y / unit), share, basis)
        coefficients[0] += np.log(unit)
        return _Linear(basis.centre, coefficients, np.exp)
    coefficients = np.zeros(x.shape[1] + 1)
    coefficients[0] = share @ y
    for _ in range(1 if basis.well_conditioned else 3):  # Further passes refine the solution.
        moments = sum(
            (share[rows] * (y[rows] - block @ coefficients)) @ block
            for rows, block in _blocks(x, basis.centre)
        )
        coefficients += basis.rotation @ (moments @ basis.rotation)
    return _Linear(basis.centre, coefficients, np.asarray)


def _most_likely(
    task: Task, share: Floats, basis: _Basis, rotated: list[tuple[slice, Floats]] | None = None
) -> Floats:
    """Logistic or Poisson coefficients. Under separation, stop once the deviance stops falling."""
    size, binomial = basis.rotation.shape[1], task.kind == "binomial"
    # Rotating the sums is cheaper than rotating the rows, but squares the condition number.
    late = basis.well_conditioned and not rotated
    after = basis.rotation if late else np.eye(size)

    def likelihood(every: int) -> Callable[[Floats], Local]:
        def blocks() -> Iterable[tuple[slice, Floats]]:
            return rotated or (_blocks(x, basis.centre) if late else _rotated(x, basis))

        def local(theta: Floats) -> Local:
            loss, negative_gradient, hessian = moment_loss(
                blocks(), weight, cumulant, moments, after @ theta
            )
            return loss, negative_gradient @ after, after.T @ hessian @ after

        x, y, weight = task.x[::every], task.y[::every], share[::every] * every
        moments = np.asarray(sum((weight[rows] * y[rows]) @ block for rows, block in blocks()))
        return local

    cumulant = logistic if binomial else exponential
    start: Floats = np.zeros(size)
    if binomial:  # Counts come with a mean of 1.
        start[0] = logit(np.clip(share @ task.y, 1e-10, 1 - 1e-10)) / basis.rotation[0, 0]
    if len(share) > _WARM_START_ROWS:
        thinned = likelihood(23)
        rough, _ = minimise(
            thinned, start, lambda step, negative_gradient: step @ negative_gradient < 1e-6
        )
        if np.linalg.eigvalsh(thinned(rough)[2])[0] > 1e-4:  # Not separated in the subsample.
            start = rough
    whole = likelihood(1)
    theta, settled = minimise(
        whole, start, lambda step, negative_gradient: step @ negative_gradient < 1e-13
    )
    if not settled and np.abs(whole(theta)[1]).max() > 1e-8:
        raise LearnerError(
            f"The {'logistic' if binomial else 'Poisson'} outcome model did not converge. Simplify "
            f"the formula, or use {option('outcome_learner', 'auto')}."
        )
    return basis.rotation @ theta


def _fit_selection(task: Task) -> _Linear:
    fraction, in_panel = task.fraction, task.y > 0.5
    reference = np.flatnonzero(~in_panel & (task.weights > 0))
    panel_weight = np.where(in_panel, task.weights, 0.0)
    x, mass = task.x[reference], task.weights[reference] / panel_weight.sum()
    if mass.sum() <= fraction:
        raise OverlapError(
            "The nonprobability sample has as many rows as the reference weights have people, so "
            "the selection model has no solution. Check the weights, or set "
            f"{option('weight_scale', 'relative')} if they do not sum to the population."
        )
    basis = _orthonormalise(x, mass / mass.sum())
    z = np.concatenate([block for _, block in _rotated(x, basis)])
    means = sum(panel_weight[rows] @ block for rows, block in _blocks(task.x, basis.centre))
    means = np.asarray(means) / panel_weight.sum()
    target = means @ basis.rotation

    # A column that the others determine in the reference was left out. Its score equation then
    # holds only if the same linear relation gives its mean in the panel.
    centred = x[:, basis.aliased] - basis.centre[basis.aliased]
    difference = means[1:][basis.aliased] - target @ (z.T * (mass / mass.sum())) @ centred
    room = 1e-7 * basis.sd[basis.aliased] + 1e-13 * np.abs(basis.centre[basis.aliased])
    if (unmatched := basis.aliased[np.abs(difference) > room]).size:
        raise _no_maximum(task, unmatched)

    local = partial(
        moment_loss,
        [(slice(None), z)],
        mass / fraction,
        lambda score: logistic(score + np.log(fraction)),
        target,
    )
    start = np.zeros(len(target))
    start[0] = -np.log(mass.sum() - fraction) / basis.rotation[0, 0]
    theta, settled = minimise(
        local, start, lambda step, down: np.abs(step).max() < 1e-8 or step @ down < 1e-22
    )
    coefficients = basis.rotation @ theta
    # On the way to a maximum at infinity, the curvature in that direction vanishes.
    if not settled or np.linalg.eigvalsh(local(theta)[2])[0] < 1e-11:
        blamed = _out_of_reach(x - basis.centre, mass / fraction, means[1:])
        if not blamed.size:
            pull = np.abs(coefficients[1:]) * basis.sd
            blamed = np.argsort(-pull)[: np.sum(pull >= 0.3 * pull.max())]
        raise _no_maximum(task, blamed)
    return _Linear(basis.centre, coefficients, partial(relative_probability, fraction=fraction))


def _rare_in_one_sample(task: Task) -> Mask:
    """The columns that are zero throughout one sample, and nearly throughout the other."""
    weights = np.array([task.weights * task.y, task.weights * (1 - task.y)])
    shares = np.array([weights @ (column != 0) for column in task.x.T]).reshape(-1, 2)
    low, high = np.sort(shares / weights.sum(axis=1), axis=1).T
    return (low == 0) & (high > 0) & (high < _RARE)


def _out_of_reach(x: Floats, mass: Floats, means: Floats) -> Ints:
    """The columns whose panel mean no subset of the population, of the panel's size, could have."""
    beyond = np.zeros(x.shape[1], dtype=bool)
    for j in np.flatnonzero(np.ptp(x, axis=0) > 0):
        for sign in (1, -1):
            order = np.argsort(-sign * x[:, j])
            taken = np.diff(np.minimum(np.cumsum(mass[order]), 1), prepend=0)
            beyond[j] |= sign * (means[j] - taken @ x[order, j]) > -1e-9 * np.ptp(x[:, j])
    return np.flatnonzero(beyond)


def _no_maximum(task: Task, columns: Ints) -> OverlapError:
    names = ", ".join(repr(task.names[j]) for j in columns[:5])
    finding = (
        f"The selection model has no solution: on {names}, the nonprobability sample lies outside "
        "what the weighted reference sample can reach (within the training rows, if cross-fitted)."
    )
    advice = (
        f"Merge rare levels, drop or coarsen the term in {option('selection')}, restrict both "
        f"samples to where they overlap with {option('subset')}, or use the penalised "
        f"{option('selection_learner', 'auto')}."
    )
    return OverlapError(Message(finding, advice, Topic.MODELS))
