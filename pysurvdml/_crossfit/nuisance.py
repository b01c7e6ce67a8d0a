"""Out-of-fold predictions of the outcomes' means m and the selection probability p.

For a row in fold k, m(x) = E(y | x) is learnt from the panel's rows outside k, and p(x) =
P(in the panel | x) from both samples' rows outside k. No row's residual y - m then comes from a
model that has seen it. This is the cross-fitting of Seaman, Nyberg, Copas and Presanis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import Any, Protocol

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import OptionError
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted
from pysurvdml._base.seeds import Purpose, derive_seed
from pysurvdml._base.wording import method as method_name
from pysurvdml._base.wording import option
from pysurvdml._crossfit.balancing import balanced
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.responses import (
    Response,
    answer_response,
    is_too_thin,
    response_job,
    subgroup_count,
    subgroup_response,
)
from pysurvdml._crossfit.selection import joint_job, selection_job
from pysurvdml._crossfit.splits import Split
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.samples import Samples
from pysurvdml._running.jobs import Fitted, Job, Runner

_MOST_BYTES = 4e9
_LEAST_SIZE_RATIO = 0.8
SELECTION_KEY = "p"


class Modelling(Protocol):
    """What an estimand needs to have learnt."""

    @property
    def needs_weights(self) -> bool:
        """Whether its responses rest on a first estimate, weighted by 1/p."""

    def responses(self, samples: Samples, index: int, inverse_p: Floats | None) -> list[Response]:
        """The variables to be modelled for one outcome."""


@dataclass(frozen=True)
class OutcomeFit:
    """The predictions that one outcome's estimates use, on the rows in use."""

    responses: list[Response]
    m: Floats  # Subgroups by terms by rows: the mean among those in the subgroup who answer.
    p: Floats  # One array serves all outcomes, except those that are `joint`.
    joint: bool  # Whether Kim and Haziza's equations gave m and p.
    in_subgroup: Floats | None  # Subgroups by rows: the probability of being in each.
    answers: Floats | None  # Subgroups by rows: the probability of answering, if in it.

    def membership(self, subgroup: int) -> Floats | None:
        """The probability of being in the subgroup and answering; None where that is certain."""
        factors = [part[subgroup] for part in (self.in_subgroup, self.answers) if part is not None]
        return np.prod(factors, axis=0) if factors else None


@dataclass(frozen=True)
class Nuisances:
    """The fitted m and p of one split."""

    split: Split
    fits: tuple[OutcomeFit, ...]  # One for each outcome.
    floored: Mask  # The rows whose p was raised to the floor.
    capped: Mask  # The rows whose p was lowered to 1.
    members: list[dict[str, Any]]

    def inverse_p(self, outcome: int) -> Floats:
        """The weights of the nonprobability rows, with their base weights multiplied in."""
        samples = self.split.samples
        return samples.weights_b / self.fits[outcome].p[samples.n_a :]

    def observed_and_fitted(self, outcome: int) -> tuple[Floats, Floats]:
        """What an outcome's models were to learn on the panel's rows, and what they predicted.

        Both have a row for each term. The first is NaN for those who gave no answer.
        """
        samples, fit = self.split.samples, self.fits[outcome]
        observed = [
            np.where(np.isnan(one.y), np.nan, one.y == np.arange(one.levels)[:, None])
            if one.levels
            else one.y[None]
            for one in fit.responses
        ]
        rows = np.arange(samples.n_b)
        subgroup = np.zeros_like(rows) if samples.subgroup_b is None else samples.subgroup_b.clip(0)
        return np.vstack(observed), fit.m[subgroup, :, samples.n_a + rows].T


def fit_nuisances(
    splits: Sequence[Split],
    method: Method,
    estimand: Modelling,
    seed: int,
    run: Runner,
    remarks: Remarks,
) -> tuple[Nuisances, ...]:
    """Fit every split's models. They share one queue of jobs, so that no core waits.

    Outcome models whose responses depend on p are fitted afterwards, in a second queue.
    """
    fits: dict[str, Fitted] = {}
    plans = [FitPlan(split, method, estimand, seed, fits, remarks) for split in splits]
    plans[0].check_learners()
    plans[0].check_size(len(plans))
    first = [job for plan in plans for job in plan.first_jobs()]
    fits |= run(dict(first), "Fitting")
    if estimand.needs_weights:
        fits |= run(dict(job for plan in plans for job in plan.outcome_jobs()), "Fitting outcomes")
    if method.balances:
        _check_overlap(float(np.mean([plan.learnt_size_ratio for plan in plans])), remarks)
    return tuple(plan.gather() for plan in plans)


def _check_overlap(size_ratio: float, remarks: Remarks) -> None:
    """Calibration makes Nb/Na equal 1, which would hide people whom the panel cannot stand for."""
    if size_ratio < _LEAST_SIZE_RATIO:
        remarks.warn(
            f"Before its weights were calibrated, the weighted {NONPROB} was {size_ratio:.3g} "
            "times the size of the population (Nb/Na), not about 1. The samples overlap too "
            "little, so the estimates rest partly on extrapolation.",
            f"Look in {method_name('balance')} for the people whom it lacks.",
            topic=Topic.BIAS,
        )


@dataclass
class FitPlan:
    """The fits of one split: first as jobs, and then put together."""

    split: Split
    method: Method
    estimand: Modelling
    seed: int
    fits: dict[str, Fitted]
    remarks: Remarks
    members: list[dict[str, Any]] = field(default_factory=list)
    predicted: dict[str, Floats] = field(default_factory=dict)

    @property
    def samples(self) -> Samples:
        return self.split.samples

    def check_learners(self) -> None:
        """Fail before the long fits."""
        if self.method.selection is None or self.method.outcome is None:
            return
        self.method.selection._check("selection")
        everything = [*self._auxiliary, *chain.from_iterable(self._unweighted_responses)]
        for family in dict.fromkeys(response.family for response in everything):
            self.method.outcome._check(family)
        if self.samples.base_weights is not None:
            self.method.outcome._check_weights()

    def check_size(self, splits: int) -> None:
        """Refuse an analysis whose predictions would fill the memory. Every split's are kept."""
        samples = self.samples
        rows, subgroups = samples.n_a + samples.n_b, len(samples.domains.subgroup_labels)
        columns = sum(max(one.levels, 1) for one in self._learnt(self._unweighted_responses))
        size = 8.0 * rows * subgroups * columns * splits
        if subgroups > 1:  # A job also copies one fold's covariates for each subgroup.
            width = len(samples.outcome_x.names) + subgroups
            size += 8 * rows * subgroups * width / self.split.folds.count
        if size <= _MOST_BYTES:
            return
        work, advice = f"on {rows:,} rows", "Estimate fewer at a time."
        if splits > 1:
            work += f", in each of {splits:,} repeats and imputations,"
            repeats = option("repeats", of="CrossFit")
            advice = f"Estimate fewer at a time, or lower {repeats} or the number of imputations."
        finding = (
            f"Predicting {columns:,} outcomes and levels for {counted(subgroups, 'subgroup')} "
            f"{work} would take {size / 1e9:.1f} GB, past the limit of {_MOST_BYTES / 1e9:g} GB."
        )
        raise OptionError(Message(finding, advice, Topic.MODELS))

    def first_jobs(self) -> Iterator[tuple[str, Job]]:
        """Selection comes first, since it takes longest."""
        split, outcomes = self.split, self.samples.outcomes
        if not all(map(self._is_joint, outcomes)):
            for k in range(split.folds.count):
                yield (
                    split.key(k, SELECTION_KEY),
                    partial(selection_job, split, k, self.method, self.seed),
                )
        for index, outcome in enumerate(outcomes):
            if self._is_joint(outcome):
                yield split.key(0, index), partial(joint_job, self.samples, outcome)
        yield from self._jobs(self._auxiliary)
        if not self.estimand.needs_weights:
            yield from self.outcome_jobs()

    def outcome_jobs(self) -> Iterator[tuple[str, Job]]:
        return self._jobs(self._learnt(self._responses))

    def _learnt(self, by_outcome: list[list[Response]]) -> list[Response]:
        """The responses that a learner fits, which are all but those of Kim and Haziza's fit."""
        return [
            response
            for outcome, own in zip(self.samples.outcomes, by_outcome, strict=True)
            for response in own
            if not self._is_joint(outcome)
        ]

    def gather(self) -> Nuisances:
        fits = [self._outcome_fit(index) for index in range(len(self.samples.outcomes))]
        raw = self.fits[self.split.key(0, 0)].predictions[1] if fits[0].joint else self._raw_p
        return Nuisances(self.split, tuple(fits), raw < self._floor, raw > 1, self.members)

    def _is_joint(self, outcome: Outcome) -> bool:
        """Kim and Haziza's equations serve the mean of one number that everyone gave."""
        plain = self.samples.options.estimand == "mean" and not outcome.levels
        plain &= outcome.family != "poisson" and not self.samples.is_conditional(outcome)
        return plain and self.method.selection is None and not self.method.linear

    @cached_property
    def _auxiliary(self) -> list[Response]:
        """The responses behind the membership probabilities, each once."""
        found = [subgroup_response(self.samples, self.method)]
        found += [answer_response(self.samples, one, self.method) for one in self.samples.outcomes]
        return list({one.key: one for one in reversed(found) if one}.values())

    @cached_property
    def _responses(self) -> list[list[Response]]:
        """For each outcome, the variables to be modelled."""
        if not self.estimand.needs_weights:
            return self._responses_given(None)
        return self._responses_given(self.samples.weights_b / self._p[self.samples.n_a :])

    @cached_property
    def _unweighted_responses(self) -> list[list[Response]]:
        """Their number and families can be checked on these, before p is fitted."""
        if not self.estimand.needs_weights:
            return self._responses
        return self._responses_given(np.ones(self.samples.n_b))

    def _responses_given(self, inverse_p: Floats | None) -> list[list[Response]]:
        outcomes = range(len(self.samples.outcomes))
        return [self.estimand.responses(self.samples, index, inverse_p) for index in outcomes]

    def _jobs(self, responses: list[Response]) -> Iterator[tuple[str, Job]]:
        for response in responses:
            for k in range(self.split.folds.count):
                job = partial(response_job, self.split, k, response, self.method, self.seed)
                yield self.split.key(k, response.key), job

    @property
    def _floor(self) -> float:
        return self.method.floor * self.samples.fraction

    @cached_property
    def _raw_p(self) -> Floats:
        return self.split.assembled(self._by_fold(SELECTION_KEY, "selection", None))

    @property
    def _bounded_p(self) -> Floats:
        return np.clip(self._raw_p, self._floor, 1)

    @property
    def learnt_size_ratio(self) -> float:
        """Nb/Na under the learner's own p."""
        samples = self.samples
        size_b = np.sum(samples.weights_b / self._bounded_p[samples.n_a :])
        return float(size_b / samples.weights_a.sum())

    @cached_property
    def _p(self) -> Floats:
        p, samples = self._bounded_p, self.samples
        if not self.method.balances:
            return p
        seed = derive_seed(self.seed, Purpose.BALANCING, self.split.repeat)
        x, weights = np.asarray(samples.selection_x.values), (samples.weights_a, samples.weights_b)
        return np.maximum(balanced(p, x, *weights, seed, samples.layout.census), self._floor)

    def _outcome_fit(self, index: int) -> OutcomeFit:
        samples, responses = self.samples, self._responses[index]
        outcome = samples.outcomes[index]
        if self._is_joint(outcome):
            m, p = self.fits[self.split.key(0, index)].predictions
            return OutcomeFit(
                responses, m[None, None], np.clip(p, self._floor, 1), True, None, None
            )
        if self.method.selection is None and not self.method.linear:
            self.remarks.note_about(
                outcome.name,
                "Kim and Haziza's equations serve one plain mean. For {}, selection is calibrated "
                "to the reference's totals, and the outcome is modelled as by glm.",
                topic=Topic.MODELS,
            )
        if outcome.answered.any() and is_too_thin(samples, responses[0], self.method):
            self.remarks.note_about(
                outcome.name,
                "Too few answered {} to model it, so its estimates rest on weighting.",
                topic=Topic.MODELS,
            )
        p, parts = self._p, [self._predictions(response) for response in responses]
        subgroup = subgroup_response(samples, self.method)
        answer = answer_response(samples, outcome, self.method)
        return OutcomeFit(
            responses,
            m=parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1),
            p=p,
            joint=False,
            in_subgroup=self._predictions(subgroup)[0] if subgroup else None,
            answers=self._predictions(answer)[:, 0] if answer else None,
        )

    def _predictions(self, response: Response) -> Floats:
        """Subgroups by levels by rows."""
        if response.key not in self.predicted:
            shape = (max(response.levels, 1), subgroup_count(self.samples, response), -1)
            parts = [
                part.reshape(shape) for part in self._by_fold(response.key, "outcome", response)
            ]
            self.predicted[response.key] = self.split.assembled(parts).swapaxes(0, 1)
        return self.predicted[response.key]

    def _by_fold(self, model: str, nuisance: str, response: Response | None) -> list[Floats]:
        split, found = self.split, []
        for k in range(split.folds.count):
            fitted = self.fits.pop(split.key(k, model))
            found.append(fitted.predictions)
            place = {
                "nuisance": nuisance,
                "outcome": response.name if response else None,
                "imputation": split.imputation,
                "repeat": split.repeat,
                "fold": k,
            }
            for member in fitted.members:
                self.members.append(place | member | self._term(response, member.get("term")))
            for message in fitted.warnings:
                self.remarks.warn(message, topic=Topic.MODELS)
        return found

    def _term(self, response: Response | None, level: int | None) -> dict[str, str]:
        if response is None or (level is None and response.term is None):
            return {}
        by_name = {outcome.name: outcome.levels for outcome in self.samples.outcomes}
        levels = by_name.get(response.name) or (*self.samples.domains.subgroup_labels, "(none)")
        return {"term": str(response.term if level is None else levels[level])}
