"""Debiased machine learning for combining probability and nonprobability surveys."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from pysurvdml._base.errors import (
    DataError,
    DesignError,
    FormulaError,
    LearnerError,
    OptionError,
    OverlapError,
    RError,
    StorageError,
    SurvDMLError,
    SurvDMLWarning,
)
from pysurvdml._version import __version__

if TYPE_CHECKING:
    from pysurvdml import datasets, learners, r, simulation
    from pysurvdml._crossfit.settings import CrossFit
    from pysurvdml._designs.design import Design
    from pysurvdml._entry_points import estimate, quantile, regress
    from pysurvdml._harmonising.compare import compare
    from pysurvdml._loading.samples import read_samples
    from pysurvdml._result import Result
    from pysurvdml.files import read
del TYPE_CHECKING  # It is no name of this package.

__all__ = [
    "CrossFit",
    "DataError",
    "Design",
    "DesignError",
    "FormulaError",
    "LearnerError",
    "OptionError",
    "OverlapError",
    "RError",
    "Result",
    "StorageError",
    "SurvDMLError",
    "SurvDMLWarning",
    "__version__",
    "compare",
    "datasets",
    "estimate",
    "learners",
    "quantile",
    "r",
    "read",
    "read_samples",
    "regress",
    "simulation",
]

# These load on first use, so that the command line answers at once.
_HOMES = {
    "CrossFit": "_crossfit.settings",
    "Design": "_designs.design",
    "Result": "_result",
    "compare": "_harmonising.compare",
    "estimate": "_entry_points",
    "quantile": "_entry_points",
    "read": "files",
    "read_samples": "_loading.samples",
    "regress": "_entry_points",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"pysurvdml.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"pysurvdml.{name}")
    raise AttributeError(f"module 'pysurvdml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
