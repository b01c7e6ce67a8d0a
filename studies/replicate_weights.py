"""The coverage of intervals from replicate weights, for analyses that were not in the fit.

The population is NHANES's adults. Who joins is synthetic, and depends on the covariates alone. So
are the recruiting sites, with which the logistic selection model is only approximately right. Each
sample gets 100 replicate weights, and t intervals with the degrees of freedom of its design.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, stdtrit

import pysurvdml as sd
from pysurvdml._base.arrays import Floats
from studies.populations import Population, joining, nhanes_adults, standardised
from studies.runner import Case, command, coverage, fit_options

COVARIATES = ["age_band", "Gender", "Race1", "degree"]
REPLICATE_WEIGHTS = 100
_PANEL, _SURVEYED, _SITE_SIZE, _SITES_JOINING = 900, 600, 25, 0.12


@cache
def adults() -> pd.DataFrame:
    columns = ["Age", "Gender", "Race1", "Education", "BPSysAve", "BMI", "Height", "HealthGen"]
    columns += ["Smoke100", "PhysActive", "SDMVSTRA", "SDMVPSU"]
    units = nhanes_adults()[columns].dropna().reset_index(drop=True)
    units = units.assign(
        age_band=pd.cut(units["Age"], [0, 34, 49, 64, 99]).astype(str),
        degree=np.where(units["Education"] == "College Grad", "degree", "none"),
        psu=10 * units["SDMVSTRA"] + units["SDMVPSU"],
        smoked=1.0 * (units["Smoke100"] == "Yes"),
        active=1.0 * (units["PhysActive"] == "Yes"),
        male=1.0 * (units["Gender"] == "male"),
        decades=units["Age"] / 10,
    )
    logit = -0.4 * np.digitize(units["Age"], [35, 50, 65]) + 0.8 * (units["degree"] == "degree")
    logit -= 0.4 * units["male"] + 0.5 * (units["Race1"] == "Black")
    # A site's people are alike in their BMI and their blood pressure.
    noise = np.random.default_rng(0).normal(0, 3, len(units))
    likeness = standardised(units["BMI"]) + standardised(units["BPSysAve"]) + noise
    units["site"] = np.argsort(np.argsort(likeness)) // _SITE_SIZE
    return joining(units.assign(within_site=expit(1 + logit)), logit, _PANEL)


def least_squares(x: Floats, y: Floats, weights: Floats) -> Floats:
    """`svyglm`'s coefficients, for each column of `weights`."""
    grams = np.einsum("ir,ij->rj", weights, np.einsum("ij,ik->ijk", x, x).reshape(len(x), -1))
    totals = weights.T @ (x * y[:, None])
    return np.linalg.solve(grams.reshape(-1, x.shape[1], x.shape[1]), totals[..., None])[..., 0]


def statistics(frame: pd.DataFrame, weights: Floats) -> dict[str, Floats]:
    """Each one under each column of `weights`. None is an estimate of any fit."""

    def mean(name: str, among: Any = 1.0) -> Floats:
        inside = np.ones(len(frame)) * np.asarray(among)
        return (frame[name].to_numpy() * inside) @ weights / (inside @ weights)

    regressors = ["decades", "male", "BMI"]
    x = np.column_stack([np.ones(len(frame)), frame[regressors]])
    slopes = least_squares(x, frame["BPSysAve"].to_numpy(), weights).T[1:]
    return {
        "mean: blood pressure": mean("BPSysAve"),
        "mean: height": mean("Height"),
        "mean: ever smoked": mean("smoked"),
        "mean: age of the active": mean("Age", frame["active"]),
        **{f"svyglm: {name}": slope for name, slope in zip(regressors, slopes, strict=True)},
    }


@cache
def truths() -> dict[str, float]:
    found = statistics(adults(), np.ones((len(adults()), 1)))
    return {name: float(values[0]) for name, values in found.items()}


def _judged(fit: sd.Result) -> pd.DataFrame:
    frame = fit.augment(replicates=REPLICATE_WEIGHTS)
    settings = frame.attrs["replicates"]
    weights = frame[[settings["weight"], *settings["columns"]]].to_numpy()
    rows = []
    for quantity, (estimate, *others) in statistics(frame, weights).items():
        std_error = np.sqrt(settings["scale"] * np.sum((np.array(others) - estimate) ** 2))
        df = settings["df"] - (3 if quantity.startswith("svyglm") else 0)  # Less the slopes.
        truth = truths()[quantity]
        covered = abs(estimate - truth) <= stdtrit(df, 0.975) * std_error
        rows.append((quantity, truth, estimate, std_error, covered))
    return pd.DataFrame(rows, columns=["quantity", "truth", "estimate", "std_error", "covered"])


@cache
def _census(kind: str) -> sd.Design:
    if kind == "cells":
        return sd.Design.from_cells(adults()[COVARIATES].value_counts().reset_index(), "count")
    return sd.Design.from_margins({x: adults()[x].value_counts().to_dict() for x in COVARIATES})


def sample(
    reference: str, rng: np.random.Generator, learner: str, outcomes: str = "BMI", **options: Any
) -> pd.DataFrame:
    """One pair of samples. The reference is "simple", "clustered", "cells" or "margins"."""
    units, cluster = adults(), "psu" if reference == "clustered" else None
    panel, design = Population(units, COVARIATES, _SURVEYED, cluster).draw(rng)
    if reference in ("cells", "margins"):
        design = _census(reference)
    if "data_groups" in options:
        has_joined = rng.random(units["site"].max() + 1) < _SITES_JOINING
        panel = units[has_joined[units["site"]] & (rng.random(len(units)) < units["within_site"])]
    options |= fit_options(rng, "glm" if reference == "margins" else learner)
    formula = f"{outcomes} ~ {' + '.join(COVARIATES)}"
    return _judged(sd.estimate(formula, panel, design, **options))


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Means over the quantities of each kind, with the least and the greatest coverage."""
    each = coverage(runs)
    over = each.groupby(["case", each["quantity"].str.split(":").str[0]], sort=False)
    columns = {
        "coverage, %": over["coverage, %"].mean().round(1),
        "least": over["coverage, %"].min().round(1),
        "greatest": over["coverage, %"].max().round(1),
        "SE/SD": over["SE/SD"].mean().round(2),
    }
    return pd.DataFrame(columns).reset_index()


CASES: dict[str, Case] = {
    "clustered_survey": partial(sample, "clustered"),
    "14_estimates_matched": partial(
        sample, "simple", outcomes="BMI + HealthGen + active", by="Gender", folds=5
    ),
    "margins": partial(sample, "margins"),
    "cells_and_sites": partial(sample, "cells", data_groups="site"),
}
main = command("replicate_weights", __doc__, CASES, [coverage, summary], adults, "glm")

if __name__ == "__main__":
    main()
