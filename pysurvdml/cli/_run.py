"""Carrying out a plan: each fit in turn, then the outputs."""

import os
import re
from contextlib import nullcontext
from pathlib import Path

import click

import pysurvdml as sd
from pysurvdml._base.atomic import write_text
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import LearnerError, OptionError, RError, StorageError, SurvDMLError
from pysurvdml._base.estimators import ESTIMATORS
from pysurvdml._base.notes import listing
from pysurvdml._base.seeds import fresh_seed
from pysurvdml._crossfit.checkpoint import Checkpoint
from pysurvdml._crossfit.work import sharing_fits
from pysurvdml._running.executors import connected
from pysurvdml.cli._calls import build
from pysurvdml.cli._config import Plan, Values
from pysurvdml.cli._output import RENDERERS, Results, collect
from pysurvdml.cli._samples import prepare
from pysurvdml.cli._settings import CROSS_FIT, OUTPUT, format_of


def run(plan: Plan) -> None:
    """Whatever can be checked before the long fits is checked first."""
    settings = dict(plan.settings)
    output = {each.name: settings.pop(each.name) for each in OUTPUT if each.name in settings}
    _check_output(plan, output)
    shared = _shared_arguments(settings)
    own = {name: _fit_arguments(fit) for name, fit in plan.fits.items()}
    if folder := shared.pop("checkpoint", None):
        for name, arguments in own.items():
            arguments["checkpoint"] = folder / _slug(name) if len(own) > 1 else folder
    if "seed" not in shared:
        try:
            shared["seed"] = _common_seed(own)
        except StorageError as error:
            _explain_options(error)
            raise
    with connected(shared.pop("scheduler", None), shared.get("n_jobs")) as client:
        data, design = prepare(plan)
        shared |= {"data": data, "design": design, "executor": client}
        imputes = not isinstance(shared.get("missing", "raise"), str)
        with sharing_fits() if imputes else nullcontext():
            results = _fit_each(plan, shared, own, output)
    if results.fits:
        _write(results, output, list(own))
    if results.failures:
        raise LearnerError(f"These fits failed: {listing(results.failures)}.")


def _common_seed(own: dict[str, Values]) -> int:
    """One seed repeats the whole run, and gives all of its fits the same imputations."""
    seeds = (Checkpoint(fit["checkpoint"]).seed for fit in own.values() if "checkpoint" in fit)
    return next((seed for seed in seeds if seed is not None), fresh_seed())


def _fit_each(plan: Plan, shared: Values, own: dict[str, Values], output: Values) -> Results:
    results = Results()
    for position, (name, arguments) in enumerate(own.items(), 1):
        if len(own) > 1 and shared.get("progress") is not False:
            click.echo(f"Fit {position} of {len(own)}: {name}", err=True)
        try:
            fit = sd.estimate(**shared | arguments)
            estimators = plan.fits[name].get("estimators")
            findings = collect(fit, estimators, plan.contrasts, output)
        except SurvDMLError as error:
            _explain_options(error)
            if len(own) == 1 or not (results.fits or isinstance(error, LearnerError | RError)):
                raise
            # One learner's failure must not cost the hours spent on the others.
            results.failures[name] = str(error)
            click.echo(f"Error in {name}: {error}", err=True)
            continue
        results.fits[name] = findings
    return results


def _explain_options(error: SurvDMLError) -> None:
    if re.search(r"\w=", str(error)):
        error.add_note("Here, an option name=value is --name value, or a key in --config.")


def _shared_arguments(settings: Values) -> Values:
    arguments = {"cluster" if key == "data_cluster" else key: v for key, v in settings.items()}
    if "missing" in arguments:
        arguments["missing"] = build("missing", arguments["missing"])
    return arguments


def _fit_arguments(fit: Values) -> Values:
    arguments = dict(fit)
    for estimator in arguments.pop("estimators", ()):
        require_choice("estimators", estimator, ESTIMATORS)
    if learners := arguments.pop("learner", None):
        arguments["learner"] = learners[0]
    for key in arguments.keys() & {"learner", "outcome_learner", "selection_learner"}:
        arguments[key] = build(key, arguments[key])
    if splitting := {s.name: arguments.pop(s.name) for s in CROSS_FIT if s.name in arguments}:
        arguments["folds"] = sd.CrossFit(**splitting)
    return arguments


def _slug(name: str) -> str:
    return re.sub(r"\W+", "-", name).strip("-").lower()[:80] or "fit"


def _paths(path: Path, fits: list[str]) -> list[Path]:
    """One path for each fit: report.html alone, or report-glm.html and so on."""
    return [path] if len(fits) == 1 else [path.with_stem(f"{path.stem}-{_slug(n)}") for n in fits]


def _check_output(plan: Plan, output: Values) -> None:
    names = list(plan.fits)
    if len(set(map(_slug, names))) < len(names):
        raise OptionError(f"The fits' names must differ by more than case or punctuation: {names}.")
    if "save" in output and output["save"].suffix.lower() not in (".json", ".rds"):
        raise OptionError(f"--save must end in .json or .rds, not {output['save'].name!r}.")
    if output.get("totals") and "population_size" not in plan.settings:
        raise OptionError("--totals needs --population-size.")
    inputs = [*plan.data.paths, *plan.reference.paths, plan.config, *plan.design.values()]
    taken = {path.expanduser().resolve() for path in inputs if isinstance(path, Path)}
    for key in (key for key in ("output", "report", "save") if key in output):
        if os.path.exists(given := output[key].expanduser()) and not given.is_file():
            raise OptionError(f"--{key} must name a file, but {given} is a folder or a device.")
        for path in [output[key]] if key == "output" else _paths(output[key], names):
            target = path.expanduser().resolve()
            if target in taken:
                raise OptionError(f"--{key} would overwrite {path}, which this run also uses.")
            if not (os.path.isdir(target.parent) and os.access(target.parent, os.W_OK)):
                raise StorageError(f"Cannot write {path}: its folder is absent or read-only.")
            taken.add(target)


def _write(results: Results, output: Values, names: list[str]) -> None:
    text = RENDERERS[output.get("format") or format_of(output.get("output"))](results)
    if "output" in output:
        write_text(output["output"], text)
    else:
        click.echo(text, nl=False)
    for key in (key for key in ("save", "report") if key in output):
        paths = dict(zip(names, _paths(output[key], names), strict=True))
        for name, each in results.fits.items():
            path = paths[name]
            if key == "report":
                each.fit.report(path)
            elif path.suffix.lower() == ".rds":
                each.fit.to_rds(path)
            else:
                each.fit.to_json(path)
            click.echo(f"Wrote {path}", err=True)
