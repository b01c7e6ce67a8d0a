"""How a learner's intervals hold on unlike populations, beside the same estimator with the true p.

python -m studies.standing development --replicates 100
python -m studies.standing all --replicates 400

Each finished replicate is kept, so the same command carries on after an interruption. Use a new
--directory when the code has changed.
"""

import json
import warnings
import zlib
from pathlib import Path

import click
import numpy as np
import pandas as pd
from tqdm import tqdm

import pysurvdml as sd
from pysurvdml._base.atomic import write_text
from studies.populations import DEVELOPMENT, HELD_OUT, Makers, Population

SETS = {"development": DEVELOPMENT, "held_out": HELD_OUT, "all": DEVELOPMENT | HELD_OUT}


def replicate(population: Population, learner: str, seed: list[int]) -> dict[str, float]:
    """The errors of dr2, of dr2 with the same m and the true p, and of the panel's plain mean."""
    rng = np.random.default_rng(seed)
    panel, design = population.draw(rng)
    with warnings.catch_warnings(action="ignore"):
        fit = sd.estimate(
            population.formula, panel, design, learner=learner, seed=seed[-1], progress=False
        )
    rows = fit.predictions()
    in_survey = rows["sample"] == "reference"
    residuals = panel["y"].to_numpy() - rows["m"][~in_survey].to_numpy()
    ideal = rows["m"][in_survey].mean() + np.sum(residuals / panel["p"]) / len(population.units)
    truth, (low, high) = population.units["y"].mean(), fit.conf_int
    return {
        "error": fit.estimate - truth,
        "std_error": fit.std_error,
        "covered": float(low <= truth <= high),
        "true_p_error": ideal - truth,
        "naive_error": panel["y"].mean() - truth,
    }


def summarise(runs: pd.DataFrame) -> dict[str, float]:
    """With the true p there is no bias, so the paired difference measures it with less noise."""
    spread, paired = runs["error"].std(), runs["error"] - runs["true_p_error"]
    rmse = np.sqrt((runs[["error", "true_p_error"]] ** 2).mean())
    return {
        "replicates": len(runs),
        "coverage": 100 * runs["covered"].mean(),
        "bias/SD": runs["error"].mean() / spread,
        "paired bias/SD": paired.mean() / spread,
        "its error": paired.sem() / spread,
        "SE/SD": runs["std_error"].mean() / spread,
        "RMSE": rmse["error"],
        "true p: RMSE": rmse["true_p_error"],
        "true p: bias/SD": runs["true_p_error"].mean() / runs["true_p_error"].std(),
        "RMSE ratio": rmse["error"] / rmse["true_p_error"],
        "naive bias/SD": runs["naive_error"].mean() / spread,
    }


def study(makers: Makers, learner: str, replicates: int, directory: Path) -> pd.DataFrame:
    """Run the replicates that the directory lacks, and give a row for each population."""
    table = {}
    for name, make in makers.items():
        folder = directory / learner / name
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / f"{number}.json" for number in range(replicates)]
        if pending := [path for path in paths if not path.exists()]:
            population = make()
            for path in tqdm(pending, name, disable=None):
                seed = [zlib.crc32(name.encode()), int(path.stem)]
                write_text(path, json.dumps(replicate(population, learner, seed)))
        table[name] = summarise(pd.DataFrame(json.loads(path.read_text()) for path in paths))
    return pd.DataFrame(table).T


@click.command(help=__doc__)
@click.argument("names", nargs=-1, required=True, type=click.Choice([*SETS, *SETS["all"]]))
@click.option("--learner", default="auto", show_default=True)
@click.option("--replicates", default=400, type=click.IntRange(2), show_default=True)
@click.option("--directory", default="runs/standing", type=Path, show_default=True)
def main(names: tuple[str, ...], learner: str, replicates: int, directory: Path) -> None:
    makers = {one: SETS["all"][one] for name in names for one in SETS.get(name, [name])}
    click.echo(
        study(makers, learner, replicates, directory).to_string(float_format="{:.3g}".format)
    )


if __name__ == "__main__":
    main()
