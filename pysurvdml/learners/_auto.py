"""The default learner's members, each of which builds on the one before.

Main effects are fitted first. The smooth model adds curves and products to them, and trees and
kriging correct the smooth model. Where it finds nothing to add, they would fit only noise, and are
not tried. One inner fold is held out to weigh the members. The regressions are not refitted without
it: one Newton step from the fit of all the rows gives their held-out predictions.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml.learners._base import Model, Task, equal_rows
from pysurvdml.learners._kriging import krige
from pysurvdml.learners._loss import Link, risk, unit_weights
from pysurvdml.learners._scoring import Scoring
from pysurvdml.learners._smooth import Smooth, SmoothModel, start_fit
from pysurvdml.learners._terms import Covariates
from pysurvdml.learners._xgboost import Bins, ResidualTrees

MAIN_EFFECTS, SMOOTH, TREES, KRIGING = "main effects", "smooth", "boosted trees", "kriging"
# Kriging is tried on fewer rows than this, where the smooth model leaves under this share of the
# outcome's variance, or the trees leave under that share of the smooth model's risk.
_KRIGING_ROWS, _LITTLE_NOISE, _TELLING_GAIN = 5_000, 0.15, 0.9


class Member(NamedTuple):
    """A model of all the rows, and its predictions for the held-out rows as if without them."""

    model: Model
    held_out: Floats


class TrainingRows:
    """What the fits of any outcomes on the same rows share.

    Where the outcomes are `binary`, rows with the same covariates are fitted as one pattern, whose
    outcome is their share of events. The held-out patterns come last.
    """

    def __init__(self, task: Task, held_out: Mask, binary: bool) -> None:
        self.held_out, self._binary = held_out, binary
        if binary:
            first, self._pattern = equal_rows(task.x, 1 * held_out)
        else:
            first = np.argsort(held_out, kind="stable")
            self._pattern = np.argsort(first)
        self._patterns = task.rows(first)
        self._covariates = Covariates(self._patterns.x)
        self._training = int(np.count_nonzero(~held_out[first]))

    @cached_property
    def _bins(self) -> Bins:
        return Bins(self._patterns.x, sparse=True)

    def members(self, task: Task) -> dict[str, Member]:
        """Fit each member to this task, which has these rows."""
        link, weights = Link.of(task), unit_weights(task)
        merged = np.bincount(self._pattern, weights).astype(float)
        y = np.bincount(self._pattern, weights * task.y) / merged
        fit = Scoring(link, link.target(y), merged, self._binary, hasty=self._binary)
        terms = start_fit(self._covariates, fit)
        plain_fit = copy(fit)

        smooth = Smooth()._finish(terms, self._covariates, fit)
        score = self._score_without(smooth, fit)
        members = dict.fromkeys((MAIN_EFFECTS, SMOOTH, TREES), self._member(smooth, link, score))
        if smooth.terms.is_plain(smooth.coefficients):
            return members

        plain = Smooth(False, False)._finish(terms, self._covariates, plain_fit)
        members[MAIN_EFFECTS] = self._member(plain, link, self._score_without(plain, plain_fit))
        patterns = replace(self._patterns, y=y, weights=merged)
        trees, score = ResidualTrees(Smooth())._correct(
            smooth, fit, score, patterns, self._bins, self._training
        )
        members[TREES] = self._member(trees, link, score)
        if self._kriging_is_promising(task, members):
            predictions, kriged = krige(task, smooth, self.held_out)
            members[KRIGING] = Member(kriged, predictions)
        return members

    def _score_without(self, model: SmoothModel, fit: Scoring) -> Floats:
        """Every pattern's score, had the model not seen those held out."""
        return np.clip(fit.score_from_first(self._training), *model.bounds)

    def _member(self, model: Model, link: Link, score: Floats) -> Member:
        return Member(model, link.predict(score[self._pattern[self.held_out]]))

    def _kriging_is_promising(self, task: Task, members: dict[str, Member]) -> bool:
        if task.kind != "gaussian" or len(task.y) >= _KRIGING_ROWS or np.ptp(task.y) == 0:
            return False
        y, weights = task.y[self.held_out], task.weights[self.held_out]
        mean = np.full(len(y), np.average(task.y, weights=task.weights))
        variance, smooth, trees = (
            risk(task.kind, y, weights, predictions)
            for predictions in (mean, members[SMOOTH].held_out, members[TREES].held_out)
        )
        return smooth < _LITTLE_NOISE * variance or trees < _TELLING_GAIN * smooth
