"""The user's R values as Python's, from the form that `pack` in R/arguments.R gives them."""

import inspect
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

import pysurvdml
from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import listing, nearest
from pysurvdml._base.wording import method, option
from pysurvdml._bridge.frames import frames_from_r
from pysurvdml._bridge.session import call
from pysurvdml.r._super_learner import WrapperLearner

_LEARNERS = {name: f"learners.{name}" for name in pysurvdml.learners.__all__} | {
    name: f"r.{name}" for name in ("HAL9001", "SuperLearner", "Wrapper")
}
# What an R object of class "survdml_spec" can stand for.
_MAKERS = _LEARNERS | {
    "Book": "Book",
    "CrossFit": "CrossFit",
    "Mice": "r.Mice",
    "Design": "Design",
    "from_cells": "Design.from_cells",
    "from_margins": "Design.from_margins",
}


def unpack_arguments(packed: Mapping[str, Any] | list[Any]) -> dict[str, Any]:
    """A function's arguments, by name. R sends an empty list where there are none."""
    return {name: _unpack(value) for name, value in dict(packed).items()}


def _unpack(packed: Mapping[str, Any]) -> Any:
    value = packed["value"]
    match packed["type"][0]:
        case "null":
            return None
        case "scalar":
            return _scalar(value[0])
        case "list":
            return [_unpack(item) for item in value]
        case "named":
            keys = (key[0] if len(key) == 1 else tuple(key) for key in packed["keys"])
            return dict(zip(keys, map(_unpack, value), strict=True))
        case "frame":
            return frames_from_r(value)[0]
        case "copies":
            return frames_from_r(value)
        case "design":
            return pysurvdml.Design.from_r(value)
        case "by_level":
            designs = [_unpack(item) for item in value]
            pairs = zip(packed["keys"], packed["positions"], strict=True)
            return {level: designs[position] for level, position in pairs}
        case _:
            return _make(packed["maker"][0], unpack_arguments(value))


def _scalar(value: Any) -> Any:
    """R writes whole numbers as doubles, as in `seed = 1`, where Python wants an int."""
    value = value.item() if isinstance(value, np.generic) else value
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if is_whole else value


def _make(name: str, arguments: dict[str, Any]) -> Any:
    if name not in _MAKERS:
        raise OptionError(f"There is no learner {name!r}. There are {listing(_LEARNERS, 12)}.")
    maker: Any = reduce(getattr, _MAKERS[name].split("."), pysurvdml)
    return call_checked(maker, name, arguments)


def call_checked(function: Callable[..., Any], name: str, arguments: dict[str, Any]) -> Any:
    """Call the public function `name`. An argument that is unknown or absent is our own error."""
    parameters = dict(inspect.signature(function).parameters)
    if parameters.pop("options", None):  # It passes them on to `estimate`.
        parameters = dict(inspect.signature(pysurvdml.estimate).parameters) | parameters
    if unknown := next((given for given in arguments if given not in parameters), None):
        advice = nearest(unknown, parameters) if parameters else "It takes none."
        raise OptionError(f"{method(name)} has no option {unknown!r}. {advice}")
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError as error:
        raise OptionError(f"In {method(name)}: {error}.") from None
    return function(**arguments)


def refuse_session_wrappers_in_workers(arguments: Mapping[str, Any]) -> None:
    """A worker has an R of its own, where the same name could mean another function."""
    if arguments.get("n_jobs") in (1, None):
        return
    learners = [value for name, value in arguments.items() if name.endswith("learner")]
    while learners:
        learner = learners.pop()
        learners += getattr(learner, "learners", [])  # The members of a Stack.
        if isinstance(learner, WrapperLearner):
            wrappers, others = learner._functions()
            if call("session_functions", wrappers + others, learner._source_file()):
                raise OptionError(
                    "Parallel workers cannot see the wrappers of this R session. Leave "
                    f"{option('n_jobs')} out, or put the wrappers in a file and give it as "
                    f"{option('source', 'wrappers.R', of='SuperLearner')}."
                )
