"""What the studies share: replicates that are kept as they finish, a command line, and tables."""

import multiprocessing
import time
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from subprocess import CalledProcessError

import click
import numpy as np
import pandas as pd
from tqdm import tqdm

import pysurvdml as sd
from pysurvdml._base.atomic import write_text

# One replicate of one case, from a generator and a learner's name. Workers must be able to load it.
Case = Callable[[np.random.Generator, str], pd.DataFrame]
Task = tuple[Case, str, Path]


def run(
    cases: Mapping[str, Case], learner: str, replicates: int, directory: Path, jobs: int = 1
) -> pd.DataFrame:
    """Run the replicates that the directory lacks, and stack the rows of all."""
    paths = {
        (name, number): directory / learner / name / f"{number}.csv"
        for name in cases
        for number in range(replicates)
    }
    pending = [
        (cases[name], learner, path)
        for (name, _), path in sorted(paths.items(), key=lambda item: item[0][1])
        if not path.exists()
    ]
    list(tqdm(_finish(pending, jobs), total=len(pending), disable=None))
    kept = {key: pd.read_csv(path) for key, path in paths.items()}
    return pd.concat(kept, names=["case", "replicate"]).reset_index(["case", "replicate"])


def _finish(tasks: list[Task], jobs: int) -> Iterator[None]:
    if jobs == 1:
        yield from map(_keep, tasks)
    else:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            yield from pool.map(_keep, tasks)


def _keep(task: Task) -> None:
    case, learner, path = task
    rng = np.random.default_rng([zlib.crc32(path.parent.name.encode()), int(path.stem)])
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sd.SurvDMLWarning):
        rows = case(rng, learner)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, rows.assign(seconds=time.process_time() - start).to_csv(index=False))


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
    truth, spread = groups["truth"].first(), groups["estimate"].std()
    columns = {
        "truth": truth,
        "coverage, %": 100 * groups["covered"].mean(),
        "bias/SD": ((groups["estimate"].mean() - truth) / spread).round(2),
        "SE/SD": (groups["std_error"].mean() / spread).round(2),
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
