"""`small_areas` beside multilevel regression and post-stratification (MRP), on the same samples.

The populations are real, and come with R's packages. Who joins the panel is synthetic: by the
covariates' main effects, or by an interaction that also bears on the outcome. The census is the
population's own table of cells. MRP is `lme4::glmer` or `lmer`, with a fixed effect for each
covariate and area predictor, and a random intercept for the area.
"""

import io
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import pysurvdml as sd
from studies.populations import from_r
from studies.runner import Case, command, fit_options

# One R process serves every replicate. Each request is the formula, and two tables as text.
_MRP = """
suppressMessages(library(lme4))
input <- file("stdin", "r")
table <- function() read.csv(text = readLines(input, as.integer(readLines(input, 1))))
while (length(formula <- readLines(input, 1))) {
  panel <- table()
  cells <- table()
  fit <- suppressMessages(suppressWarnings(
    if (all(panel$y %in% 0:1)) glmer(formula, panel, binomial, nAGQ = 0) else lmer(formula, panel)
  ))
  predicted <- predict(fit, cells, type = "response", allow.new.levels = TRUE)
  cat(rowsum(predicted * cells$people, cells$area) / rowsum(cells$people, cells$area), "\\n")
  flush(stdout())
}
"""


@dataclass(frozen=True)
class Population:
    """People with an `area` and an outcome `y`, and the log odds of joining under each rule."""

    people: pd.DataFrame
    covariates: list[str]
    area_data: pd.DataFrame | None
    joining: dict[str, pd.Series]
    panel_size: int


def _thirds(values: pd.Series) -> pd.Series:
    return pd.qcut(values, 3, ["low", "middle", "high"]).astype(str)


def schools(outcome: str) -> Population:
    """California's 6,194 schools in 57 counties. The predictor is last year's mean score."""
    api = from_r("survey", "apipop", "api")
    y = api["api00"] if outcome == "score" else (api["awards"] == "Yes").astype(int)
    people = pd.DataFrame({"area": api["cnum"], "y": y, "kind": api["stype"]})
    people = people.assign(meals=_thirds(api["meals"]), english=_thirds(api["ell"]))
    last_year = api.groupby("cnum")["api99"].mean().rename_axis("area").reset_index()
    poor, primary = people["meals"] == "high", people["kind"] == "E"
    joining = {
        "main": 0.8 * (people["meals"] == "low") - 0.6 * poor + 0.5 * primary,
        "interaction": 1.8 * (poor ^ primary) + 0.8 * (people["english"] == "low"),
    }
    return Population(people, ["kind", "meals", "english"], last_year, joining, 600)


def pupils() -> Population:
    """7,185 pupils' mathematics scores in 160 schools. The predictor is the school's mean SES."""
    maths = from_r("nlme", "MathAchieve")
    people = pd.DataFrame({"area": maths["School"], "y": maths["MathAch"], "sex": maths["Sex"]})
    people = people.assign(minority=maths["Minority"], status=_thirds(maths["SES"]))
    area_data = maths.groupby("School")["MEANSES"].first().rename_axis("area").reset_index()
    rich, minority = people["status"] == "high", people["minority"] == "Yes"
    joining = {
        "main": 0.9 * rich - 0.6 * minority + 0.3 * (people["sex"] == "Female"),
        "interaction": 1.8 * (rich ^ minority),
    }
    return Population(people, ["sex", "minority", "status"], area_data, joining, 1000)


def stops() -> Population:
    """Whether Minneapolis police searched the person, at 43,000 stops in 87 neighbourhoods.

    The predictors are the precinct, and the neighbourhood's share of stops that were for traffic.
    """
    found = from_r("carData", "MplsStops").dropna(subset=["personSearch", "race", "gender"])
    race = found["race"].where(found["race"].isin(["Black", "White", "Unknown"]), "Other")
    people = pd.DataFrame(
        {
            "area": pd.factorize(found["neighborhood"], sort=True)[0],
            "y": (found["personSearch"] == "YES").astype(int),
            "race": race,
            "sex": found["gender"].where(found["gender"] == "Male", "Other"),
            "reason": found["problem"],
        }
    )
    traffic, black = people["reason"] == "traffic", race == "Black"
    area_data = pd.DataFrame(
        {
            "precinct": found.groupby(people["area"])["policePrecinct"].first().map("P{}".format),
            "traffic": traffic.groupby(people["area"]).mean(),
        }
    ).reset_index()
    joining = {
        "main": 0.8 * black + 0.5 * (people["sex"] == "Male") - 0.5 * traffic,
        "interaction": 1.8 * (traffic ^ (race == "White")),
    }
    return Population(people, ["race", "sex", "reason"], area_data, joining, 3000)


def workers() -> Population:
    """61,395 Americans' hourly earnings. The 176 "areas" are regions crossed with years of age.

    Experience pays more with education, so main effects and an area's intercept are a wrong model.
    There is no predictor but the region and a quadratic in age.
    """
    cps = from_r("AER", "CPSSW8")
    schooling = pd.cut(cps["education"], [0, 11, 12, 15, 16, 20], labels=list("abcde")).astype(str)
    area = cps.groupby(["region", "age"]).ngroup()
    people = pd.DataFrame(
        {"area": area, "y": cps["earnings"], "sex": cps["gender"], "schooling": schooling}
    )
    area_data = cps.groupby(area.rename("area"))[["region", "age"]].first().reset_index()
    area_data["age"] = (area_data["age"] - 42) / 10
    area_data["age_squared"] = area_data["age"] ** 2
    graduate, male = cps["education"] >= 16, cps["gender"] == "male"
    joining = {"main": 1.5 * graduate + 0.3 * male, "interaction": 2.0 * (graduate & male)}
    return Population(people, ["sex", "schooling"], area_data, joining, 3000)


MAKERS: dict[str, Callable[[], Population]] = {
    "scores": partial(schools, "score"),
    "awards": partial(schools, "award"),
    "pupils": pupils,
    "stops": stops,
    "workers": workers,
}


@cache
def population_of(name: str) -> Population:
    return MAKERS[name]()


@cache
def _r() -> subprocess.Popen[str]:
    pipe = subprocess.PIPE
    return subprocess.Popen(["Rscript", "-e", _MRP], stdin=pipe, stdout=pipe, text=True)


def mrp(population: Population, panel: pd.DataFrame, cells: pd.DataFrame) -> np.ndarray:
    """The estimates, in the order of the areas' numbers."""
    terms, process = [*population.covariates, "(1 | area)"], _r()
    if (area_data := population.area_data) is not None:
        panel, cells = panel.merge(area_data), cells.merge(area_data)
        terms += list(area_data.columns.drop("area"))
    assert process.stdin and process.stdout
    process.stdin.write(f"y ~ {' + '.join(terms)}\n")
    for table in (panel, cells):
        process.stdin.write(f"{len(table) + 1}\n{table.to_csv(index=False)}")
    process.stdin.flush()
    return np.loadtxt(io.StringIO(process.stdout.readline()))


def draw(name: str, rule: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A panel, and the census."""
    population = population_of(name)
    people, odds = population.people, population.joining[rule].to_numpy(dtype=float)
    shift = brentq(lambda shift: expit(shift + odds).sum() - population.panel_size, -20, 5)
    cells = people.value_counts(["area", *population.covariates]).rename("people").reset_index()
    return people[rng.random(len(people)) < expit(shift + odds)], cells


def replicate(name: str, rule: str, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Each area's errors."""
    population, (panel, cells) = population_of(name), draw(name, rule, rng)
    fit = sd.small_areas(
        "y ~ " + " + ".join(population.covariates),
        panel,
        sd.Design.from_cells(cells, "people"),
        area="area",
        area_data=population.area_data,
        **fit_options(rng, learner),
    )
    table = fit.table().set_index("area").sort_index()
    truth = population.people.groupby("area")["y"].agg(["mean", "size"])
    rows = fit.tidy()
    direct = rows[rows["estimator"] == "dr2"].set_index(fit.table()["area"])
    return pd.DataFrame(
        {
            "is_small": truth["size"].rank(method="first") <= len(truth) / 3,
            "error": table["y"] - truth["mean"],
            "mrp_error": mrp(population, panel, cells) - truth["mean"],
            "direct_error": direct["estimate"] - truth["mean"],
            "covered": truth["mean"].between(table["y_low"] - 1e-9, table["y_high"] + 1e-9),
        }
    )


def figures(runs: pd.DataFrame) -> dict[str, float]:
    """The ratio's standard error comes from the replicates' paired mean squared errors."""
    squares = (runs[["error", "mrp_error", "direct_error"]] ** 2).groupby(runs["replicate"]).mean()
    rmse, relative = np.sqrt(squares.mean()), squares / squares.mean()
    ratio = rmse["error"] / rmse["mrp_error"]
    return {
        "RMSE": float(f"{rmse['error']:.3g}"),
        "MRP": float(f"{rmse['mrp_error']:.3g}"),
        "direct": float(f"{rmse['direct_error']:.3g}"),
        "ratio to MRP": round(ratio, 3),
        "its SE": round(ratio * (relative["error"] - relative["mrp_error"]).sem() / 2, 3),
        "coverage, %": round(100 * runs["covered"].mean(), 1),
        "in the smallest third": round(100 * runs.loc[runs["is_small"], "covered"].mean(), 1),
    }


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    groups = runs.reset_index(drop=True).groupby("case", sort=False)
    return pd.DataFrame({"case": name, **figures(rows)} for name, rows in groups)


CASES: dict[str, Case] = {
    f"{name}-{rule}": partial(replicate, name, rule)
    for name in MAKERS
    for rule in ("main", "interaction")
}
main = command("small_areas", __doc__, CASES, [summary], partial(population_of, "pupils"), "auto")

if __name__ == "__main__":
    main()
