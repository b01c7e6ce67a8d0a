"""`pysurvdml simulate`: run or resume a simulation study."""

import json
import re
import runpy
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import click

import pysurvdml as sd
from pysurvdml._base.atomic import replacing
from pysurvdml._base.stored import plain
from pysurvdml.cli._settings import FORMATS, format_of
from pysurvdml.cli._text import as_csv, emit
from pysurvdml.simulation import Scenario, Study
from pysurvdml.simulation._methods import cross_fitting_pairs
from pysurvdml.simulation._study import MEASURES

FORMAT = "pysurvdml.simulation_table"
FORMAT_VERSION = 1
_EXAMPLES = """\b
Examples:
  pysurvdml simulate --scenarios 1b,13b --replicates 100
  pysurvdml simulate --scenarios all --directory runs/parametric --n-jobs -1
  pysurvdml simulate --scenarios 6,10 --estimators auto,DR2.xgb5 --figures figures
"""


# fmt: off
@click.command(epilog=_EXAMPLES, context_settings={"show_default": True})
@click.option("--scenarios", "--scenario", multiple=True, metavar="LIST",
              help="The paper's, such as 1-4,13b or all. 1-24 need R; 1b-24b do not.")
@click.option("--estimators", "--estimator", multiple=True, metavar="LIST",
              help="Labels such as DR2.xgb5, or the groups parametric (the default), glm, xgb5, "
              "xgb1, hal5, hal1, paper (all 25) and auto.")
@click.option("--script", type=click.Path(exists=True, dir_okay=False),
              help="A Python file to run, whose lists `scenarios` and `estimators` add your own.")
@click.option("--replicates", type=click.IntRange(min=1), default=400, help="For each scenario.")
@click.option("--seed", type=click.IntRange(min=0), default=1)
@click.option("--directory", type=click.Path(file_okay=False),
              help="Save each replicate here as it ends. The same command then resumes.")
@click.option("--n-jobs", default=1, help="Processes; -1 for one on each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Use the workers of a running Dask cluster.")
@click.option("--sampling", type=click.Choice(["sampford", "systematic", "simple"]),
              help="Draw the clusters of --scenarios this way. Only sampford needs R.")
@click.option("--household-effect", type=float,
              help="Of household size on the covariates: 1 by default; the paper prints 0.5.")
@click.option("--interval", type=click.Choice(["fitted", "normal"]), default="fitted",
              help="Whose coverage the table gives: the estimator's own, or normal intervals'.")
@click.option("--format", "form", type=click.Choice(FORMATS),
              help="Default: by --output's ending, else table.")
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path),
              help="Write the table to this file.")
@click.option("--figures", type=click.Path(file_okay=False, path_type=Path),
              help="Write PNG figures into this directory.")
@click.option("--progress/--no-progress", default=None, help="By default, for a long run.")
def simulate(
    scenarios: tuple[str, ...],
    estimators: tuple[str, ...],
    script: str | None,
    sampling: str | None,
    household_effect: float | None,
    interval: Literal["fitted", "normal"],
    form: str | None,
    output: Path | None,
    figures: Path | None,
    **options: Any,
) -> None:
    """Measure estimators' bias, standard errors and coverage over repeated samples."""
    own = _from_script(script) if script else {}
    chosen = _paper_scenarios(scenarios, sampling, household_effect) + own.get("scenarios", [])
    if not chosen:
        raise click.UsageError("Name some --scenarios, such as 1b,13b, or give a --script.")
    if figures and interval != "fitted":
        raise click.UsageError("--figures show the fitted intervals: leave out --interval.")
    for folder in (figures, output and output.parent):
        _make_directory(folder)  # Before the long run, not after it.
    methods = _split(estimators) + own.get("estimators", [])
    study = sd.simulation.run(chosen, methods or "parametric", **options)
    form = form or format_of(output)
    emit(_render(study, interval, form), form, output)
    if (output or form != "table") and (failed := len(study.failures())):
        click.echo(f"{failed} estimates failed. The default output gives the reasons.", err=True)
    if figures:
        _save_figures(study, figures)
# fmt: on


def _split(lists: tuple[str, ...]) -> list[Any]:
    return [word for text in lists for word in re.findall(r"[^,\s]+", text)]


def _paper_scenarios(
    lists: tuple[str, ...], sampling: Any, household_effect: float | None
) -> list[Scenario]:
    names = [name for word in _split(lists) for name in _expand(word)]
    if not names and (sampling or household_effect is not None):
        raise click.UsageError("--sampling and --household-effect apply only to --scenarios.")
    population = None
    if household_effect is not None:
        population = sd.simulation.paper_population(household_effect=household_effect)
    scenarios = [sd.simulation.paper_scenario(name, population) for name in dict.fromkeys(names)]
    return [replace(item, sampling=sampling or item.sampling) for item in scenarios]


def _expand(word: str) -> list[str]:
    if word == "all":
        return _expand("1-24") + _expand("1b-24b")
    span = re.fullmatch(r"(\d{1,2})(b?)-(\d{1,2})\2", word)
    if span and int(span[1]) <= int(span[3]):
        return [f"{number}{span[2]}" for number in range(int(span[1]), int(span[3]) + 1)]
    return [word]


def _from_script(path: str) -> dict[str, list[Any]]:
    try:
        names = runpy.run_path(path)
    except Exception as error:
        raise click.ClickException(f"{path} failed: {type(error).__name__}: {error}") from error
    own = {key: names[key] for key in ("scenarios", "estimators") if key in names}
    if not own or not all(isinstance(value, list | tuple) for value in own.values()):
        raise click.UsageError(f"{path} must define a list `scenarios`, `estimators` or both.")
    return {key: list(value) for key, value in own.items()}


def _make_directory(path: Path | None) -> None:
    try:
        if path:
            path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise click.ClickException(f"Cannot create {path}: {error.strerror}.") from error


def _render(study: Study, interval: Literal["fitted", "normal"], form: str) -> str:
    if form == "table":
        return study.summary(interval) + "\n"
    table = study.table(interval)
    if form == "csv":
        return as_csv(table)
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": sd.__version__}
    content = head | {
        "table": table.to_dict("records"),
        "failures": study.failures().to_dict("records"),
    }
    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"


def _save_figures(study: Study, folder: Path) -> None:
    paired = cross_fitting_pairs(list(study.replicates["estimator"].unique()))
    for measure in MEASURES:
        with replacing(folder / f"{measure}.png") as scratch:
            study.plot(measure).savefig(scratch, dpi=150)
        if paired:
            with replacing(folder / f"{measure}_cross_fitting.png") as scratch:
                study.plot_pairs(measure).savefig(scratch, dpi=150)
