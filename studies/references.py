"""The coverage with cells, margins and a calibrated survey, and with weighted or grouped panels.

The population is AER's CPSSW8: the hourly earnings of 61,395 people in 2004. About 1,200 join the
panel by a synthetic rule. Households and sites are synthetic too, made of people who earn alike.
Cases that end in "ignored" leave out `data_weights=` or `data_groups=`, to show what that costs.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import pysurvdml as sd
from studies.populations import Population, from_r, joining, standardised
from studies.runner import Case, command, coverage, fit_options, judged

COVARIATES = ["gender", "age", "region", "education"]
PANEL, SITES = 1200, 100


@cache
def workers() -> pd.DataFrame:
    """`p` has main effects alone on the logit scale, and `p_cell` is constant in six cells."""
    units = from_r("AER", "CPSSW8")
    schooling = pd.cut(units["education"], [0, 12, 15, 20], labels=["school", "college", "degree"])
    noise = np.random.default_rng(2004).normal(size=len(units))
    units = units.assign(
        schooling=schooling.astype(str),
        over_20=(units["earnings"] > 20).astype(float),
        likeness=standardised(np.log(units["earnings"])) + 0.5 * noise,
    )
    in_order = units.sort_values("likeness").groupby(COVARIATES)
    units["household"] = 10_000 * in_order.ngroup() + in_order.cumcount() // 3
    units["site"] = pd.qcut(units["likeness"] + 4 * noise[::-1], SITES, labels=False)
    women, steps = units["gender"] == "female", schooling.cat.codes
    by_cell = joining(units, 0.6 * steps + 0.5 * women - 0.3 * steps * women, PANEL)["p"]
    logit = 0.2 * units["education"] - 0.025 * units["age"] + 0.4 * women
    return joining(units, logit - 0.3 * (units["region"] == "South"), PANEL).assign(p_cell=by_cell)


@cache
def census(*columns: str) -> sd.Design:
    return sd.Design.from_cells(workers().groupby(list(columns)).size(), count="n")


@cache
def published() -> dict[str, Any]:
    counts = {name: workers()[name].value_counts().to_dict() for name in ("gender", "region")}
    return counts | workers()[["age", "education"]].mean().to_dict()


def _panel(rng: np.random.Generator, chance: pd.Series) -> pd.DataFrame:
    return workers()[rng.random(len(chance)) < chance]


def _survey(rng: np.random.Generator) -> sd.Design:
    return Population(workers(), COVARIATES, 1200).draw(rng)[1]


def _judge(
    panel: pd.DataFrame, design: sd.Design, covariates: list[str] = COVARIATES, **options: Any
) -> pd.DataFrame:
    truths = workers()[["earnings", "over_20"]].mean().to_dict()
    fit = sd.estimate(f"{' + '.join(truths)} ~ {' + '.join(covariates)}", panel, design, **options)
    return judged(fit.tidy(), truths)


def cells(columns: list[str], chance: str, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    panel = _panel(rng, workers()[chance])
    return _judge(panel, census(*columns), columns, **fit_options(rng, learner))


def margins(rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Margins allow one method only, whatever the learner."""
    design = sd.Design.from_margins(published())
    return _judge(_panel(rng, workers()["p"]), design, **fit_options(rng, "auto"))


def calibrated(rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """The survey is small, so that its share of the error matters."""
    panel, design = Population(workers(), COVARIATES, 400).draw(rng)
    return _judge(panel, design.calibrate(published()), **fit_options(rng, learner))


def base_weights(heeded: bool, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """The recruiter invites high earners at twice the rate, which the covariates cannot show."""
    invited = 0.75 * (1 + workers()["over_20"])
    panel = _panel(rng, workers()["p"] * invited).assign(base=1 / invited)
    weights = "base" if heeded else None
    return _judge(panel, _survey(rng), data_weights=weights, **fit_options(rng, learner))


def households(heeded: bool, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Up to three people with the same covariates join together, or none of them does."""
    ids, distinct = pd.factorize(workers()["household"])
    panel = workers()[rng.random(len(distinct))[ids] < workers()["p"]]
    groups = "household" if heeded else None
    return _judge(panel, _survey(rng), data_groups=groups, **fit_options(rng, learner))


def sites(heeded: bool, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Twelve of the sites recruit, each about 100 people."""
    recruiting = workers()["site"].isin(rng.choice(SITES, 12, replace=False))
    panel = _panel(rng, workers()["p"] * recruiting * SITES / 12)
    groups = "site" if heeded else None
    return _judge(panel, _survey(rng), data_groups=groups, **fit_options(rng, learner))


CASES: dict[str, Case] = {
    "six_cells": partial(cells, ["gender", "schooling"], "p_cell"),
    "many_cells": partial(cells, COVARIATES, "p"),
    "margins": margins,
    "calibrated": calibrated,
    **{
        case.__name__ + suffix: partial(case, heeded)
        for case in (base_weights, households, sites)
        for suffix, heeded in (("", True), ("_ignored", False))
    },
}
main = command("references", __doc__, CASES, [coverage], workers, "auto")

if __name__ == "__main__":
    main()
