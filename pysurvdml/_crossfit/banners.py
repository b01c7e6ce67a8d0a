"""The predictions for a banner's domains, from the models that were fitted for the total.

p never changes. Nor does m, for a banner that the reference has, since it is among the covariates.

A banner that only the panel has needs q_g = P(level g | x), which is learnt once for all outcomes,
and each outcome's mean m_g within level g. To learn every m_g afresh would cost as much as the
total did. But if a level shifts the mean by s_g, then m = E(y | x) already holds the average shift:

    m_g = m + s_g - sum_h q_h s_h.

So the shifts come from least squares of y - m on the indicators of the levels less their q, as in a
partially linear model (Robinson, Econometrica 1988). Here s_g = a_g + b_g m, which lets a level
multiply a rare outcome as well as add to a common one. Each fold takes the other folds' shifts.

Where fitting is cheap, or where the modelled variable depends on the domain as a quantile's does,
the outcome models are fitted just as `by=` would fit them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import (
    SELECTION_KEY,
    FitPlan,
    Modelling,
    Nuisances,
    OutcomeFit,
    fit_nuisances,
)
from pysurvdml._crossfit.responses import Response, response_job, subgroup_response
from pysurvdml._crossfit.splits import Split
from pysurvdml._running.jobs import Fitted, Job, Runner
from pysurvdml.learners import GLM

# Ridge penalties on a level's a_g and b_g, as numbers of respondents in whom it shifts nothing.
_PENALTIES = (2.0, 20.0)
_NEAREST_EDGE = 0.01  # A shift leaves at least this share of m's distance from 0, and from 1.


class SelectionOnce:
    """A runner that fits each selection model once, for the total and all its banners."""

    def __init__(self, run: Runner) -> None:
        self._run = run
        self._kept: dict[str, Fitted] = {}

    def __call__(self, jobs: Mapping[str, Job], activity: str) -> dict[str, Fitted]:
        kept = {key: self._kept[key] for key in jobs if key in self._kept}
        done = self._run({key: job for key, job in jobs.items() if key not in kept}, activity)
        self._kept |= {key: done[key] for key in done if key.endswith(f"-{SELECTION_KEY}")}
        return kept | done


def banner_nuisances(
    total: Sequence[Nuisances],
    name: str,
    method: Method,
    estimand: Modelling,
    seed: int,
    run: SelectionOnce,
    remarks: Remarks,
) -> tuple[Nuisances, ...]:
    """One banner's predictions in each split. Their `members` leave out what the total lists."""
    splits = [replace(one.split, samples=one.split.samples.banners[name]) for one in total]
    is_own = bool(splits[0].samples.spec.own_by)
    is_parametric = method.outcome is None or type(method.outcome) is GLM
    if estimand.needs_weights or (is_own and is_parametric):
        refitted = fit_nuisances(splits, method, estimand, seed, run, remarks)
        return tuple(replace(one, members=[]) for one in refitted)
    shared = [replace(one, split=own, members=[]) for one, own in zip(total, splits, strict=True)]
    if not is_own:
        return tuple(shared)
    plan = FitPlan(splits[0], method, estimand, seed, {}, remarks)
    plan.check_learners()
    plan.check_size(len(splits))
    levels = _level_probabilities(splits, method, seed, run, remarks)
    return tuple(
        replace(
            one,
            fits=tuple(_within_levels(one, index, q, estimand) for index in range(len(one.fits))),
        )
        for one, q in zip(shared, levels, strict=True)
    )


def _level_probabilities(
    splits: Sequence[Split], method: Method, seed: int, run: Runner, remarks: Remarks
) -> list[Floats]:
    """q for each split, as levels by rows. What they leave of 1 is the chance of being in none."""
    jobs: dict[str, Job] = {}
    for split in splits:
        response = subgroup_response(split.samples, method)
        assert response is not None
        for k in range(split.folds.count):
            jobs[split.key(k, "banner")] = partial(response_job, split, k, response, method, seed)
    done = run(jobs, "Fitting a banner")
    for fitted in done.values():
        for message in fitted.warnings:
            remarks.warn(message, topic=Topic.MODELS)
    return [
        split.assembled(
            [done[split.key(k, "banner")].predictions for k in range(split.folds.count)]
        )[:-1]
        for split in splits
    ]


def _within_levels(run: Nuisances, index: int, q: Floats, estimand: Modelling) -> OutcomeFit:
    """One outcome's predictions in each level, from the total's, which `run` still holds."""
    split, total = run.split, run.fits[index]
    (response,) = total.responses
    answered = ~np.isnan(response.y)
    # The total's models describe the people in its subset, and m only those of them who answer.
    in_subset = 1.0 if total.in_subgroup is None else total.in_subgroup[0]
    given_subset = given_answer = _as_share(q, in_subset)
    answers = None
    if total.answers is not None:
        asked = np.where(split.samples.in_subset_b, answered, np.nan)
        answering = Response("", "", asked, "binomial")
        answers = _shifted(split, answering, total.answers, given_subset)[:, 0]
        given_answer = _as_share(given_subset * answers, total.answers[0])
    return replace(
        total,
        responses=estimand.responses(split.samples, index, None),
        m=_shifted(split, response, total.m[0], given_answer),
        in_subgroup=q,
        answers=answers,
    )


def _as_share(parts: Floats, whole: Floats | float) -> Floats:
    """Probabilities given a wider event. Separate models can make the parts exceed the whole."""
    return np.asarray(parts / np.maximum(np.maximum(whole, parts.sum(axis=0)), 1e-12))


def _shifted(split: Split, response: Response, m: Floats, q: Floats) -> Floats:
    """m_g, as levels by terms by rows, from m as terms by rows."""
    samples, count = split.samples, len(q)
    in_b, known = slice(samples.n_a, None), ~np.isnan(response.y)
    y = response.y == np.arange(response.levels)[:, None] if response.levels else response.y[None]
    surprises = (samples.subgroup_b == np.arange(count)[:, None]) - q[:, in_b]
    penalty = np.diag(np.repeat(_PENALTIES, count))
    weights = samples.weights_b * known
    training = [weights * _trains(split, k) for k in range(split.folds.count)]
    shifted = np.empty((count, *m.shape))
    for term, (answers, mean) in enumerate(zip(y, m, strict=True)):
        standard = (mean - mean[in_b].mean()) / max(mean[in_b].std(), 1e-12)
        standard = np.clip(standard, standard[in_b].min(), standard[in_b].max())
        x = np.vstack([surprises, surprises * standard[in_b]])
        residuals = np.where(known, answers - mean[in_b], 0)
        by_fold = []
        for k, own in enumerate(training):
            solved = np.linalg.solve((x * own) @ x.T + penalty, x @ (own * residuals))
            a, b = solved.reshape(2, count, 1)
            by_fold.append(a + b * standard[split.held_out(k)])
        shifts = split.assembled(by_fold)
        shifted[:, term] = mean + shifts - (q * shifts).sum(axis=0)
    if response.family == "gaussian":
        return shifted
    highest = 1 - _NEAREST_EDGE * (1 - m) if response.family == "binomial" else np.inf
    shifted = np.clip(shifted, _NEAREST_EDGE * m, highest)
    return shifted / shifted.sum(axis=1, keepdims=True) if response.levels else shifted


def _trains(split: Split, fold: int) -> Floats:
    """1 on the panel's rows from which a fold's models learn, and 0 on the others."""
    rows = np.zeros(split.samples.n_b)
    rows[split.training_b(fold)] = 1
    return rows
