"""The synthetic samples that both sides of a comparison read."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pysurvdml as sd
from pysurvdml._base.atomic import replacing

SEED = 2025
GROUPS = (50, 100, 200)
NATSAL_FACTORS = (
    "region sexid ethnic marital educ employ tenure religion health illness smoking alcohol "
    "attitude partners"
)


@dataclass(frozen=True)
class Pair:
    """Both samples, with the weights `weight`, and how to analyse them."""

    formula: str
    panel: pd.DataFrame
    survey: pd.DataFrame
    design: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)

    def reference(self) -> sd.Design:
        return sd.Design(self.survey, weights="weight", **self.design)

    def estimate(self, learner: object, **options: Any) -> sd.Result:
        options = {"seed": SEED, "progress": False} | self.options | options
        return sd.estimate(self.formula, self.panel, self.reference(), learner=learner, **options)

    def checksum(self) -> str:
        return "-".join(str(pd.util.hash_pandas_object(f).sum()) for f in (self.panel, self.survey))


class MarginsPair(Pair):
    """Its `survey` is a tidy table of margins."""

    def reference(self) -> sd.Design:
        return sd.Design.from_margins(self.survey)


def scenario_13() -> Pair:
    """Clusters are drawn systematically, so that the data are the same with or without R."""
    sample = replace(sd.simulation.paper_scenario("13"), sampling="systematic").draw(SEED)
    design = {k: v for k, v in sample._design_options.items() if k != "weights"}
    survey = sample.survey.drop(columns="y")
    return Pair(sample.formula, sample.panel, survey, design, {"cluster": "cluster"})


def natsal() -> Pair:
    files = sd.datasets.synthetic_natsal(seed=SEED, nonresponse=False)
    terms = " + ".join(f"factor({name})" for name in NATSAL_FACTORS.split())
    return Pair(
        f"y ~ dage + {terms}",
        files.panel.assign(y=(files.panel["sam5yrs"] > 0).astype(float)),
        files.survey.rename(columns={"total_wt": "weight"}),
        {"strata": "strata", "cluster": "psu_scrm"},
        {"subset": "rsex == 1 and dage >= 18 and dage <= 44"},
    )


def large(panel_rows: int) -> Pair:
    """A self-selected panel, and 50,000 reference rows in 1,000 clusters for 50 million people."""
    rng = np.random.default_rng(SEED)

    def covariates(rows: int, tilt: float) -> pd.DataFrame:
        return pd.DataFrame({
            "x1": rng.normal(0.3 * tilt, 1, rows),
            "x2": rng.normal(0.4 * tilt, 1, rows),
            "x3": rng.binomial(1, 0.2 + 0.1 * tilt, rows).astype(float),
            "x4": rng.binomial(1, 0.5 + 0.2 * tilt, rows).astype(float),
        })  # fmt: skip

    survey = covariates(50_000, 0).assign(
        weight=rng.uniform(500, 1500, 50_000), cluster=np.arange(50_000) // 50
    )
    panel = covariates(panel_rows, 1)
    panel["y"] = panel.to_numpy() @ [1, 1, 2, 1] + rng.normal(size=panel_rows)
    return Pair("y ~ x1 + x2 + x3 + x4", panel, survey, {"cluster": "cluster"})


def _factors(rng: np.random.Generator, rows: int, levels: list[int], tilt: float) -> pd.DataFrame:
    """Independent factors x1, x2 and so on, whose later levels are the commoner under a tilt."""
    columns = {}
    for number, count in enumerate(levels, 1):
        odds = np.exp(tilt * np.linspace(0, 1, count))
        columns[f"x{number}"] = pd.Categorical(rng.choice(count, rows, p=odds / odds.sum()))
    return pd.DataFrame(columns)


def _leaning(rng: np.random.Generator, factors: pd.DataFrame) -> pd.Series:
    """A number that depends on every factor, with as much noise again."""
    signal = factors.astype(float) @ rng.normal(size=factors.shape[1])
    return signal / signal.std() + rng.normal(size=len(factors))


def questionnaire(rows: int, answers: list[int], groups: int = 0) -> Pair:
    """Five covariates, and questions with these numbers of answers; 0 stands for a number.

    With groups, all covariates are factors and the last holds the groups. Without, it is an age.
    The reference has 10,000 rows.
    """
    rng, levels = np.random.default_rng(SEED), [2, 6, 4, 9, groups or 70]
    panel, survey = _factors(rng, rows, levels, 0.7), _factors(rng, 10_000, levels, 0)
    if not groups:
        panel, survey = (frame.astype({"x5": float}) for frame in (panel, survey))
    questions = {}
    for number, count in enumerate(answers, 1):
        leaning = _leaning(rng, panel)
        questions[f"q{number}"] = pd.qcut(leaning, count, range(count)) if count else leaning
    formula = f"{' + '.join(questions)} ~ {' + '.join(panel)}"
    survey["weight"] = rng.uniform(500, 1500, len(survey))
    return Pair(formula, panel.assign(**questions), survey, {}, {"by": "x5"} if groups else {})


def many_covariates() -> Pair:
    """Five binary outcomes on 24 factors and an age, in a panel of 3,000 with weak overlap."""
    rng, levels = np.random.default_rng(SEED), [2, 3, 4, 5, 2, 4] * 4 + [70]
    panel, survey = _factors(rng, 3_000, levels, 0.7), _factors(rng, 4_000, levels, 0)
    questions = {f"q{number}": _above_median(_leaning(rng, panel)) for number in range(1, 6)}
    formula = f"{' + '.join(questions)} ~ {' + '.join(panel)}"
    panel, survey = (frame.astype({"x25": float}) for frame in (panel, survey))
    survey["weight"] = rng.uniform(500, 1500, len(survey))
    return Pair(formula, panel.assign(**questions), survey, {})


def states() -> Pair:
    """One binary outcome in each of 51 states, from 64,000 panel rows and 10,000 of a survey."""
    rng, levels = np.random.default_rng(SEED), [2, 6, 4, 5, 51]
    panel, survey = _factors(rng, 64_000, levels, 0.7), _factors(rng, 10_000, levels, 0)
    formula = f"q ~ {' + '.join(panel)}"
    survey["weight"] = rng.uniform(500, 1500, len(survey))
    return Pair(
        formula, panel.assign(q=_above_median(_leaning(rng, panel))), survey, {}, {"by": "x5"}
    )


def _above_median(values: pd.Series) -> pd.Series:
    return (values > values.median()).astype(float)


def with_margins(rows: int, counts: list[int]) -> Pair:
    """Factors with these numbers of levels, which are equally common among 50 million people."""
    rng = np.random.default_rng(SEED)
    panel = _factors(rng, rows, counts, 0.7)
    levels = {name: column.cat.categories for name, column in panel.items()}
    margins = pd.DataFrame(
        [(name, level, 50e6 / len(all_)) for name, all_ in levels.items() for level in all_],
        columns=["variable", "level", "value"],
    )
    formula = f"y ~ {' + '.join(panel)}"
    return MarginsPair(formula, panel.assign(y=_leaning(rng, panel)), margins, {})


MAKERS: dict[str, Callable[[], Pair]] = {
    "scenario13": scenario_13,
    "natsal": natsal,
    "100k": partial(large, 100_000),
    "1m": partial(large, 1_000_000),
    "shares": partial(questionnaire, 30_000, [5, 4, 4, 4]),
    "covariates": many_covariates,
    "states": states,
    "crosstabs": partial(questionnaire, 5_000, [4] * 40, 20),
    **{f"groups{count}": partial(questionnaire, 20_000, [0] * 10, count) for count in GROUPS},
    "margins": partial(with_margins, 1_000_000, [2, 2, 3, 3, 4, 5, 6, 7, 9, 12]),
}


def save(name: str, folder: Path) -> str:
    """Write a pair for the measured process, whose memory must not count the making of it."""
    pair = MAKERS[name]()
    with replacing(folder / f"{name}.pickle") as scratch:
        scratch.write_bytes(pickle.dumps(pair))
    return pair.checksum()


def load(name: str, folder: Path) -> Pair:
    with (folder / f"{name}.pickle").open("rb") as file:
        return pickle.load(file)
