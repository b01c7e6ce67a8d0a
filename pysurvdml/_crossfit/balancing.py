"""The default learner's last step: weights that balance, with as much flexibility as data support.

A panel row's weight is base / p = base (1 + odds), with odds = (1 - p) / p. To calibrate is to
move the odds by theta'f(x), until the weighted panel has the reference's totals of the functions f.
That theta minimises a convex loss (Deville and Sarndal, JASA 1992; Tan, Biometrika 2020), to which
a ridge penalty is added. There are three steps, and none reads an outcome.

1. Two sets of odds are multiplied by exp(theta'f), under a heavy penalty on the main effects.
   - The raked odds start from a constant, and f holds the selection model's main effects.
   - The flexible odds start from the learnt p, and f also holds many smooth functions. dr2's bias
     is the imbalance that the weights leave in the error of m, so this shrinks it for every outcome
     at once (Hirshberg and Wager, Annals of Statistics 2021).

2. The two are mixed. With few effective rows for each column, flexible weights add more variance
   than they remove bias. So their share is the largest under which

       sum_B weight^2 <= sum_B raked weight^2 (1 + the raked effective size / (100 columns)).

3. What the penalty left of the main effects' imbalance is removed by adding theta'f to the odds.
   Raking would multiply many factors' noise into a few huge weights, whereas a sum spreads it.
   Leaving that imbalance to m would serve the estimate too, but not its standard error.

As the panel grows, the penalties and the limit vanish, and the flexible odds remain.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import Basis, effective_size, row_blocks, two_valued
from pysurvdml._base.newton import Local, exponential, minimise
from pysurvdml._base.normal_scores import NormalScores, squared_distances

_ROWS_TO_DOUBLE = 100  # With so many effective rows for each column, the squares' sum may double.
_HEAVY_PENALTY = 10.0  # Step 1's ridge, where step 3's is the number of columns over the rows.
_BEND = 0.25  # Below this share of their mean, odds that are added to level off towards zero.
_KEPT_ROWS = 2 / 3  # The least share of the learnt p's effective size that is to remain.
# A function that is balanced adds about 1/n_A + 1/n_B of the residuals' part to the variance.
_ADDED_VARIANCE = 0.1
_LEAST_PENALTY = 1.0  # The error in m is taken to be no larger than the outcome's noise.
_MOST_BUMPS, _FEWEST_BUMPS, _MOST_VALUES = 200, 20, 4 * 10**6
_KNOTS = 7
_RANKED_ROWS, _BLOCK_ROWS = 20_000, 1024
_ROUNDING = 1e-6  # Raises a Hessian's diagonal by more than its rounding error.
_DRIFT = 0.25  # The Hessian is formed again once this share of the weight has moved.

# From some odds and a move: a convex function of the move, then its slope, which is the new odds,
# and then the slope of those. All are in units of the odds' mean.
_Moving = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]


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

    ridge = np.full(x.shape[1], x.shape[1] / effective_size(base_b))

    def size(odds: Floats) -> float:
        return effective_size(base_b * (1 + odds[n_a:]))

    def with_main_effects(odds: Floats, moving: _Moving, ridge: Floats) -> tuple[Floats, Floats]:
        """Where the samples do not overlap, the ridge is raised to avoid a few huge weights."""
        calibration = _Calibration(main, odds, weights_a, base_b, moving)
        for _ in range(12):
            if size(moved := calibration.odds(ridge)) >= _KEPT_ROWS * size_b:
                break
            ridge = 4 * ridge
        return moved, ridge

    raked, heavy = with_main_effects(np.ones(len(p)), _multiplied, _HEAVY_PENALTY * ridge)

    smooth = _bumps(x, n_a, np.random.default_rng(seed))
    if not census:  # Its p is a mean over the folds, so hinges of p would chase the folds' noise.
        smooth = np.hstack([_hinges(p), smooth])
    functions = _Functions(main.basis, x, smooth)
    calibration = _Calibration(functions, learnt, weights_a, base_b, _multiplied)
    information = size_b * calibration.information_beyond(heavy)
    penalty = _penalty(information, _ADDED_VARIANCE / (1 / size_a + 1 / size_b))
    flexible = calibration.odds(np.append(heavy, np.full(smooth.shape[1], penalty / size_b)))

    allowed = size(raked) / (1 + size(raked) / (_ROWS_TO_DOUBLE * x.shape[1]))
    least = max(allowed, min(_KEPT_ROWS * size_b, size(raked)))

    def spare(share: float) -> float:
        return size(raked + share * (flexible - raked)) - least

    share = 1.0 if spare(1) >= 0 else brentq(spare, 0, 1)
    return 1 / (1 + with_main_effects(raked + share * (flexible - raked), _added, ridge)[0])


def _multiplied(odds: Floats, move: Floats) -> tuple[Floats, Floats, Floats]:
    moved = odds * exponential(move)[0]
    return moved, moved, moved


def _added(odds: Floats, move: Floats) -> tuple[Floats, Floats, Floats]:
    """The move is added to odds - b^2 / odds, for the bend b, so the odds stay above zero."""
    odds = np.maximum(odds, 1e-9)
    level = odds - _BEND**2 / odds + move
    larger_root = (np.abs(level) + np.hypot(level, 2 * _BEND)) / 2
    moved = np.where(level > 0, larger_root, _BEND**2 / larger_root)
    return level * moved / 2 + _BEND**2 * np.log(moved), moved, moved**2 / (moved**2 + _BEND**2)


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
        """In single precision, since it only steers Newton's steps."""
        count = 1 + self.x.shape[1]
        total = np.zeros((count + self.smooth.shape[1],) * 2)
        for rows, block in row_blocks(self.x, _BLOCK_ROWS):
            rooted = np.ones((len(block), len(total)), np.float32)
            rooted[:, 1:count] = (block - self.basis.centre) / self.basis.scale
            rooted[:, count:] = self.smooth[rows]
            rooted *= np.sqrt(weights[rows, None], dtype=np.float32)
            total += rooted.T @ rooted
        return total + np.diag(total.diagonal() * _ROUNDING)


class _Calibration:
    """The loss, divided by Na, for one set of functions and of starting odds."""

    def __init__(
        self,
        functions: _Functions,
        odds: Floats,
        weights_a: Floats,
        base_b: Floats,
        moving: _Moving,
    ) -> None:
        self._functions, self._moving, self._b = functions, moving, slice(len(weights_a), None)
        self._on_b = functions.rows(self._b)
        self._wanted = functions.totals(np.append(weights_a, -base_b) / weights_a.sum())
        self._mean_odds = weights_a.sum() / base_b.sum() - 1
        self._base = base_b * self._mean_odds / weights_a.sum()
        self._start = self._with_mean_1(odds)
        slopes = self._base * moving(self._start[self._b], np.zeros(len(base_b)))[2]
        self._formed = slopes, self._on_b.gram(slopes)  # Some weights, and their Hessian.

    def information_beyond(self, ridge: Floats) -> Floats:
        """The smooth functions' Hessian, with the constant and the main effects profiled out."""
        hessian, count = self._formed[1], 1 + len(ridge)
        main, cross = hessian[:count, :count] + np.diag(np.r_[0, ridge]), hessian[:count, count:]
        return hessian[count:, count:] - cross.T @ np.linalg.solve(main, cross)

    def odds(self, ridge: Floats) -> Floats:
        """Every row's calibrated odds. No reference row moves further than some panel row does."""
        ridge = np.r_[0, ridge]

        def penalised(theta: Floats) -> Local:
            value, odds, slope = self._moving(self._start[self._b], self._on_b.combine(theta))
            loss = self._base @ value - theta @ (self._wanted - ridge * theta / 2)
            negative_gradient = self._wanted - self._on_b.totals(self._base * odds) - ridge * theta
            return float(loss), negative_gradient, self._hessian(slope) + np.diag(ridge)

        def settled(step: Floats, negative_gradient: Floats) -> bool:
            return bool(step @ negative_gradient < 1e-6)

        theta = minimise(penalised, np.zeros(len(ridge)), settled, ridged=True)[0]
        move = self._functions.combine(theta)
        move = move.clip(move[self._b].min(), move[self._b].max())
        return self._mean_odds * self._with_mean_1(self._moving(self._start, move)[1])

    def _hessian(self, slope: Floats) -> Floats:
        slopes = self._base * slope
        if np.abs(slopes - self._formed[0]).sum() > _DRIFT * self._formed[0].sum():
            self._formed = slopes, self._on_b.gram(slopes)
        return self._formed[1]

    def _with_mean_1(self, odds: Floats) -> Floats:
        return odds / np.average(odds[self._b], weights=self._base)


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
    # Any smooth functions would serve, so single precision costs nothing, and is far quicker.
    whitening = (vectors[:, distinct] / np.sqrt(values[distinct])).astype(np.float32)
    bumps = np.empty((len(x), whitening.shape[1]))
    for rows, block in row_blocks(x, _BLOCK_ROWS):
        bumps[rows] = (
            _kernel(scores(block).astype(np.float32), centres.astype(np.float32)) @ whitening
        )
    return bumps


def _kernel(rows: Floats, centres: Floats) -> Floats:
    """The Gaussian kernel."""
    kernel = squared_distances(rows, centres)
    return np.exp(np.negative(kernel, out=kernel), out=kernel)
