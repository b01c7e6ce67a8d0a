"""The losses that the native learners minimise, and the risk by which they are compared.

The risk is a weighted mean of (y - m)^2 for a continuous outcome, of y log(y / m) - y + m for a
count, and of -y log m - (1 - y) log(1 - m) for an outcome in [0, 1]. Selection uses the last, with
y = 1 in the panel and m = p / (p + c), where c = n_B / Na is the task's `fraction`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logit, xlogy

from pysurvdml._base.arrays import Floats
from pysurvdml.learners._base import Kind, Task

TINY = 1e-12  # Keeps a probability off 0 and 1 inside a logarithm.


def relative_probability(score: Floats, fraction: float) -> Floats:
    """p / fraction, where logit(p) = log(fraction) + score; exact for a tiny fraction."""
    return 1 / (np.exp(-np.maximum(score, -700)) + fraction)


def expected_label(kind: Kind, prediction: Floats) -> Floats:
    """A model's prediction on the scale of `y`: a classifier's odds become its probability."""
    return prediction / (1 + prediction) if kind == "selection" else prediction


def positive_mean(expected: Floats, y: Floats) -> Floats:
    """Expected counts, kept off zero by an amount that does not depend on the unit of `y`."""
    return np.maximum(expected, TINY * (y.max() or 1.0))


def risk(kind: Kind, y: Floats, weights: Floats, expected: Floats) -> float:
    """The weighted mean of the squared error, the log loss, or half the Poisson deviance."""
    if kind == "gaussian":
        losses = (y - expected) ** 2
    elif kind == "poisson":
        expected = positive_mean(expected, y)
        losses = xlogy(y, y / expected) - y + expected
    else:
        expected = np.clip(expected, TINY, 1 - TINY)
        losses = -y * np.log(expected) - (1 - y) * np.log(1 - expected)
    return float(weights @ losses / weights.sum())


@dataclass(frozen=True)
class Link:
    """Ties a learner's additive score to its prediction, and to the loss's derivatives.

    A Gaussian score is the standardised mean, and a binomial score the logit. A Poisson score is
    the log of the mean, in the unit that makes y's variance equal its mean. A selection score is
    logit(p) - log(fraction), so that a logistic p is additive at any sampling fraction.
    """

    kind: Kind
    centre: float = 0.0
    scale: float = 1.0
    fraction: float = 0.0

    @classmethod
    def of(cls, task: Task) -> Self:
        """The link for a task."""
        if task.kind in ("gaussian", "poisson"):
            centre = float(np.average(task.y, weights=task.weights))
            sd = np.sqrt(np.average((task.y - centre) ** 2, weights=task.weights))
            if task.kind == "poisson":
                return cls(task.kind, scale=float(sd**2 / centre) if sd else 1.0)
            return cls(task.kind, centre, float(sd) or 1.0)
        return cls(task.kind, fraction=task.fraction if task.fraction < 1 else 0.0)

    def target(self, y: Floats) -> Floats:
        """`y` on the scale of `mean`."""
        return (y - self.centre) / self.scale

    def mean(self, score: Floats) -> Floats:
        """The expected target."""
        if self.kind == "gaussian":
            return score
        if self.kind == "poisson":
            return np.exp(np.minimum(score, 50))
        return relative_probability(score, 1 + self._selected)

    def predict(self, score: Floats) -> Floats:
        """The prediction that `Model.predict` promises."""
        if self.kind == "selection":
            return relative_probability(np.minimum(score, 50), self.fraction)
        return self.centre + self.scale * self.mean(score)

    def constant(self, target: Floats, weights: Floats) -> float:
        """The best constant score, kept finite."""
        mean = float(np.average(target, weights=weights))
        if self.kind == "gaussian":
            return mean
        if self.kind == "poisson":
            return float(np.log(max(mean, 1e-9)))
        return float(logit(np.clip(mean * (1 + self._selected), 1e-9, 1 - 1e-9))) - float(
            np.log1p(self._selected)
        )

    def derivatives(self, score: Floats, target: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's negative gradient and expected Hessian of the loss."""
        mean = self.mean(score)
        negative_gradient = weights * (target - mean)
        if self.kind == "gaussian":
            return negative_gradient, weights
        if self.kind == "poisson":
            return negative_gradient, weights * mean
        if self.kind == "binomial":
            return negative_gradient, weights * mean * (1 - mean)
        unselected = 1 - self.fraction * self.predict(score)
        return negative_gradient * unselected, weights * mean * (1 - mean) * unselected**2

    @property
    def _selected(self) -> float:
        return self.fraction if self.kind == "selection" else 0.0


def unit_weights(task: Task) -> Floats:
    """The weights, scaled so that the likelihood carries the effective sample's information.

    An outcome's weights then sum to Kish's effective size. For selection, one factor serves both
    samples, so that they still balance.
    """
    weights = task.weights
    if task.kind != "selection":
        return weights * (weights.sum() / (weights @ weights))
    classes = [weights[task.y > 0.5], weights[task.y < 0.5]]
    return weights / np.mean([part @ part / part.sum() for part in classes if part.any()])
