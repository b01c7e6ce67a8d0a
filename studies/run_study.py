"""Run or resume one of the docs' studies that `pysurvdml simulate` has no flags for.

python studies/run_study.py strata --n-jobs -1
"""

import io
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import pysurvdml as sd
from pysurvdml.simulation import Method, Population, Scenario, paper_population, paper_scenario

Plan = tuple[list[Scenario], list[str | Method]]


def cross_fitted(name: str, **options: Any) -> Method:
    """Cross-fitted parametric models: cheap, yet subject to every rule for folds."""
    return Method(name, estimators=["dr2", "tmle2"], **{"learner": "glm", "folds": 5, **options})


def variant(base: str, name: str, **changes: Any) -> Scenario:
    """A paper's scenario with some changes, and with random systematic sampling."""
    return replace(paper_scenario(base), name=name, sampling="systematic", **changes)


def stratified(count: int) -> Population:
    """The paper's population, in strata of clusters of like size."""
    population = paper_population()
    units = population.units
    size_rank = units.groupby("cluster")["household"].nunique().rank(method="first")
    stratum = pd.qcut(size_rank, count, labels=False)
    return replace(
        population, units=units.assign(stratum=units["cluster"].map(stratum)), strata="stratum"
    )


def native_hal(name: str, **settings: Any) -> list[str | Method]:
    """The paper's HAL estimators through the native engine, which can afford many replicates."""
    learner = sd.learners.HAL(max_degree=2, num_knots=(25, 10), **settings)
    return [Method(f"{name}{folds}", learner=learner, folds=folds) for folds in (5, 1)]


def hal() -> Plan:
    """The native HAL, with its own scaling and tuning."""
    return [paper_scenario(name) for name in ("22", "10", "24b")], native_hal("HAL")


def twin() -> Plan:
    """The native HAL, scaled and tuned as hal9001 is."""
    return [paper_scenario(22)], native_hal("twin", rescale=False, inner_folds=10)


def strata() -> Plan:
    """Few clusters, where the folds need their fallbacks and t differs from the normal."""
    return [
        variant("3", "25 strata of 2", population=stratified(25), clusters=2),
        variant("3", "5 strata of 2", population=stratified(5), clusters=2, households=50),
        variant("3", "20 clusters", clusters=20),
    ], ["Hajek", "DR2", cross_fitted("glm5")]


def lonely() -> Plan:
    """Two clusters a stratum, but only one in every third."""
    counts = {stratum: 2 if stratum % 3 else 1 for stratum in range(30)}
    scenario = variant("3", "20 strata of 2, 10 of 1", population=stratified(30), clusters=counts)
    return [scenario], [cross_fitted("glm5", lonely_psu="adjust")]


def withheld() -> Plan:
    """The same samples, analysed without one of the facts that the paper takes as known."""
    facts = ["panel_cluster", "frame", "cluster_prob", "survey_cluster", "weight_scale"]
    methods = [cross_fitted(f"no_{fact}", withhold=[fact]) for fact in facts]
    return [paper_scenario(6), paper_scenario(7)], [cross_fitted("glm5"), *methods]


def compensation() -> Plan:
    """With the outcome model wrong, the estimate leans on the scale of the selection model."""
    wrong = paper_scenario(13).outcome
    return [variant("7", "m right"), variant("7", "m wrong", outcome=wrong)], [
        cross_fitted(rule, folds=sd.CrossFit(compensation=rule)) for rule in ("realised", "paper")
    ]


def odds() -> Plan:
    """A panel of 20% of a population, made of every thirtieth of the paper's households."""
    whole = paper_population()
    small = replace(whole, units=whole.units[whole.units["household"] % 30 == 0])
    right = variant("2", "m right", population=small, panel_size=0.2 * len(small.units))
    wrong = replace(right, name="m wrong", outcome=paper_scenario(13).outcome)
    classifier = make_pipeline(
        PolynomialFeatures(2, include_bias=False), LogisticRegression(solver="newton-cholesky")
    )
    return [right, wrong], [
        cross_fitted(form, selection_learner=classifier, selection_form=form)
        for form in ("odds", "approximate")
    ]


def rare() -> Plan:
    """So few events in the panel that a fold often has none, and targeting must be pooled."""
    scenarios = [variant("10b", f"{share:.1%}", prevalence=share) for share in (0.02, 0.01, 0.005)]
    return scenarios, ["DR2", cross_fitted("glm5")]


def schools() -> Plan:
    """California's 6,194 schools in 2000, from R's survey package, with their real test scores."""
    script = 'data(api, package = "survey"); write.csv(apipop, row.names = FALSE)'
    table = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    units = pd.read_csv(io.BytesIO(table)).rename(columns=lambda name: name.replace(".", "_"))
    population = Population(
        units, ["stype", "meals", "ell", "col_grad", "grad_sch"], cluster="dnum"
    )
    by_size = Scenario(
        "40 districts by size",
        population,
        outcome="api00",
        selection=volunteers,
        panel_size=600,
        clusters=40,
        households=10,
    )
    simple = replace(by_size, name="100 districts at random", clusters=100, sampling="simple")
    corrected = Method("small_sample", estimators=["dr2"], interval="small_sample")
    return [by_size, simple], ["Naive", "Hajek", "DR2.auto", corrected]


def volunteers(x: pd.DataFrame) -> pd.Series:
    """The richest and poorest schools volunteer most, as do high schools of graduates' children."""
    return (
        1.2 * ((x["meals"] - 60) / 50) ** 2
        + 0.8 * (x["grad_sch"] > 15)
        + 0.8 * (x["stype"] == "H") * np.tanh((x["col_grad"] - 20) / 10)
        - 0.6 * (x["ell"] > 40)
    )


STUDIES = {
    plan.__name__: plan
    for plan in (hal, twin, strata, lonely, withheld, compensation, odds, rare, schools)
}


@click.command(help=__doc__)
@click.argument("name", type=click.Choice(list(STUDIES)))
@click.option("--replicates", default=400, show_default=True)
@click.option("--n-jobs", default=1, show_default=True)
@click.option("--runs", type=Path, default="runs", show_default=True, help="Where to save.")
def main(name: str, replicates: int, n_jobs: int, runs: Path) -> None:
    scenarios, estimators = STUDIES[name]()
    study = sd.simulation.run(
        scenarios, estimators, replicates=replicates, directory=runs / name, n_jobs=n_jobs
    )
    click.echo(study)


if __name__ == "__main__":
    main()
