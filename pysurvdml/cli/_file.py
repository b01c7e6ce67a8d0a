"""One file of a plan: the columns in use, under the plan's names, and its own cleaning."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import click
import pandas as pd

from pysurvdml._base.errors import DataError, OptionError, SurvDMLError
from pysurvdml._base.notes import listing
from pysurvdml._formulas.expressions import evaluate_on
from pysurvdml.cli._config import Cleaning, Plan, Source
from pysurvdml.cli._uses import (
    STAND_IN,
    columns_of,
    design_columns,
    has_dot,
    recode_inputs,
    uses_of,
)
from pysurvdml.files._read import finish, load, require_columns
from pysurvdml.files._table import Code, RawTable, ReadOptions


@dataclass
class File:
    """`table` keeps the codes as they were read, and `frame` has the columns as cleaned so far."""

    source: Source
    path: Path
    cleaning: Cleaning  # Its own, and that for both files.
    table: RawTable
    frame: pd.DataFrame
    is_fixed: bool = False  # It is inside a design from R, which cannot be changed here.
    origins: dict[str, str | None] = field(default_factory=dict)  # What each recode copied.

    def origin(self, name: str) -> str | None:
        """The column of `table` whose codes a column of `frame` stands for."""
        return self.origins.get(name, name)

    def labels(self, name: str) -> Mapping[Code, str]:
        """The value labels behind a column of `frame`, unless the user has turned them off."""
        is_on = self.source.reading.get("labels", True)
        return self.table.labels.get(self.origin(name) or "", {}) if is_on else {}


def open_file(plan: Plan, source: Source, path: Path, *, every_column: bool) -> File:
    """Read the columns in use, and give them the names that the plan calls them by."""
    cleaning = _merged(plan, source)

    def choose(names: list[str]) -> list[str]:
        ours = _renaming(source, names)
        if every_column or has_dot(plan, ours.values()):
            return names
        wanted = wanted_columns(plan, source, ours.values(), STAND_IN)
        keys = {name.casefold() for name in wanted}
        # The error about an absent column offers the nearest of all the names.
        needed = _needed(plan, source, ours.values()) - cleaning.recodes.keys()
        lacks = {name.casefold() for name in needed} - {name.casefold() for name in ours.values()}
        return [n for n in names if lacks or ours[n].casefold() in keys]

    theirs = {new: old for old, new in source.rename.items()}
    codes = {theirs.get(name, name): codes for name, codes in cleaning.missing_codes.items()}
    with _with_reading_advice(source):
        table = load(path, ReadOptions(missing_codes=codes, choose=choose, **source.reading))
    require_columns(path, table.names, source.rename, f"[{source.key}.rename]")
    table = _renamed(table, _renaming(source, table.names), path)
    wanted = wanted_columns(plan, source, table.names, STAND_IN)
    inputs = columns_of(recode_inputs(cleaning.recodes, table.names))
    table = _match_case(table, wanted - (cleaning.recodes.keys() - inputs), path)
    for key in ("missing_codes", "valid_codes"):
        require_columns(path, table.names, getattr(source.cleaning, key), key)
    require_columns(path, table.names, source.levels, f"[{source.key}.levels]")
    return File(source, path, cleaning, table, table.frame)


def wanted_columns(
    plan: Plan, source: Source, names: Collection[str], shared: Collection[str]
) -> set[str]:
    """The columns to take from a file that has `names`, where it has them."""
    cleaning = _merged(plan, source)
    expressions = uses_of(plan, names, shared).expressions
    expressions += recode_inputs(cleaning.recodes, names)
    named = {*cleaning.missing_codes, *source.levels}
    return columns_of(expressions) | design_columns(plan, source.key, names) | named


def apply_codes(file: File, wanted: Collection[str], *, every_column: bool) -> None:
    """Make the missing codes missing, and apply the labels."""
    doubts = [d for d in file.table.doubts if d.column is None or d.column in wanted]
    options = ReadOptions(missing_codes=file.cleaning.missing_codes, **file.source.reading)
    names = [name for name in file.frame if every_column or name in wanted]
    with _with_reading_advice(file.source):
        table = replace(file.table, doubts=doubts)
        file.frame = finish(file.path, table, options, names, file.cleaning.valid_codes)


def apply_recodes(file: File, *, own: bool) -> None:
    """Make the file's own recodes, or else those for both files."""
    for name, recode in file.cleaning.recodes.items():
        if own != (name in file.source.cleaning.recodes):
            continue
        inputs = recode_inputs({name: recode}, file.frame)
        absent = sorted(columns_of(inputs).difference(file.frame))
        if absent and not own and name not in file.frame:
            # Often the outcome, which the survey need not have. The fit says if it is needed.
            note(f"{file.path} has no {listing(absent)}, so {name!r} was not made there.")
            continue
        file.frame = file.frame.assign(**{name: _recoded(file, name, recode)})
        is_copy = inputs and inputs[0].is_bare
        file.origins[name] = file.origin(inputs[0].label) if is_copy else None


def note(text: str) -> None:
    """Say what was done to a file."""
    click.echo(f"Note: {text}", err=True)


def _recoded(file: File, name: str, recode: str | float) -> pd.Series | float:
    if not isinstance(recode, str):
        return recode
    if re.search(r"\bscale\s*\(", recode):
        raise OptionError(
            f"The recode {name!r} would scale the files differently. Put it in the formula."
        )
    try:
        return evaluate_on(recode, file.frame, f"file {file.path}")
    except SurvDMLError as error:
        error.add_note(
            f"This is the recode {name!r} in {file.path}. A labelled column holds its labels; "
            "the file's option labels=false keeps its codes."
        )
        raise


def _merged(plan: Plan, source: Source) -> Cleaning:
    """A file's own recodes come first, and its own codes replace those given for both files."""
    both, own = plan.cleaning, source.cleaning
    return Cleaning(
        both.missing_codes | own.missing_codes,
        both.valid_codes | own.valid_codes,
        own.recodes
        | {name: text for name, text in both.recodes.items() if name not in own.recodes},
    )


def _needed(plan: Plan, source: Source, names: Collection[str]) -> set[str]:
    """The columns without which the run will fail."""
    uses = uses_of(plan, names, STAND_IN)
    if source.key == "data":
        expressions = uses.expressions + recode_inputs(_merged(plan, source).recodes, names)
    else:
        expressions = uses.covariates + uses.benchmarks
        expressions += recode_inputs(source.cleaning.recodes, names)
    return columns_of(expressions) | design_columns(plan, source.key, names)


def _renaming(source: Source, names: list[str]) -> dict[str, str]:
    return {name: source.rename.get(name, name) for name in names}


def _renamed(table: RawTable, names: Mapping[str, str], path: Path) -> RawTable:
    first: dict[str, str] = {}
    for old, new in names.items():
        if first.setdefault(new, old) != old:
            raise DataError(
                f"In {path}, {first[new]!r} and {old!r} would both be named {new!r}. Rename one "
                "of them to something else."
            )
    return RawTable(
        table.frame.rename(columns=names),
        [names.get(name, name) for name in table.names],
        {names.get(name, name): labels for name, labels in table.labels.items()},
        [replace(d, column=d.column and names.get(d.column, d.column)) for d in table.doubts],
    )


def _match_case(table: RawTable, wanted: set[str], path: Path) -> RawTable:
    """SAS and SPSS ignore the case of names, and some exports change it."""
    names = {}
    for name in sorted(wanted.difference(table.names)):
        alike = [other for other in table.frame if str(other).casefold() == name.casefold()]
        if len(alike) == 1 and alike[0] not in wanted:
            names[alike[0]] = name
    if names:
        note(f"In {path}, {listing(names)} stood for {listing(names.values())}.")
    return _renamed(table, names, path)


@contextmanager
def _with_reading_advice(source: Source) -> Iterator[None]:
    """Say how an option of `read` that a message names is given on the command line."""
    try:
        yield
    except SurvDMLError as error:
        if re.search(r"\w=", str(error)):
            error.add_note(
                f"Give such an option as --{source.key}-option KEY=VALUE, or under [{source.key}] "
                "in the --config file."
            )
        raise
