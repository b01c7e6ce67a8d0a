"""The coverage of domain, contrast, imputed and combined intervals on synthetic Natsal files.

python -m studies.natsal_coverage --replicates 200
"""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd

import pysurvdml as sd
from studies.runner import run_tasks

# The covariates on which the outcome depends. Joining a panel depends on four others too, and the
# outcome on an interaction, so neither model is exactly right.
FACTORS = ["region", "sexid", "marital", "attitude", "partners"]
FORMULA = f"I(sam5yrs > 0) ~ dage + {' + '.join(FACTORS)}"
MEN = "rsex == 1 & dage >= 18 & dage <= 44"


def fit(files: sd.datasets.SyntheticNatsal, **options: Any) -> sd.Result:
    def clean(frame: pd.DataFrame) -> pd.DataFrame:
        answers = frame.mask(frame.isin(files.missing_codes))
        band = frame["dage"].lt(30).map({True: "younger", False: "older"})
        return answers.astype(dict.fromkeys(FACTORS, "category")).assign(band=band)

    design = sd.Design(clean(files.survey), weights="total_wt", strata="strata", cluster="psu_scrm")
    return sd.estimate(FORMULA, clean(files.panel), design, subset=MEN, folds=5, **options)


def replicate(seed: int, learner: str, scale: float) -> pd.DataFrame:
    """The intervals of one pair of samples, with and without its item nonresponse."""
    complete = sd.datasets.synthetic_natsal(seed, scale=scale, nonresponse=False)
    incomplete = sd.datasets.synthetic_natsal(seed, scale=scale)
    options = {"learner": learner, "seed": seed, "progress": False}
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SurvDMLWarning)  # Every interval counts, warned or not.
        domain = fit(complete, **options)
        bands = fit(complete, by="band", **options)
        imputed = fit(incomplete, missing=sd.r.Mice(m=4, method="pmm", maxit=2), **options)
    difference = complete.truth_between(18, 29) - complete.truth_between(30, 44)
    rows = pd.concat(
        [
            domain.tidy().assign(analysis="domain", truth=complete.truth),
            bands.contrast("younger", "older").assign(analysis="contrast", truth=difference),
            imputed.tidy().assign(analysis="imputed", truth=complete.truth),
        ]
    )
    rows = rows[rows["estimator"].isin(["dr2", "tmle2", "hajek", "combined"])]
    return rows.assign(seed=seed, cpu_seconds=time.process_time() - started)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(
        error=rows["estimate"] - rows["truth"],
        covered=rows["truth"].between(rows["conf_low"], rows["conf_high"]),
    )
    return rows.groupby(["analysis", "estimator"], sort=False).agg(
        truth=("truth", "first"),
        bias=("error", "mean"),
        empirical_se=("error", "std"),
        mean_std_error=("std_error", "mean"),
        coverage=("covered", "mean"),
    )


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--replicates", default=200, help="Seeds 1 to this number are used.")
@click.option("--learner", default="glm", help="It is cross-fitted in five folds.")
@click.option("--scale", default=1.0, help="The samples' size, as a share of Natsal-3's.")
@click.option("--n-jobs", default=1, type=click.IntRange(1))
@click.option("--save", type=click.Path(path_type=Path), help="A CSV file for every interval.")
def main(replicates: int, learner: str, scale: float, n_jobs: int, save: Path | None) -> None:
    tasks = {seed: partial(replicate, seed, learner, scale) for seed in range(1, replicates + 1)}
    rows = pd.concat(run_tasks(tasks, n_jobs).values(), ignore_index=True)
    if save:
        rows.to_csv(save, index=False)
    minutes = rows.groupby("seed")["cpu_seconds"].first().sum() / 60
    click.echo(summarise(rows).to_string(float_format="{:.5f}".format))
    click.echo(f"{replicates} replicates; {minutes:.1f} CPU minutes in the fits.")


if __name__ == "__main__":
    main()
