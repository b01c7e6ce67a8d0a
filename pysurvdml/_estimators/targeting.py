"""TMLE's targeting step: move m along 1/p until the weighted residuals sum to zero.

In each fold, m* = m + e/p, or logit m* = logit m + e/p for an outcome in [0, 1], where e solves

    sum_B (y - m*) / p = 0

over that fold's rows in the domain (Seaman et al., "Ratio estimator and TMLE"). 1/p is what the
TMLE literature calls the clever covariate. Beyond the paper: a question's shares take a multinomial
step, and one e serves all folds where some fold has no finite solution of its own.
"""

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
    """The targeted predictions, on the reference domain's rows."""

    m: BothSamples
    membership: BothSamples | None
    by_fold: bool  # Whether each fold took a step of its own.
    fell_back: bool  # Whether that was tried and failed, so that one step serves all folds.


@dataclass(frozen=True)
class _Rows:
    """The step e solves sum(weights * (y - membership * m(start + e * clever))) = 0."""

    start: Floats  # m, on the scale of the step.
    y: Floats
    clever: Floats  # 1/p, scaled to be near 1, since 1/p itself can be 10^4 or more.
    weights: Floats
    membership: Floats

    def __getitem__(self, rows: Ints) -> "_Rows":
        return _Rows(*(part[..., rows] for part in vars(self).values()))

    @property
    def observed(self) -> Floats:
        return self.y @ self.weights


@dataclass(frozen=True)
class _Scale:
    """A scale on which m can move, with the way to solve for the step on it."""

    link: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    step: Callable[[_Rows], Floats]


def target(domain: DomainFit) -> Targeted:
    """m*. Any membership probability is targeted first, since m's equation holds it."""
    tries_folds = domain.nuisances.split.folds.count > 1 and not _has_thin_fold(domain)
    membership, by_fold = None, tries_folds
    if domain.membership is not None and domain.members is not None:
        members = 1.0 * domain.members[None]
        membership, by_fold = _step(domain, _LOGISTIC, domain.membership, members, None, by_fold)
    scale = _LINEAR
    if domain.outcome.logistic_targeting:
        scale = _MULTINOMIAL if domain.outcome.levels else _LOGISTIC
    m, by_fold = _step(domain, scale, domain.m, domain.y, membership, by_fold)
    return Targeted(m, membership, by_fold, fell_back=tries_folds and not by_fold)


def _step(
    domain: DomainFit,
    scale: _Scale,
    m: BothSamples,
    y: Floats,
    membership: BothSamples | None,
    by_fold: bool,
) -> tuple[BothSamples, bool]:
    """m after the step, and whether each fold could take its own, as `by_fold` asks."""
    if np.array_equal((m * membership).b, y):
        return m, by_fold
    folds, p = domain.nuisances.split.folds, domain.within(domain.fit.p)
    fold_a, fold_b = folds.fold_a[domain.rows.a], folds.fold_b[domain.rows.b]
    clever_a, clever_b = (p.b.mean() / part[0] for part in (p.a, p.b))
    chance = np.ones(len(clever_b)) if membership is None else membership.b[0]
    rows = _Rows(scale.link(m.b), y, clever_b, clever_b * domain.base_weights, chance)
    steps = np.full((len(y), folds.count), np.nan)
    for k in range(folds.count if by_fold else 0):
        if len(inside := np.flatnonzero(fold_b == k)):
            steps[:, k] = scale.step(rows[inside])
    # A level that nobody chose goes to minus infinity in every fold, which is no failure.
    never_chosen = (rows.observed == 0)[:, None] & np.isneginf(steps) & (len(y) > 1)
    if not (np.isfinite(steps) | never_chosen).all():
        steps[:], by_fold = scale.step(rows)[:, None], False
    # A reference row taken with certainty has the fold -1, and takes the folds' mean step.
    steps = np.column_stack([steps, steps.mean(axis=1)])
    moved_a = scale.link(m.a) + steps.take(fold_a, axis=1) * clever_a
    moved_b = rows.start + steps.take(fold_b, axis=1) * clever_b
    return BothSamples(scale.inverse(moved_a), scale.inverse(moved_b)), by_fold


def _has_thin_fold(domain: DomainFit) -> bool:
    """Whether a fold's own step would be noise. A named learner keeps the paper's step anyway."""
    if not domain.method.balances:
        return False
    folds = domain.nuisances.split.folds
    fold_of_member = folds.fold_b[domain.rows.b]
    if domain.members is not None:
        fold_of_member = fold_of_member[domain.members]
    return bool(np.bincount(fold_of_member, minlength=folds.count).min() < _FEWEST_IN_A_FOLD)


def _linear_step(rows: _Rows) -> Floats:
    weights = rows.weights * rows.membership
    with np.errstate(invalid="ignore", divide="ignore"):
        return (rows.observed - rows.start @ weights) / (rows.clever @ weights)


def _logistic_step(rows: _Rows) -> Floats:
    """The root of a decreasing function. With no events, or only events, it is infinite."""
    weights, observed = rows.weights * rows.membership, rows.observed[0]
    if not 0 < observed < weights.sum() * (1 - 1e-10):
        return np.array([np.inf if observed else -np.inf])

    def equation(step: float) -> float:
        return float(observed - weights @ expit(rows.start[0] + step * rows.clever))

    direction = np.sign(equation(0))
    near, far = 0.0, direction * 0.02
    while direction * equation(far) > 0:
        near, far = far, 4 * far
    return np.array([brentq(equation, near, far, xtol=1e-15, rtol=1e-12) if direction else 0.0])


def _multinomial_step(rows: _Rows) -> Floats:
    """One step for each level. The first level that anybody chose is the baseline, with zero."""
    chosen = np.flatnonzero(rows.observed > 0)
    steps = np.full(len(rows.y), -np.inf if len(chosen) else np.nan)
    steps[chosen] = 0
    if len(chosen) < 2:
        return steps
    weights = rows.weights * rows.membership / (rows.weights @ rows.membership)
    start, observed = rows.start[chosen], (rows.observed / rows.observed.sum())[chosen[1:]]

    def local(theta: Floats) -> Local:
        logits = start + np.append(0, theta)[:, None] * rows.clever
        highest = logits.max(axis=0)
        odds = np.exp(logits - highest)
        total = odds.sum(axis=0)
        shares = odds[1:] / total
        loss = (weights / rows.clever) @ (highest + np.log(total)) - observed @ theta
        tilted = shares * (weights * rows.clever)
        return loss, observed - shares @ weights, np.diag(tilted.sum(axis=1)) - tilted @ shares.T

    def settled(step: Floats, negative_gradient: Floats) -> bool:
        return bool(step @ negative_gradient < 1e-14)

    steps[chosen[1:]] = minimise(local, np.zeros(len(observed)), settled)[0]
    return steps


def _softmax(logits: Floats) -> Floats:
    odds = np.exp(logits - logits.max(axis=0))
    return odds / odds.sum(axis=0)


_LINEAR = _Scale(np.asarray, np.asarray, _linear_step)
_LOGISTIC = _Scale(lambda m: logit(np.clip(m, _EDGE, 1 - _EDGE)), expit, _logistic_step)
_MULTINOMIAL = _Scale(lambda m: np.log(np.maximum(m, _EDGE)), _softmax, _multinomial_step)
