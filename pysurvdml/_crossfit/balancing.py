"""The default learner's last step: raking, plus as much flexibility as the data support.

A panel row's weight is base / p = base (1 + odds), with odds = (1 - p) / p. To calibrate is to
multiply the odds by exp(theta'f(x)), with the theta that minimises

    sum_B base odds exp(theta'f) - theta'(sum_A w f - sum_B base f) + a ridge penalty on theta.

Without the penalty, the weighted panel then has the reference's totals of the functions f (Tan,
Biometrika 2020). This is done twice:

- The raked odds start from a constant, and f holds the selection model's main effects.
- The flexible odds start from the learnt p, and f also holds many smooth functions. dr2's bias is
  the imbalance that the weights leave in the error of m, so this shrinks it for every outcome at
  once (Hirshberg and Wager, Annals of Statistics 2021).

The final odds mix the two. With few effective rows for each column, flexible weights add more
variance than they remove bias. So their share is the largest under which

    sum_B weight^2 <= sum_B raked weight^2 (1 + raking's effective size / (100 columns)).

The limit widens as the panel grows, so in a large panel it does not bind. No step reads an outcome.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import Basis, effective_size, row_blocks
from pysurvdml._base.newton import Local, exponential, minimise
from pysurvdml._base.normal_scores import NormalScores, squared_distances
from pysurvdml.learners._base import two_valued

_ROWS_TO_DOUBLE = 100  # With so many effective rows for each column, the squares' sum may double.
# The main effects' ridge penalties, as multiples of columns / panel rows. The slight imbalance that
# raking's leaves is corrected by m, and it saves about the variance that cross-fitting m adds. The
# flexible odds can bear a larger one, since the learnt p already holds the main effects.
_RAKING_PENALTY, _FLEXIBLE_PENALTY = 1.5, 10.0
_KEPT_ROWS = 2 / 3  # The least share of the learnt p's effective size that is to remain.
# A function that is balanced adds about 1/n_A + 1/n_B of the residuals' part to the variance.
_ADDED_VARIANCE = 0.1
_LEAST_PENALTY = 1.0  # The error in m is taken to be no larger than the outcome's noise.
_MOST_BUMPS, _FEWEST_BUMPS, _MOST_VALUES = 200, 20, 4 * 10**6
_KNOTS = 7
_RANKED_ROWS = 20_000
_DRIFT = 0.25  # The Hessian is formed again once this share of the weight has moved.


def balanced(
    p: Floats, x: Floats, weights_a: Floats, base_b: Floats, seed: int, census: bool = False
) -> Floats:
    """The calibrated p of every row, given the learnt one. Reference rows come first."""
    n_a, learnt = len(weights_a), 1 / p - 1
    outside = 1 - base_b.sum() / weights_a.sum()  # The population's share that is not in the panel.
    if not x.shape[1] or outside < 1e-6 or not learnt[n_a:].any():
        return p
    main = _Functions(_main_effects(x), x, np.empty((len(x), 0)))
    size_a = np.inf if census else effective_size(weights_a)
    size_b = effective_size(base_b / p[n_a:])

    def size(odds: Floats) -> float:
        return effective_size(base_b * (1 + odds[n_a:]))

    raking = _Calibration(main, np.ones(len(p)), weights_a, base_b)
    ridge = np.full(x.shape[1], x.shape[1] / effective_size(base_b))
    for _ in range(20):
        # Where the samples do not overlap, balance would be bought with a few huge weights.
        if size(raked := raking.odds(_RAKING_PENALTY * ridge)) >= _KEPT_ROWS * size_b:
            break
        ridge *= 4

    smooth = _bumps(x, n_a, np.random.default_rng(seed))
    if not census:  # Its p is a mean over the folds, so hinges of p would chase the folds' noise.
        smooth = np.hstack([_hinges(p), smooth])
    calibration = _Calibration(_Functions(main.basis, x, smooth), learnt, weights_a, base_b)
    ridge *= _FLEXIBLE_PENALTY
    information = size_b * calibration.information_beyond(ridge)
    penalty = _penalty(information, _ADDED_VARIANCE / (1 / size_a + 1 / size_b))
    flexible = calibration.odds(np.append(ridge, np.full(smooth.shape[1], penalty / size_b)))

    allowed = size(raked) / (1 + size(raked) / (_ROWS_TO_DOUBLE * x.shape[1]))
    least = max(allowed, min(_KEPT_ROWS * size_b, size(raked)))

    def spare(share: float) -> float:
        return size(raked + share * (flexible - raked)) - least

    share = 1.0 if spare(1) >= 0 else brentq(spare, 0, 1)
    return 1 / (1 + raked + share * (flexible - raked))


@dataclass(frozen=True)
class _Functions:
    """A constant, the scaled main effects and any smooth functions. `x` is never copied."""

    basis: Basis
    x: Floats
    smooth: Floats

    def rows(self, rows: slice) -> "_Functions":
        return _Functions(self.basis, self.x[rows], self.smooth[rows])

    def totals(self, weights: Floats) -> Floats:
        return np.append(self.basis.totals(self.x, weights), weights @ self.smooth)

    def combine(self, theta: Floats) -> Floats:
        on_main, on_smooth = np.split(theta, [1 + self.x.shape[1]])
        return self.basis.combine(self.x, on_main) + self.smooth @ on_smooth

    def gram(self, weights: Floats) -> Floats:
        total = np.zeros((1 + self.x.shape[1] + self.smooth.shape[1],) * 2)
        for rows, block in self.basis.blocks(self.x):
            rooted = np.hstack([block, self.smooth[rows]])
            rooted *= np.sqrt(weights[rows, None])
            total += rooted.T @ rooted
        return total


class _Calibration:
    """The loss above, divided by Na, for one set of functions and of starting odds."""

    def __init__(
        self, functions: _Functions, odds: Floats, weights_a: Floats, base_b: Floats
    ) -> None:
        self._functions, self._b = functions, slice(len(weights_a), None)
        self._on_b, self._base = functions.rows(self._b), base_b / weights_a.sum()
        self._wanted = functions.totals(np.append(weights_a / weights_a.sum(), -self._base))
        self._start = self._summing_to_population(odds)
        shares = self._base * self._start[self._b]
        self._formed = shares, self._on_b.gram(shares)  # Some weights, and their Hessian.

    def information_beyond(self, ridge: Floats) -> Floats:
        """The smooth functions' Hessian, with the constant and the main effects profiled out."""
        hessian, count = self._formed[1], 1 + len(ridge)
        main, cross = hessian[:count, :count] + np.diag(np.r_[0, ridge]), hessian[:count, count:]
        return hessian[count:, count:] - cross.T @ np.linalg.solve(main, cross)

    def odds(self, ridge: Floats) -> Floats:
        """Every row's calibrated odds. No reference row moves further than some panel row does."""
        ridge = np.r_[0, ridge]

        def penalised(theta: Floats) -> Local:
            shares = self._base * self._start[self._b] * exponential(self._on_b.combine(theta))[0]
            loss = shares.sum() - theta @ (self._wanted - ridge * theta / 2)
            negative_gradient = self._wanted - self._on_b.totals(shares) - ridge * theta
            return float(loss), negative_gradient, self._hessian(shares) + np.diag(ridge)

        theta = minimise(penalised, np.zeros(len(ridge)), lambda step, down: step @ down < 1e-6)[0]
        tilt = self._functions.combine(theta)
        tilt = tilt.clip(tilt[self._b].min(), tilt[self._b].max())
        return self._summing_to_population(self._start * np.exp(tilt - tilt.max()))

    def _hessian(self, shares: Floats) -> Floats:
        if np.abs(shares - self._formed[0]).sum() > _DRIFT * self._wanted[0]:
            self._formed = shares, self._on_b.gram(shares)
        return self._formed[1]

    def _summing_to_population(self, odds: Floats) -> Floats:
        return odds * (self._wanted[0] / (self._base @ odds[self._b]))


def _main_effects(x: Floats) -> Basis:
    """Gives a column a standard deviation of 1, or sets its only two values 2 apart."""
    low, high, simple = two_valued(x)
    scale = (high - low) / 2
    scale[~simple] = x[:, ~simple].std(axis=0)
    return Basis(np.where(scale > 0, x.mean(axis=0), low), np.where(scale > 0, scale, 1))


def _penalty(information: Floats, degrees: float) -> float:
    """The ridge penalty that leaves so many degrees of freedom."""
    values = np.linalg.eigvalsh(information).clip(0)

    def excess(log_penalty: float) -> float:
        return float(np.sum(values / (values + np.exp(log_penalty)))) - degrees

    low = np.log(_LEAST_PENALTY)
    if excess(low) <= 0:
        return _LEAST_PENALTY
    return float(np.exp(brentq(excess, low, np.log(2 * values.sum() / degrees))))


def _hinges(p: Floats) -> Floats:
    """Functions of log p, through which calibration can stretch or shrink its range."""
    level = np.log(p)
    level /= max(level.std(), 0.1) * np.sqrt(2)
    return np.maximum(level[:, None] - np.quantile(level, np.arange(_KNOTS) / _KNOTS), 0)


def _bumps(x: Floats, n_a: int, rng: np.random.Generator) -> Floats:
    """Gaussian bumps around some rows of each sample.

    They are combined so that a ridge penalty on them is the Gaussian kernel's norm.
    """
    half = int(np.clip(_MOST_VALUES // len(x), _FEWEST_BUMPS, _MOST_BUMPS)) // 2
    scores = NormalScores(x[rng.permutation(len(x))[:_RANKED_ROWS]])
    chosen = np.append(rng.permutation(n_a)[:half], n_a + rng.permutation(len(x) - n_a)[:half])
    centres = scores(x[chosen])
    values, vectors = np.linalg.eigh(_kernel(centres, centres))
    distinct = values > 1e-6 * values[-1]
    whitening = vectors[:, distinct] / np.sqrt(values[distinct])
    bumps = np.empty((len(x), whitening.shape[1]))
    for rows, block in row_blocks(x):
        bumps[rows] = _kernel(scores(block), centres) @ whitening
    return bumps


def _kernel(rows: Floats, centres: Floats) -> Floats:
    """The Gaussian kernel."""
    kernel = squared_distances(rows, centres)
    return np.exp(np.negative(kernel, out=kernel), out=kernel)
