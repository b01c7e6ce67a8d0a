"""Out-of-fold predictions of the outcome's mean m and the selection probability p."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.linear import independent_columns
from pysurvdml._base.notes import Remarks
from pysurvdml._base.seeds import Purpose, derive_seed
from pysurvdml._crossfit.fitting import fit_and_predict, fit_selection
from pysurvdml._crossfit.folds import Folds
from pysurvdml._crossfit.kim_haziza import fit_jointly
from pysurvdml._crossfit.method import Method
from pysurvdml._running.jobs import Fitted, Job
from pysurvdml._samples.model_matrix import ModelMatrix
from pysurvdml._samples.outcomes import Outcome
from pysurvdml._samples.samples import Samples
from pysurvdml.learners._base import Kind, Learner, Task


@dataclass(frozen=True)
class Split:
    """One copy of the data, in one set of folds."""

    samples: Samples
    folds: Folds
    imputation: int
    repeat: int

    def key(self, fold: int, outcome: int | None) -> str:
        """The name of a fit: of an outcome's model, or else of the selection model."""
        return f"{self.imputation}-{self.repeat}-{fold}-{'p' if outcome is None else outcome}"

    def held_out(self, fold: int) -> Mask | slice:
        """The rows that a fold's models predict."""
        if self.folds.count == 1:
            return slice(None)
        return np.append(self.folds.fold_a, self.folds.fold_b) == fold

    def training_b(self, fold: int) -> Mask | slice:
        return slice(None) if self.folds.count == 1 else self.folds.fold_b != fold

    def groups_b(self) -> Ints:
        """Clusters for inner folds. A row of unknown cluster stands alone."""
        cluster = self.samples.cluster_b
        return np.where(cluster >= 0, cluster, -1 - np.arange(len(cluster)))


@dataclass(frozen=True)
class Nuisances:
    """Predictions on the rows in use, one array for each outcome."""

    split: Split
    m: tuple[Floats, ...]
    p: tuple[Floats, ...]  # One array over again, unless Kim-Haziza fits p for each outcome.
    floored: Mask  # The rows whose p was raised to the floor.
    capped: Mask  # The rows whose p was lowered to 1.
    members: list[dict[str, Any]]


def outcome_kind(outcome: Outcome) -> Kind:
    return "binomial" if outcome.binomial else "gaussian"


def plan_jobs(split: Split, method: Method, seed: int) -> dict[str, Job]:
    """The fits that a split needs. Selection comes first, since it takes longest."""
    samples, folds = split.samples, range(split.folds.count)
    if method.outcome is None or method.selection is None:
        return {
            split.key(0, index): partial(_joint_job, samples, outcome)
            for index, outcome in enumerate(samples.outcomes)
        }
    jobs: dict[str, Job] = {
        split.key(k, None): partial(_selection_job, split, k, method, method.selection, seed)
        for k in folds
    }
    for index, outcome in enumerate(samples.outcomes):
        for k in folds:
            jobs[split.key(k, index)] = partial(
                _outcome_job, split, k, outcome, method.outcome, seed
            )
    return jobs


def gather(split: Split, method: Method, fits: dict[str, Fitted], remarks: Remarks) -> Nuisances:
    """Put the folds' predictions together, and bound p."""
    samples = split.samples
    members: list[dict[str, Any]] = []

    def predictions(outcome: int | None) -> Floats:
        values = np.empty(samples.n_a + samples.n_b)
        for k in range(split.folds.count):
            fitted = fits[split.key(k, outcome)]
            values[split.held_out(k)] = fitted.predictions
            place = {
                "nuisance": "selection" if outcome is None else "outcome",
                "outcome": None if outcome is None else samples.outcomes[outcome].name,
                "imputation": split.imputation,
                "repeat": split.repeat,
                "fold": k,
            }
            members.extend(place | member for member in fitted.members)
            for message in fitted.warnings:
                remarks.warn(message)
        return values

    outcomes = range(len(samples.outcomes))
    if method.selection is None:
        m, raw = zip(*(fits[split.key(0, index)].predictions for index in outcomes), strict=True)
    else:
        raw, m = (predictions(None),), tuple(predictions(index) for index in outcomes)
    floor = method.floor * samples.fraction
    p = tuple(np.clip(values, floor, 1) for values in raw) * (len(m) // len(raw))
    return Nuisances(split, m, p, raw[0] < floor, raw[0] > 1, members)


def _joint_job(samples: Samples, outcome: Outcome) -> partial[Fitted]:
    return partial(_fit_jointly, samples.outcome_x, samples.weights, outcome.y, outcome.binomial)


def _fit_jointly(matrix: ModelMatrix, weights: Floats, y: Floats, logistic: bool) -> Fitted:
    return Fitted(fit_jointly(matrix, weights, y, logistic))


def _outcome_job(
    split: Split, fold: int, outcome: Outcome, learner: Learner, seed: int
) -> partial[Fitted]:
    matrix, rows = split.samples.outcome_x, split.training_b(fold)
    y = outcome.y[rows]
    task = Task(
        outcome_kind(outcome),
        matrix.values[split.samples.n_a :][rows],
        y,
        np.ones(len(y)),
        split.groups_b()[rows],
        matrix.names,
        derive_seed(seed, Purpose.OUTCOME, split.repeat, fold),
    )
    return partial(fit_and_predict, learner, task, matrix.values[split.held_out(fold)])


def _selection_job(
    split: Split, fold: int, method: Method, learner: Learner, seed: int
) -> partial[Fitted]:
    samples, matrix = split.samples, split.samples.selection_x
    active, rows_b = split.folds.training[fold] > 0, split.training_b(fold)
    weights = (samples.weights * split.folds.training[fold])[active]
    groups_b = split.groups_b()[rows_b]
    x, target, names = matrix.values, matrix.values[split.held_out(fold)], matrix.names
    if split.folds.count > 1:
        x = x[np.append(active, split.folds.fold_b != fold)]
        keep = _shared_columns(x, len(weights))
        if not keep.all():
            x, target = x[:, keep], target[:, keep]
            names = tuple(name for name, kept in zip(names, keep, strict=True) if kept)
    fraction = len(groups_b) / float(weights.sum())
    task = Task(
        "selection",
        x,
        np.append(np.zeros(len(weights)), np.ones(len(groups_b))),
        np.append(fraction * weights, np.ones(len(groups_b))),
        np.append(samples.layout.cluster[samples.rows_a][active], groups_b),
        names,
        derive_seed(seed, Purpose.SELECTION, split.repeat, fold),
        fraction,
    )
    return partial(fit_selection, learner, task, target, method.selection_form)


def _shared_columns(x: Floats, reference_rows: int) -> Mask:
    """Leave out the indicator of a level that one sample's training rows happen to lack."""
    indicator = ((x == 0) | (x == 1)).all(axis=0)
    keep = np.ones(x.shape[1], dtype=bool)
    for rows in (x[:reference_rows], x[reference_rows:]):
        keep[indicator] &= independent_columns(rows[:, indicator])
    return keep
