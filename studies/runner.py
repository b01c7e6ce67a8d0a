"""What the studies share: replicates that are kept as they finish, a command line, and tables."""

import io
import multiprocessing
import time
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any, TypeVar

import click
import numpy as np
import pandas as pd

import pysurvdml as sd
from pysurvdml._running.runner import Workers
from pysurvdml._running.store import Store

# One replicate of one case, from a generator and a learner's name. Workers must be able to load it.
Case = Callable[[np.random.Generator, str], pd.DataFrame]
Key = TypeVar("Key")


def run(
    cases: Mapping[str, Case], learner: str, replicates: int, directory: Path, jobs: int = 1
) -> pd.DataFrame:
    """Run the replicates that the directory lacks, and stack the rows of all."""
    store = Store(directory / learner, "pysurvdml.study", 1)
    # Replicate by replicate, so that a study that is stopped has about as many of each case.
    files = {(name, n): f"{name}/{n}.json" for n in range(replicates) for name in cases}
    for name in cases:
        store.make(name)
    found = {
        key: store.read(file, {"csv"}, "Delete it, and that replicate is run again.")["csv"]
        for key, file in files.items()
        if (store.folder / file).exists()
    }
    tasks = {(name, n): partial(_replicate, cases[name], name, n, learner) for name, n in files}
    done = run_tasks(tasks, jobs, found, lambda key, csv: store.write(files[key], {"csv": csv}))
    tables = {
        (name, n): pd.read_csv(io.StringIO(done[name, n]))
        for name in cases
        for n in range(replicates)
    }
    return pd.concat(tables, names=["case", "replicate"]).reset_index(["case", "replicate"])


def run_tasks(
    tasks: Mapping[Key, Callable[[], Any]],
    jobs: int,
    found: Mapping[Key, Any] | None = None,
    keep: Callable[[Key, Any], None] = lambda key, result: None,
) -> dict[Key, Any]:
    """Each task's result, from the package's own runner on `jobs` processes."""
    # A study runs as a script, and caches its population in a function of that script. The standard
    # library's workers import the script, and so find that function. Those of n_jobs do not.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, spawn) if jobs > 1 else nullcontext() as pool:
        workers = Workers.checked(1, pool, None, preload=__name__, may_start_r=True)
        ready = {key: partial(partial, task) for key, task in tasks.items()}
        return workers.run(ready, found or {}, keep, "Simulating", "replicate")


def _replicate(case: Case, name: str, number: int, learner: str) -> str:
    """A replicate's rows as CSV, so that stored and new ones are read in the same way."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sd.SurvDMLWarning):
        rows = case(rng, learner)
    return rows.assign(seconds=time.process_time() - start).to_csv(index=False)


def fit_options(rng: np.random.Generator, learner: str) -> dict:
    return {"learner": learner, "seed": int(rng.integers(2**31)), "progress": False}


def judged(table: pd.DataFrame, truths: Mapping[str, float]) -> pd.DataFrame:
    """A table's dr2 rows beside their truths, which come in the same order."""
    rows = table.loc[
        table["estimator"] == "dr2", ["estimate", "std_error", "conf_low", "conf_high"]
    ]
    rows = rows.assign(quantity=list(truths), truth=list(truths.values()))
    return rows.assign(covered=rows["truth"].between(rows["conf_low"], rows["conf_high"]))


def coverage(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each case and quantity. A replicate without an interval counts as a miss."""
    groups = runs.groupby(["case", "quantity"], sort=False)
    truth, deviation = groups["truth"].first(), groups["estimate"].std()
    columns = {
        "truth": truth,
        "coverage, %": 100 * groups["covered"].mean(),
        "bias/SD": ((groups["estimate"].mean() - truth) / deviation).round(2),
        "SE/SD": (groups["std_error"].mean() / deviation).round(2),
    }
    return pd.DataFrame(columns).reset_index()


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        return "" if pd.isna(value) else f"{value:.4g}" if isinstance(value, float) else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)


def command(
    name: str,
    about: str,
    cases: Mapping[str, Case],
    summaries: Sequence[Callable[[pd.DataFrame], pd.DataFrame]],
    load: Callable[[], object],
    learner: str,
) -> click.Command:
    """A study's command line. `load` reads its population, and fails where that is absent."""

    @click.command(help=about)
    @click.argument("names", nargs=-1, type=click.Choice(list(cases)))
    @click.option("--learner", default=learner, show_default=True)
    @click.option("--replicates", default=400, type=click.IntRange(2), show_default=True)
    @click.option("--jobs", default=1, type=click.IntRange(1), show_default=True)
    @click.option(
        "--directory",
        default=f"runs/{name}",
        type=Path,
        show_default=True,
        help="Keeps finished replicates. Use a new one when the code has changed.",
    )
    def main(names: list[str], learner: str, replicates: int, jobs: int, directory: Path) -> None:
        try:
            load()
        except (FileNotFoundError, CalledProcessError) as error:
            click.echo(
                f"Skipped, since the population cannot be read ({error}). AER's data need R and "
                "that package, and NHANES is in the folder that PYSURVDML_DATA names."
            )
            return
        chosen = {one: cases[one] for one in names or cases}
        runs = run(chosen, learner, replicates, directory, jobs)
        for summary in summaries:
            click.echo(markdown(summary(runs)))
        seconds = runs.groupby(["case", "replicate"])["seconds"].first().sum()
        click.echo(f"{replicates} replicates with {learner}, in {seconds:.0f} CPU seconds.")

    return main
