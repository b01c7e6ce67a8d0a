"""Options and methods as the command line spells them, for every error, warning and note."""

import ast
import json
import re
import shlex
from collections.abc import Iterable
from typing import Any

import click

from pysurvdml._base.messages import as_message
from pysurvdml._base.wording import Wording
from pysurvdml.cli._settings import (
    CLEANING,
    DESIGN,
    MAPS,
    READING,
    SAMPLES,
    TABLES,
    TOP_LEVEL,
    flag_of,
)

# The functions and classes whose arguments are flags of `pysurvdml estimate`.
_WITH_FLAGS = {
    *("estimate", "quantile", "regress", "read_samples", "CrossFit", "Design", "augment"),
    *("from_cells", "from_margins", "from_rds", "from_r", "calibrate"),
}
_FLAGGED = {setting.name for setting in (*TOP_LEVEL, *DESIGN)} | {*SAMPLES, "domain_size"}
_OTHER_NAMES = {
    ("estimate", "cluster"): "data_cluster",
    ("estimate", "design"): "reference",
    ("estimate", "executor"): "scheduler",
    ("Design", "data"): "reference",
    ("calibrate", "margins"): "calibrate",
    ("calibrate", "method"): "calibration_method",
    ("calibrate", "bounds"): "calibration_bounds",
    ("compare", "columns"): "column",
    ("run", "executor"): "scheduler",
}
_SIMULATE = {"scenarios", "estimators", "replicates", "seed", "directory", "n_jobs", "progress"}
_METHODS = {
    "estimate": "pysurvdml estimate",
    "quantile": "--estimand quantile",
    "regress": "--estimand regression",
    "small_areas": "pysurvdml small-areas",
    "compare": "pysurvdml compare",
    "run": "pysurvdml simulate",
    "read": "--data",
    "read_samples": "--data and --reference",
    "Design": "--reference with --weights",
    "from_cells": "--reference with --count",
    "from_margins": "--margins",
    "from_r": "--design-rds",
    "from_rds": "--design-rds",
    "calibrate": "--calibrate",
    "tidy": "--details",
    "table": "--workbook",
    "to_excel": "--workbook",
    "report": "--report",
    "to_json": "--save",
    "to_rds": "--save",
    "totals": "--totals",
    "widened": "--widened",
    "augment": "--augment",
    "contrast": "--difference or --ratio",
    "benchmarks": "--report",
    "diagnostics": "--report",
    "balance": "--report",
    "agreement": "the printed summary",
}
_NEEDS_NO_QUOTES = re.compile(r"[\w@%+=:,./-]+")


class CommandLineWording(Wording):
    """Flags, as they can be typed. What has no flag keeps Python's spelling, and says so."""

    def option(self, name: str, of: str, value: Any, literal: str | None) -> str:
        given = _value(value, literal)
        of = of.removeprefix("Design.").removeprefix("Result.").removeprefix("simulation.")
        if of in ("quantile", "regress"):
            of = "estimate"
        if of == "Book":
            return f"{name} in [book] (or --book)"
        if (of, name) in _OTHER_NAMES:
            return typed_flag(_OTHER_NAMES[of, name], given)
        if name in CLEANING:
            return typed_flag("recode" if name == "recodes" else name, given)
        if of == "read" or of.partition(".")[0] in (*SAMPLES, *TABLES):
            is_of_design = of in _WITH_FLAGS and name in _FLAGGED  # "calibrate" is both.
            if not is_of_design:
                return _file_setting(name, of, given)
        if (of in _WITH_FLAGS and name in _FLAGGED) or (of == "run" and name in _SIMULATE):
            return typed_flag(name, given)
        spelt = super().option(name, of, value, literal)
        # A learner or Mice is written as a call, after --learner or --missing.
        return spelt if of[0].isupper() else f"{spelt} (in Python)"

    def method(self, name: str) -> str:
        return _METHODS.get(name.rpartition(".")[2], f"{name}() (in Python)")


COMMAND_LINE = CommandLineWording()


def worded(message: object) -> str:
    """An error, a warning or a note, for someone at the command line."""
    return as_message(message).worded(COMMAND_LINE)


def show(heading: str, message: object) -> None:
    """Print a message on standard error."""
    click.echo(f"{heading}: {worded(message)}", err=True)


def _value(value: Any, literal: str | None) -> Any:
    """The option's value. A dict or a tuple reaches here as the text that Python prints for it."""
    if isinstance(value, str) and value == literal and value[:1] in ("{", "(", "["):
        try:
            return ast.literal_eval(value)
        except (ValueError, SyntaxError):
            return value
    return value


def typed_flag(name: str, value: Any) -> str:
    flag = flag_of(name)
    if value is None:
        return flag
    if isinstance(value, bool):
        return flag if value else flag_of(f"no_{name}")
    if isinstance(value, dict):
        words = [f"{key}={_typed(each)}" for key, each in value.items()]
    else:
        words = list(map(_typed, value if isinstance(value, list | tuple) else [value]))
    return " ".join(f"{flag} {_quoted(word)}" for word in words) or flag


def _file_setting(name: str, place: str, value: Any) -> str:
    """A setting of one file. `place` is "read" where the file is not known."""
    role, _, part = ("data" if place == "read" else place).partition(".stack.")
    if name in MAPS:
        table = f"{role}.stack.{part}" if part else role
        column = ".COLUMN" if name == "levels" else ""
        return f"[{table}.{name}{column}] of the --config file"
    if name in {setting.name for setting in READING}:
        key = f"{part}:{name}" if part else name
        typed = "..." if value is None else _typed("tab" if value == "\t" else value)
        spelt = f"--{role}-option {_quoted(f'{key}={typed}')}"
        return f"{spelt} (or --reference-option)" if place == "read" else spelt
    if name == "where":
        is_flag = role in SAMPLES and not part
        return typed_flag(f"{role}_where", value) if is_flag else "where, in the --config file"
    if name == "columns":  # The command line reads the columns that the analysis names.
        return "a --formula that names fewer columns"
    return typed_flag(role if name == "path" else name, value)


def _typed(value: Any) -> str:
    """A value as it follows a flag or an equals sign."""
    if isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, list | tuple):
        return ",".join(_in_list(map(_typed, value)))
    return str(value)


def _in_list(items: Iterable[str]) -> Iterable[str]:
    for item in items:
        if re.search(r'[,"\[\]]', item):
            yield '"' + item.replace('"', '""') + '"'
        else:
            yield item


def _quoted(word: str) -> str:
    """The word as a shell takes it. Double quotes are preferred, since Windows has no others."""
    if _NEEDS_NO_QUOTES.fullmatch(word):
        return word
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'
