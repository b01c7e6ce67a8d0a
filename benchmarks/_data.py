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
NATSAL_FACTORS = (
    "region sexid ethnic marital educ employ tenure religion health illness smoking alcohol "
    "attitude partners"
)


@dataclass(frozen=True)
class Pair:
    """Both samples, with the outcome `y` and the weights `weight`, and how to analyse them."""

    formula: str
    panel: pd.DataFrame
    survey: pd.DataFrame
    design: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)

    def estimate(self, learner: object, **options: Any) -> sd.Result:
        design = sd.Design(self.survey, weights="weight", **self.design)
        options = {"seed": SEED, "progress": False} | self.options | options
        return sd.estimate(self.formula, self.panel, design, learner=learner, **options)

    def checksum(self) -> str:
        return "-".join(str(pd.util.hash_pandas_object(f).sum()) for f in (self.panel, self.survey))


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


MAKERS: dict[str, Callable[[], Pair]] = {
    "scenario13": scenario_13,
    "natsal": natsal,
    "100k": partial(large, 100_000),
    "1m": partial(large, 1_000_000),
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
