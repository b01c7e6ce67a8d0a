"""The interface, and the seeded synthetic analyses, whose released form the tests hold."""

import importlib
import inspect
import json
import warnings
from dataclasses import fields, is_dataclass
from functools import cache

import click
import numpy as np
from sklearn.linear_model import LogisticRegression

import pysurvdml as sd
from pysurvdml.cli import main
from tests.support import make_pair

MODULES = ("", ".learners", ".r", ".simulation", ".datasets")
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "df"]


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_") and one.name != "self"
    ]


def own_members(kind):
    for base in kind.__mro__:
        if base.__module__.startswith("pysurvdml"):
            yield from (name for name in vars(base) if not name.startswith("_"))
    if is_dataclass(kind):
        yield from (one.name for one in fields(kind) if not one.name.startswith("_"))


def interface():
    """Every public name, with its parameters if it can be called."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"pysurvdml{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, BaseException)
            found[path] = parameters(value) if callable(value) and not is_error else None
            for member in own_members(value) if inspect.isclass(value) else ():
                held = getattr(value, member, None)
                if not member.endswith("_request"):  # scikit-learn adds these.
                    found[f"{path}.{member}"] = parameters(held) if callable(held) else None
    return found


def flags(command=main, path="pysurvdml"):
    """Every command's flags, with how many values each takes and the choices among them."""
    found = {
        f"{path} {flag}": {
            "takes": [one.nargs, one.multiple, getattr(one, "is_flag", False)],
            "choices": list(getattr(one.type, "choices", [])),
        }
        for one in command.params
        for flag in (*one.opts, *one.secondary_opts)
    }
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= flags(command.get_command(context, name), f"{path} {name}")
    return found


@cache
def pair(with_outcome=False):
    return make_pair(3, with_outcome=with_outcome)


def with_gaps():
    return pair().change(both=lambda frame: frame.assign(age=frame.age.mask(frame.index % 17 == 0)))


def relative():
    return pair().change(survey=lambda frame: frame.assign(wt=frame.wt / frame.wt.mean()))


def replicated():
    survey = pair().survey
    columns = {f"rep{k}": survey.wt * (survey.psu % 10 != k) / 0.9 for k in range(10)}
    return sd.Design(survey.assign(**columns), "wt", replicates="^rep", replicate_type="JK1")


def unequal():
    survey = pair().survey
    return sd.Design(survey.assign(p=0.1 + survey.psu % 7 / 50), "wt", None, "psu", None, "p")


def imputed():
    copies = [pair().panel.assign(income=lambda f, k=k: f.income + 0.1 * np.sin(k * f.index))
              for k in (1, 2, 3)]  # fmt: skip
    return sd.estimate("y ~ age + income", copies, pair().design(), learner="glm", seed=1)


BOTH = "y + smokes ~ age + income + region"
ANALYSES = {
    "glm": lambda: pair(True).fit(BOTH, population_size=19_200),
    "glm in folds": lambda: pair().fit(BOTH, folds=sd.CrossFit(4, repeats=3), cluster="psu"),
    "kim_haziza": lambda: pair().fit(BOTH, learner="kim_haziza", by="region"),
    "xgboost": lambda: pair().fit(BOTH, learner="xgboost", folds=2),
    "hal": lambda: pair().fit(learner=sd.learners.HAL(1), folds=2),
    "smooth": lambda: pair().fit(BOTH, learner=sd.learners.Smooth(), interval="normal"),
    "stack": lambda: pair().fit(BOTH, learner=sd.learners.Stack(["glm", sd.learners.Smooth()])),
    "classifier": lambda: pair().fit(
        selection_learner=LogisticRegression(tol=1e-10), selection_form="approximate"
    ),
    "by": lambda: pair(True).fit(BOTH + " + sex", by="sex", folds=3, population_size=19_200),
    "subset": lambda: pair().fit(subset="sex == 'M' & age > 25", level=0.9),
    "terms": lambda: pair().fit("I(y > 2) ~ ns(age, df = 3) + region * I(income^2) + log(age)"),
    "drop": lambda: with_gaps().fit(missing="drop"),
    "category": lambda: with_gaps().fit(missing="category"),
    "relative": lambda: relative().fit(BOTH),
    "rescaled": lambda: relative().fit(BOTH, population_size=19_200),
    "replicates": lambda: pair().fit(design=replicated()),
    "unequal clusters": lambda: pair().fit(design=unequal(), folds=2),
    "imputed copies": imputed,
}


def numbers(name):
    """An analysis's rows and covariances, as JSON holds them."""
    with warnings.catch_warnings(action="ignore"):
        fit = ANALYSES[name]()
    rows = fit.tidy()
    content = {
        "columns": list(rows),
        "rows": rows[["outcome", "domain", "estimator"]].agg(" | ".join, axis=1).tolist(),
        "numbers": rows[NUMBERS].to_numpy().ravel().tolist(),
        "vcov": fit.vcov().to_numpy().ravel().tolist(),
        "sensitivity": fit.sensitivity()[NUMBERS[:2]].to_numpy().ravel().tolist(),
    }
    return json.loads(json.dumps(content))
