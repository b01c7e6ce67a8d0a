"""Fits that stretch the plots and the report."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from tests.support import make_pair


@pytest.fixture(scope="session")
def pair():
    return make_pair(with_outcome=True)


@pytest.fixture(scope="session")
def odd():
    """A user's text that is markup in HTML and broken mathematics in matplotlib."""
    return r"<script>$\frac{$ & {{ 7*7 }}"


@pytest.fixture(scope="session")
def awkward(pair, odd):
    """Odd names, repeats, an empty level, and a level with one nonprobability respondent."""

    def zones(frame, first):
        zone = np.where(frame.sex == "F", odd, "long " * 40).astype(object)
        zone[: len(first)] = first
        return frame.assign(zone=zone, **{odd: frame.y, odd + "x": frame.region + odd})

    changed = pair.change(
        panel=lambda frame: zones(frame.assign(y=[98765.4321, *frame.y[1:]]), ["alone", "empty"]),
        survey=lambda frame: zones(frame, ["alone"] * 30),
    )
    with warnings.catch_warnings(action="ignore", category=sd.SurvDMLWarning):
        return changed.fit(
            f"`{odd}` + smokes ~ age + `{odd}x`",
            by="zone",
            folds=sd.CrossFit(2, repeats=2),
            population_size=19_200,
        )


@pytest.fixture(scope="session")
def benchmarked(pair):
    with warnings.catch_warnings(action="ignore", category=sd.SurvDMLWarning):
        return pair.fit("y ~ sex", benchmarks=["age", "income", "region"])


@pytest.fixture(scope="session")
def answers(pair):
    """`few` has 3 answers in the west, 20 in the south, and 2 in the survey's north."""

    def questions(frame, most):
        grade = pd.cut(frame.y, [-np.inf, 2, 3, np.inf], labels=["low", "mid", "high"])
        asked = frame.groupby("region").cumcount() < frame.region.map(most)
        return frame.assign(
            grade=grade,
            few=(frame.y + 7000).where(asked),
            region=pd.Categorical(frame.region, ["west", "north", "south"]),
            **{f"over{age}": frame.age > age for age in (30, 40, 50, 60)},
        )

    return pair.change(
        panel=lambda frame: questions(frame, {"west": 3, "south": 20, "north": 1e6}),
        survey=lambda frame: questions(frame, {"west": 1e6, "south": 1e6, "north": 2}),
    )


@pytest.fixture(scope="session")
def questionnaire(answers):
    with warnings.catch_warnings(action="ignore", category=sd.SurvDMLWarning):
        return answers.fit(
            "grade + few + y + smokes + over30 + over40 + over50 + over60 ~ income",
            by="region",
            missing_outcomes="exclude",
            benchmarks=["age", "sex", "income"],
        )
