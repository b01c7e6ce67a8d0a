"""Carrying out a plan: each fit in turn, then the outputs."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import click

import pysurvdml as sd
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import LearnerError, RError, SurvDMLError
from pysurvdml._base.estimator_names import ESTIMATORS
from pysurvdml._base.notes import listing
from pysurvdml._base.seeds import fresh_seed
from pysurvdml._crossfit.checkpoint import Checkpoint
from pysurvdml._crossfit.work import sharing_fits
from pysurvdml._result import Result
from pysurvdml._running.executors import connected
from pysurvdml.cli._calls import build
from pysurvdml.cli._output import Results, collect
from pysurvdml.cli._plan import Plan, Values, read_samples
from pysurvdml.cli._settings import CROSS_FIT, OUTPUT
from pysurvdml.cli._wording import show, worded
from pysurvdml.cli._writing import check_output, slug, write


def _regress(formula: str, family: Any = "auto", **options: Any) -> Result:
    return sd.regress(formula, family="gaussian" if family == "auto" else family, **options)


_ANALYSES: dict[str, Callable[..., Result]] = {
    "mean": sd.estimate,
    "quantile": sd.quantile,
    "regression": _regress,
}


def run(plan: Plan) -> None:
    """Whatever can be checked before the long fits is checked first."""
    settings = dict(plan.settings)
    output = {each.name: settings.pop(each.name) for each in OUTPUT if each.name in settings}
    check_output(plan, output)
    analyse = _ANALYSES[settings.pop("estimand", "mean")]
    shared = shared_arguments(settings)
    own = {name: fit_arguments(fit) for name, fit in plan.fits.items()}
    if folder := shared.pop("checkpoint", None):
        for name, arguments in own.items():
            arguments["checkpoint"] = folder / slug(name) if len(own) > 1 else folder
    if "seed" not in shared:
        shared["seed"] = _common_seed(own)
    with connected(shared.pop("scheduler", None), shared.get("n_jobs")) as client:
        data, design = read_samples(plan, every_column="augment" in output)
        shared |= {"data": data, "design": design, "executor": client}
        imputes = not isinstance(shared.get("missing", "raise"), str)
        with sharing_fits() if imputes else nullcontext():
            results = _fit_each(plan, analyse, shared, own, output)
    if results.fits:
        write(results, output, plan)
    if results.failures:
        raise LearnerError(f"These fits failed: {listing(results.failures)}.")


def _common_seed(own: dict[str, Values]) -> int:
    """One seed repeats the whole run, and gives all of its fits the same imputations."""
    seeds = (Checkpoint(fit["checkpoint"]).seed for fit in own.values() if "checkpoint" in fit)
    return next((seed for seed in seeds if seed is not None), fresh_seed())


def _fit_each(
    plan: Plan,
    analyse: Callable[..., Result],
    shared: Values,
    own: dict[str, Values],
    output: Values,
) -> Results:
    results = Results()
    for position, (name, arguments) in enumerate(own.items(), 1):
        if len(own) > 1 and shared.get("progress") is not False:
            click.echo(f"Fit {position} of {len(own)}: {name}", err=True)
        try:
            fit = analyse(**shared | arguments)
            estimators = plan.fits[name].get("estimators")
            findings = collect(fit, estimators, plan.contrasts, output)
        except SurvDMLError as error:
            if len(own) == 1 or not (results.fits or isinstance(error, LearnerError | RError)):
                raise
            # One learner's failure must not cost the hours spent on the others.
            results.failures[name] = worded(error)
            show(f"Error in {name}", error)
            continue
        results.fits[name] = findings
    return results


def shared_arguments(settings: Values) -> Values:
    arguments = {"cluster" if key == "data_cluster" else key: v for key, v in settings.items()}
    if "missing" in arguments:
        arguments["missing"] = build("missing", arguments["missing"])
    return arguments


def fit_arguments(fit: Values) -> Values:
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
