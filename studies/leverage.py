"""The coverage where the models use up much of the panel: many margins, and nested sites.

The population is NHANES's adults with 25 categorical covariates. Who joins is synthetic: the log
of a person's chance is a sum of main effects, so raking is right and only its variance is on trial.
The recruiting sites and their effects are synthetic too, and lie within regions of equal size.
Each sample is fitted twice, by default and with variance="textbook".
"""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import pysurvdml as sd
from pysurvdml._base.arrays import Floats
from pysurvdml._crossfit.work import sharing_fits
from studies.populations import nhanes_adults, standardised
from studies.runner import Case, command, fit_options, judged

FACTORS = [
    "Gender", "Race1", "Education", "MaritalStatus", "HomeOwn", "Work", "HealthGen", "Diabetes",
    "Smoke100", "PhysActive", "SleepTrouble", "Alcohol12PlusYr", "Depressed", "LittleInterest",
    "SurveyYr",
]  # fmt: skip
BANDED = [
    "Age", "Poverty", "HomeRooms", "Height", "BMI", "Pulse", "SleepHrsNight", "BPDiaAve",
    "DirectChol", "UrineVol1",
]  # fmt: skip
OUTCOMES = ["BPSysAve", "Weight", "DaysMentHlthBad", "high_cholesterol", "unwell"]
_SITE_SD = 0.5  # In standard deviations of the outcome.


@cache
def adults() -> pd.DataFrame:
    columns = [*FACTORS, *BANDED, *OUTCOMES[:3], "TotChol", "DaysPhysHlthBad"]
    units = nhanes_adults()[columns].dropna().reset_index(drop=True)
    bands = {
        name: pd.qcut(units[name], 4, labels=False, duplicates="drop").map("band {}".format)
        for name in BANDED
    }
    return units.assign(
        **bands,
        high_cholesterol=1.0 * (units["TotChol"] > 6),
        unwell=1.0 * (units["DaysPhysHlthBad"] > 0),
    )


@cache
def _raking_problem(count: int, steepness: float) -> tuple[list[str], Floats, sd.Design]:
    """Some covariates, chances whose logarithm has this standard deviation, and the margins."""
    units, fixed = adults(), np.random.default_rng(count)
    names = fixed.permutation(FACTORS + BANDED)[:count].tolist()
    indicators = pd.get_dummies(units[names], dtype=float)
    chance = np.exp(steepness * standardised(indicators @ fixed.normal(size=indicators.shape[1])))
    shares = {name: units[name].value_counts(normalize=True).to_dict() for name in names}
    return names, np.asarray(chance / chance.sum()), sd.Design.from_margins(shares)


def _both_ways(
    panel: pd.DataFrame, design: sd.Design, names: list[str], truths: dict[str, float], **more: Any
) -> pd.DataFrame:
    formula = f"{' + '.join(truths)} ~ {' + '.join(names)}"
    rows = []
    for variance in ("auto", "textbook"):
        fit = sd.estimate(formula, panel, design, variance=variance, **more)
        df = fit.tidy().query("estimator == 'dr2'")["df"]
        size = fit.table().xs("effective_base", axis=1, level="statistic").iloc[0, 0]
        rows.append(judged(fit.tidy(), truths).assign(variance=variance, df=df, effective=size))
    return pd.concat(rows)


def margins(
    count: int, rows: int, steepness: float, rng: np.random.Generator, learner: str
) -> pd.DataFrame:
    """Margins allow one method only, whatever the learner."""
    names, chance, design = _raking_problem(count, steepness)
    panel = adults().iloc[rng.choice(len(chance), rows, p=chance)]
    return _both_ways(panel, design, names, adults()[OUTCOMES].mean().to_dict())


def sites(regions: int, in_each: int, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Each site recruits 15 to 45 people, women more often, and shifts all their answers."""
    units, outcomes = adults(), OUTCOMES[:2]
    site = np.repeat(np.arange(regions * in_each), rng.integers(15, 46, regions * in_each))
    chance = np.where(units["Gender"] == "female", 1.5, 1.0)
    panel = units.iloc[rng.choice(len(units), len(site), p=chance / chance.sum())]
    panel = panel.assign(site=site, region=[f"region {k % regions}" for k in site])
    of_region = np.linspace(-0.5, 0.5, regions)[site % regions]
    for name in outcomes:
        panel[name] += units[name].std() * (of_region + rng.normal(0, _SITE_SD, len(site))[site])
    counts = units.groupby("Gender").size().rename("n").reset_index()
    cells = counts.merge(panel[["region"]].drop_duplicates(), how="cross")
    design = sd.Design.from_cells(cells.assign(n=1000 * cells["n"]), count="n")
    truths, options = units[outcomes].mean().to_dict(), fit_options(rng, learner)
    with sharing_fits():
        return _both_ways(
            panel, design, ["Gender", "region"], truths, data_groups="site", **options
        )


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Means over the outcomes, with the least and the greatest coverage."""
    groups = runs.groupby(["case", "variance", "quantity"], sort=False)
    each = groups[["covered", "effective", "df"]].mean()
    each["ratio"] = groups["std_error"].mean() / groups["estimate"].std()
    over = each.groupby(["case", "variance"], sort=False)
    columns = {
        "effective rows": over["effective"].mean().round(),
        "coverage, %": (100 * over["covered"].mean()).round(1),
        "least": (100 * over["covered"].min()).round(1),
        "greatest": (100 * over["covered"].max()).round(1),
        "SE/SD": over["ratio"].mean().round(2),
        "df": over["df"].mean().round(),
    }
    return pd.DataFrame(columns).reset_index()


CASES: dict[str, Case] = {
    "25_margins": partial(margins, 25, 3000, 1.7),
    "25_margins_small": partial(margins, 25, 800, 0.9),
    "10_margins": partial(margins, 10, 800, 0.85),
    "3_margins": partial(margins, 3, 2000, 0.4),
    "2_sites_in_12": partial(sites, 12, 2),
    "4_sites_in_6": partial(sites, 6, 4),
}
main = command("leverage", __doc__, CASES, [summary], adults, "glm")

if __name__ == "__main__":
    main()
