"""The interface, and the seeded synthetic analyses, whose released form the tests hold."""

import importlib
import inspect
import warnings
from dataclasses import fields, is_dataclass
from functools import cache
from typing import get_type_hints

import click
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import pysurvdml as sd
from pysurvdml.cli import main
from tests.support import Pair, make_pair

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
    public = {"Comparison": get_type_hints(sd.compare)["return"]}
    for suffix in MODULES:
        module = importlib.import_module(f"pysurvdml{suffix}")
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    found = {}
    for path, value in public.items():
        is_error = inspect.isclass(value) and issubclass(value, BaseException)
        is_called = callable(value) and not is_error and path != "Comparison"  # `compare` makes it.
        found[path] = parameters(value) if is_called else None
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


def with_missing():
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


@cache
def asked():
    """The pair, with more kinds of question, base weights and panel clusters."""

    def add_answers(frame):
        return frame.assign(
            band=np.where(frame.age < 45, "young", "old"),
            view=pd.cut(frame.y, [-np.inf, 1.5, 3, np.inf], labels=["no", "unsure", "yes"]),
            visits=np.exp(frame.y / 3).round(),
            daily=(10 + frame.y).where(frame.smokes == 1),
        )

    whole = pair(True)
    panel = add_answers(whole.panel).assign(base=lambda f: 1 + f.psu % 4 / 2, site=lambda f: f.psu)
    survey = add_answers(whole.survey).drop(columns=["view", "daily"])
    return Pair(panel, survey, add_answers(whole.population))


def cells():
    counts = asked().population.groupby(["sex", "band", "region"]).size()
    return sd.Design.from_cells(counts.reset_index(name="n"), count="n")


def margins():
    people = asked().population
    counts = {name: people[name].value_counts().to_dict() for name in ("sex", "region")}
    return counts | {"age": people.age.mean()}


def quantiles(**options):
    return sd.quantile("y ~ age + region", asked().panel, asked().design(), seed=1, **options)


def regression(model, family):
    samples = asked().panel, asked().design()
    return sd.regress(model, *samples, "income + region", family, learner="glm", seed=1)


IN_CELLS = "y + smokes ~ sex + band + region"
IN_MARGINS = "y + smokes ~ sex + region + age"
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
    "drop": lambda: with_missing().fit(missing="drop"),
    "category": lambda: with_missing().fit(missing="category"),
    "relative": lambda: relative().fit(BOTH),
    "rescaled": lambda: relative().fit(BOTH, population_size=19_200),
    "replicates": lambda: pair().fit(design=replicated()),
    "unequal clusters": lambda: pair().fit(design=unequal(), folds=2),
    "imputed copies": imputed,
}
# The first two releases had no correction for leverage. One option gives their numbers back.
UNCORRECTED = {} if sd.__version__ == "0.1.0" else {"variance": "textbook"}
ADDED_IN_SECOND_RELEASE = {
    "shares": lambda: asked().fit("view ~ age + income + region", by="sex"),
    "shares by smooth": lambda: asked().fit("view ~ age", learner=sd.learners.Smooth(), folds=2),
    "counts": lambda: asked().fit("visits ~ age + income", family="poisson"),
    "quantiles": lambda: quantiles(learner="glm"),
    "quantiles by sex": lambda: quantiles(probs=0.5, learner="glm", by="sex", folds=2),
    "linear regression": lambda: regression("y ~ age + sex", "gaussian"),
    "logistic regression": lambda: regression("smokes ~ age + region", "binomial"),
    "cells": lambda: asked().fit(IN_CELLS, cells(), by="sex"),
    "cells by hal": lambda: asked().fit(IN_CELLS, cells(), learner=sd.learners.HAL(1), folds=2),
    "margins": lambda: asked().fit(IN_MARGINS, sd.Design.from_margins(margins()), **UNCORRECTED),
    "raked": lambda: pair().fit(BOTH, pair().design().calibrate(margins())),
    "calibrated in bounds": lambda: pair().fit(
        BOTH, pair().design().calibrate(margins(), "linear", bounds=(0.7, 1.3))
    ),
    "base weights": lambda: asked().fit(BOTH, data_weights="base"),
    "base weights in folds": lambda: asked().fit(BOTH, data_weights="base", folds=3),
    "panel clusters": lambda: asked().fit(BOTH, data_groups="site", folds=3, **UNCORRECTED),
    "routed": lambda: asked().fit("y + daily ~ age + income", missing_outcomes="exclude"),
    "subgroups": lambda: asked().fit("smokes ~ age + income + region", by="view"),
    "small_sample": lambda: pair(True).fit(BOTH, by="sex", interval="small_sample"),
}
ANALYSES |= ADDED_IN_SECOND_RELEASE


def numbers(name):
    """An analysis's rows and covariances, as plain lists."""
    with warnings.catch_warnings(action="ignore"):
        fit = ANALYSES[name]()
    rows = fit.tidy()
    labels = [column for column in ("outcome", "term", "domain", "estimator") if column in rows]
    content = {
        "columns": list(rows),
        "rows": [" | ".join(map(str, row)) for row in rows[labels].fillna("").to_numpy()],
        "numbers": rows[NUMBERS],
        "vcov": fit.vcov(),
    }
    if name not in ADDED_IN_SECOND_RELEASE:
        content["sensitivity"] = fit.sensitivity()[NUMBERS[:2]]
    return {
        part: value.to_numpy().ravel().tolist() if isinstance(value, pd.DataFrame) else value
        for part, value in content.items()
    }
