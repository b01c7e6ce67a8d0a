"""The small synthetic pair, with a categorical question, a routed one and an attitude."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import pysurvdml as sd
from tests.support import Pair, make_pair

RIGHT = " ~ age + income + region"
PARTIES = ["right", "centre", "left"]  # Not in the order of the alphabet.
PANEL_ONLY = ["y", "smokes", "party", "daily", "mood", "visits", "home", "base"]


def with_questions(people, seed):
    rng = np.random.default_rng(seed)
    size, lean = len(people), (people.age - 45) / 15 - 0.4 * people.income
    return people.assign(
        party=pd.Categorical.from_codes(np.digitize(rng.logistic(-lean), [-0.7, 0.6]), PARTIES),
        daily=np.where(people.smokes == 1, rng.gamma(4, 3 + people.age / 30), np.nan),
        mood=np.where(rng.random(size) < expit(0.6 * people.y - 1.5), "glad", "sad"),
        visits=rng.poisson(np.exp(0.3 + 0.3 * lean)),
        home=np.arange(size) // 2,
        base=rng.uniform(0.5, 2, size),
    )


@cache
def questionnaire(*, with_outcome=False):
    pair = make_pair(with_outcome=True)
    survey = with_questions(pair.survey, 2)
    if not with_outcome:
        survey = survey.drop(columns=PANEL_ONLY)
    return Pair(with_questions(pair.panel, 1), survey, with_questions(pair.population, 3))


def run(function, formula, pair, design=None, *arguments, **options):
    options = {"learner": "glm", "seed": 1} | options
    return function(formula, pair.panel, design or pair.design(), *arguments, **options)


def rows(fit, estimator="dr2", **where):
    found = fit.tidy(details=True).query("estimator == @estimator")
    for column, value in where.items():
        found = found[found[column] == value]
    return found


def folds_of(fit):
    table = fit.predictions().drop_duplicates(["sample", "row"])
    return [table.fold[table["sample"] == name].to_numpy() for name in ("reference", "nonprob")]


def census(people):
    """A pair in which both samples are the whole population."""
    return Pair(people, people.assign(wt=1.0), people), sd.Design(people.assign(wt=1.0), "wt")
