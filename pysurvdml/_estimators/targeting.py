"""The TMLE step: moving m along 1/p until the weighted residuals sum to zero."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.newton import Local, minimise
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit

_EDGE = 1e-12  # A prediction of exactly 0 or 1 has no logit.
_FEWEST_IN_A_FOLD = 50


@dataclass(frozen=True)
class Targeted:
    m: BothSamples
    membership: BothSamples | None
    pooled: bool  # Whether one step had to serve all folds.


@dataclass(frozen=True)
class _Rows:
    """The step e solves sum(weights * (y - mass * m(start + e * clever))) = 0."""

    start: Floats
    y: Floats
    clever: Floats
    weights: Floats
    membership: Floats

    def __getitem__(self, rows: Ints) -> "_Rows":
        return _Rows(*(part[..., rows] for part in vars(self).values()))

    @property
    def observed(self) -> Floats:
        return self.y @ self.weights


@dataclass(frozen=True)
class _Scale:
    link: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    step: Callable[[_Rows], Floats]


def target(domain: DomainFit) -> Targeted:
    """m* on the region's rows. The chance of being a member is targeted first."""
    membership, pooled = None, False
    if domain.membership is not None and domain.members is not None:
        membership, pooled = _fluctuate(
            domain, _LOGISTIC, domain.membership, 1.0 * domain.members[None], None, False
        )
    scale = _LINEAR
    if domain.outcome.logistic_targeting:
        scale = _MULTINOMIAL if domain.outcome.levels else _LOGISTIC
    m, pooled = _fluctuate(domain, scale, domain.m, domain.y, membership, pooled)
    return Targeted(m, membership, pooled)


def _fluctuate(
    domain: DomainFit,
    scale: _Scale,
    m: BothSamples,
    y: Floats,
    membership: BothSamples | None,
    pooled: bool,
) -> tuple[BothSamples, bool]:
    if np.array_equal((m * membership).b, y):
        return m, pooled
    folds, p = domain.nuisances.split.folds, domain.within(domain.fit.p)
    fold_a, fold_b = folds.fold_a[domain.rows.a], folds.fold_b[domain.rows.b]
    clever_a, clever_b = (p.b.mean() / part[0] for part in (p.a, p.b))  # 1/p, of a size near 1.
    chance = np.ones(len(clever_b)) if membership is None else membership.b[0]
    rows = _Rows(scale.link(m.b), y, clever_b, clever_b * domain.base_weights, chance)
    steps = np.full((len(y), folds.count), np.nan)
    by_fold = folds.count > 1 and not pooled and not _is_thin(domain, fold_b)
    for k in range(folds.count if by_fold else 0):
        if len(inside := np.flatnonzero(fold_b == k)):
            steps[:, k] = scale.step(rows[inside])
    # A level that nobody chose is at minus infinity in every fold, which is no reason to pool.
    finite = np.isfinite(steps) | (
        (rows.observed == 0)[:, None] & np.isneginf(steps) & (len(y) > 1)
    )
    if not finite.all():
        steps[:], pooled = scale.step(rows)[:, None], by_fold or pooled
    steps = np.column_stack([steps, steps.mean(axis=1)])  # The last is for fold -1: every fold.
    moved_a = scale.link(m.a) + steps.take(fold_a, axis=1) * clever_a
    moved_b = rows.start + steps.take(fold_b, axis=1) * clever_b
    return BothSamples(scale.inverse(moved_a), scale.inverse(moved_b)), pooled


def _is_thin(domain: DomainFit, fold_b: Ints) -> bool:
    """Whether a fold's own step would be noise. A named learner keeps the paper's step anyway."""
    folds = domain.nuisances.split.folds.count
    rows = np.bincount(
        fold_b if domain.members is None else fold_b[domain.members], minlength=folds
    )
    return domain.method.balances and rows.min() < _FEWEST_IN_A_FOLD


def _linear_step(rows: _Rows) -> Floats:
    weights = rows.weights * rows.membership
    with np.errstate(invalid="ignore", divide="ignore"):
        return (rows.observed - rows.start @ weights) / (rows.clever @ weights)


def _logistic_step(rows: _Rows) -> Floats:
    """The root of a decreasing function. With no events, or only events, it is infinite."""
    weights, observed = rows.weights * rows.membership, rows.observed[0]
    if not 0 < observed < weights.sum() * (1 - 1e-10):
        return np.array([np.inf if observed else -np.inf])

    def score(step: float) -> float:
        return float(observed - weights @ expit(rows.start[0] + step * rows.clever))

    direction = np.sign(score(0))
    near, far = 0.0, direction * 0.02
    while direction * score(far) > 0:
        near, far = far, 4 * far
    return np.array([brentq(score, near, far, xtol=1e-15, rtol=1e-12) if direction else 0.0])


def _multinomial_step(rows: _Rows) -> Floats:
    """One step for each level, that of the first which anybody chose being zero."""
    chosen = np.flatnonzero(rows.observed > 0)
    steps = np.full(len(rows.y), -np.inf if len(chosen) else np.nan)
    steps[chosen] = 0
    if len(chosen) < 2:
        return steps
    weights = rows.weights * rows.membership / (rows.weights @ rows.membership)
    start, observed = rows.start[chosen], (rows.observed / rows.observed.sum())[chosen[1:]]

    def local(theta: Floats) -> Local:
        scores = start + np.append(0, theta)[:, None] * rows.clever
        highest = scores.max(axis=0)
        odds = np.exp(scores - highest)
        total = odds.sum(axis=0)
        shares = odds[1:] / total
        loss = (weights / rows.clever) @ (highest + np.log(total)) - observed @ theta
        tilted = shares * (weights * rows.clever)
        return loss, observed - shares @ weights, np.diag(tilted.sum(axis=1)) - tilted @ shares.T

    def settled(step: Floats, negative_gradient: Floats) -> bool:
        return bool(step @ negative_gradient < 1e-14)

    steps[chosen[1:]] = minimise(local, np.zeros(len(observed)), settled)[0]
    return steps


def _softmax(scores: Floats) -> Floats:
    odds = np.exp(scores - scores.max(axis=0))
    return odds / odds.sum(axis=0)


_LINEAR = _Scale(np.asarray, np.asarray, _linear_step)
_LOGISTIC = _Scale(lambda m: logit(np.clip(m, _EDGE, 1 - _EDGE)), expit, _logistic_step)
_MULTINOMIAL = _Scale(lambda m: np.log(np.maximum(m, _EDGE)), _softmax, _multinomial_step)
