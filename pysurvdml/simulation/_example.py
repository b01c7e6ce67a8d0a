"""A small synthetic pair of samples to try the package on."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from pysurvdml._base.checks import require_count
from pysurvdml.simulation._population import Population
from pysurvdml.simulation._scenario import CLUSTER_PROB, WEIGHT, Sample, Scenario

_REGIONS = np.array(["centre", "east", "north", "south", "west"])
_EDUCATION = np.array(["basic", "secondary", "degree"])


def example(seed: int = 1) -> Sample:
    """A synthetic web panel and reference survey, with the true share of smokers. Needs no R.

    The panel has about 3,000 rows of `age`, `sex`, `education`, `region` and `smokes`, and too many
    young graduates. The survey has 1,500 rows of the same covariates, with `weight` and `area`: it
    draws 20 areas in each region, and does not ask about smoking.

    Parameters
    ----------
    seed : int
        Fixes the samples. The population, and so the truth, is the same for every seed.

    Returns
    -------
    Sample
        With `panel`, `survey`, `design`, `formula` and `truth`.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example(seed=1)
    >>> pair.formula
    'smokes ~ age + sex + education + region'
    >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
    """
    require_count("seed", seed, 0)
    sample = example_scenario().draw(seed)
    panel = sample.panel.drop(columns="area").astype({"smokes": int})
    return replace(
        sample,
        panel=panel.reset_index(drop=True),
        survey=sample.survey.drop(columns=["smokes", CLUSTER_PROB]).reset_index(drop=True),
        _design_options={"weights": WEIGHT, "strata": "region", "cluster": "area"},
    )


def example_scenario() -> Scenario:
    """The scenario behind `example`: 200,000 adults in 1,000 areas."""
    rng = np.random.default_rng(0)
    size, areas = 200_000, 1000
    area = rng.choice(areas, size, p=rng.dirichlet(np.full(areas, 20)))
    affluence = rng.normal(0, 0.4, areas)[area]
    age = np.round(18 + 67 * rng.beta(1.3, 1.7, size)).astype(int)
    schooling = affluence - (age - 45) / 40 + rng.normal(size=size)
    education = _EDUCATION[np.digitize(schooling, [-0.6, 0.6])]
    sex = rng.choice(["female", "male"], size)
    risk = (
        -0.8 + 0.3 * (sex == "male") - ((age - 42) / 25) ** 2
        + 0.7 * (education == "basic") - 1.0 * (education == "degree")
    )  # fmt: skip
    units = pd.DataFrame(
        {
            "age": age,
            "sex": sex,
            "education": education,
            "region": _REGIONS[area % len(_REGIONS)],
            "area": area + 1,
            "smokes": rng.random(size) < expit(risk),
        }
    )
    covariates = ("age", "sex", "education", "region")
    return Scenario(
        "example",
        Population(units, covariates, cluster="area", strata="region"),
        outcome="smokes",
        selection=_joins,
        panel_size=3000,
        clusters=20,
        households=15,
    )


def _joins(x: pd.DataFrame) -> pd.Series:
    graduate, basic = x.education == "degree", x.education == "basic"
    return 0.9 * graduate - 0.7 * basic + 0.3 * (x.sex == "female") - 0.015 * x.age
