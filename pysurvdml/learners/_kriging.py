"""A Gaussian process for what a smooth model leaves of a numeric outcome.

Where an outcome has little noise, its standard error is small, and so the part of m that curves
and trees miss can bias the estimate. A kernel with a scale of its own for each covariate finds
much of that part (Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, lapack
from scipy.optimize import minimize

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.linear import row_blocks
from pysurvdml._base.normal_scores import NormalScores, squared_distances
from pysurvdml.learners._base import Model, Task
from pysurvdml.learners._smooth import SmoothModel

_TUNING_ROWS, _MOST_ROWS = 400, 1500  # The cost grows with their cube.
_TERM_VARIANCE = 0.3  # Of each of the smooth model's coefficients, beside the kernel's 1.
_LOG_SCALES, _LOG_NOISE = (-6.0, 3.0), (-9.0, 3.0)


def krige(task: Task, base: SmoothModel, held_out: Mask) -> tuple[Floats, Model]:
    """Fit a Matern kernel to the residuals of `base`, whose coefficients may move with it.

    Returns the predictions of the held-out rows from the others, and the model of all the rows.
    The two share their scales, so one inverse gives both.
    """
    rows = np.random.default_rng(task.seed).permutation(np.flatnonzero(task.weights))
    rows = rows[:_MOST_ROWS]
    x, scores = task.x[rows], NormalScores(task.x)
    residuals, terms = task.y[rows] - base.predict(x), base.columns(x)
    noise = task.weights[rows].mean() / task.weights[rows]
    process = _Process(scores(x), _TERM_VARIANCE * terms @ terms.T, noise)
    some = slice(_TUNING_ROWS)
    logs = process.rows(some).likeliest(residuals[some])
    inverse = _inverse(process.covariance(logs)[0])[0]
    dual, scales = inverse @ residuals, np.exp(logs[:-1])
    slopes = _TERM_VARIANCE * dual @ terms
    model = _Kriged(base, scores, scales, process.points * scales, dual, slopes)

    expected = np.full(len(task.y), np.nan)
    own = np.flatnonzero(held_out[rows])
    expected[rows[own]] = task.y[rows[own]] - np.linalg.solve(inverse[np.ix_(own, own)], dual[own])
    unused = held_out & np.isnan(expected)
    expected[unused] = model.predict(task.x[unused])
    return expected[held_out], model


@dataclass(frozen=True)
class _Process:
    """The prior of some rows. Its `logs` are those of each column's scale, and of the noise."""

    points: Floats
    by_terms: Floats  # The covariance that the smooth model's coefficients add.
    noise: Floats  # Each row's, relative to the others'.

    def rows(self, some: slice) -> "_Process":
        return _Process(self.points[some], self.by_terms[some, some], self.noise[some])

    def covariance(self, logs: Floats) -> tuple[Floats, Floats]:
        """With it, minus the kernel's derivative by half the squared distance."""
        points = self.points * np.exp(logs[:-1])
        kernel, slope = _matern(points, points)
        kernel += self.by_terms
        kernel[np.diag_indices_from(kernel)] += np.exp(logs[-1]) * self.noise
        return kernel, slope

    def likeliest(self, y: Floats) -> Floats:
        """The `logs` of greatest marginal likelihood, with the overall variance profiled out."""
        start = np.append(np.zeros(self.points.shape[1]), -3)
        if not y.any():
            return start
        y = y / np.abs(y).max()

        def loss(logs: Floats) -> tuple[float, Floats]:
            covariance, slope = self.covariance(logs)
            inverse, log_determinant = _inverse(covariance)
            dual, points = inverse @ y, self.points * np.exp(logs[:-1])
            pull = inverse - np.outer(dual, dual) * (len(y) / (y @ dual))
            by_noise = np.exp(logs[-1]) * (pull.diagonal() @ self.noise) / 2
            pull *= slope
            by_scales = np.sum(points * (pull @ points), axis=0) - pull.sum(axis=1) @ points**2
            value = np.log(y @ dual / (y @ y)) + log_determinant / len(y)
            return float(value) / 2, np.append(by_scales, by_noise) / len(y)

        bounds = [_LOG_SCALES] * self.points.shape[1] + [_LOG_NOISE]
        options = {"maxiter": 20, "ftol": 1e-4}
        return minimize(loss, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options).x


def _matern(rows: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """(1 + distance) exp(-distance), and its second factor."""
    distance = np.sqrt(squared_distances(rows, centres).clip(0))
    decay = np.exp(-distance)
    return (1 + distance) * decay, decay


def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """That of a positive definite matrix, and the logarithm of its determinant."""
    root = cho_factor(matrix, lower=True)[0]
    half = np.tril(lapack.dpotri(root, lower=True)[0])
    return half + np.tril(half, -1).T, 2 * float(np.log(root.diagonal()).sum())


@dataclass(frozen=True)
class _Kriged:
    base: SmoothModel
    scores: NormalScores
    scales: Floats
    centres: Floats
    dual: Floats
    slopes: Floats
    members: list[dict[str, Any]] = field(default_factory=list)

    def predict(self, x: Floats) -> Floats:
        expected = self.base.predict(x)
        for rows, block in row_blocks(x, 1024):
            kernel = _matern(self.scores(block) * self.scales, self.centres)[0]
            expected[rows] += kernel @ self.dual + self.base.columns(block) @ self.slopes
        return expected
