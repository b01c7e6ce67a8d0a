"""The settings and software behind a result, as plain values."""

import platform
import sys
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import scipy
import sklearn

from pysurvdml._base.describe import describe
from pysurvdml._base.stored import plain
from pysurvdml._crossfit.method import Method
from pysurvdml._preparation.options import Options
from pysurvdml._version import __version__

_OTHER_PACKAGES = ("formulaic", "xgboost", "xgboost-cpu")  # Read from their metadata.


def describe_settings(options: Options, method: Method, seed: int) -> dict[str, Any]:
    """Everything that decides the numbers, besides the data."""
    missing = options.missing if isinstance(options.missing, str) else describe(options.missing)
    unused = {"mean": ("estimand", "probs", "covariates"), "quantile": ("covariates",)}
    left_out = unused.get(options.estimand, ("probs",))
    return plain(
        {name: value for name, value in vars(options).items() if name not in left_out}
        | {
            "missing": missing,
            "outcome_learner": describe(method.outcome)
            if method.outcome
            else method.labels["outcome"],
            "selection_learner": describe(method.selection)
            if method.selection
            else method.labels["selection"],
            **asdict(method.crossfit),
            "selection_form": method.selection_form,
            "selection_floor": method.floor,
            "seed": seed,
        }
    )


def versions() -> dict[str, str]:
    """Python's packages, and R's where R has been started."""
    found = dict(_python_versions())
    if session := sys.modules.get("pysurvdml._bridge.session"):
        found |= session.loaded_versions()
    return found


@cache
def _python_versions() -> dict[str, str]:
    found = {"pysurvdml": __version__, "Python": platform.python_version()}
    found |= {"numpy": np.__version__, "scipy": scipy.__version__, "pandas": pd.__version__}
    found["scikit-learn"] = sklearn.__version__
    for package in _OTHER_PACKAGES:
        for distribution in metadata.distributions(name=package):
            found.setdefault(package, distribution.version)
    return found
