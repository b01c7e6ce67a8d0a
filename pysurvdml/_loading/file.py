"""One file: the columns in use, under the user's names, and its own cleaning."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from pysurvdml._base.errors import DataError, OptionError, SurvDMLError
from pysurvdml._base.messages import Message, Topic, as_message
from pysurvdml._base.notes import listing, nearest
from pysurvdml._formulas.expressions import evaluate_on
from pysurvdml._harmonising.codes import level_codes, set_level_codes
from pysurvdml._loading.advice import about
from pysurvdml._loading.request import Cleaning, Request, Source
from pysurvdml._loading.rows import chosen_rows
from pysurvdml._loading.uses import (
    STAND_IN,
    columns_of,
    design_columns,
    has_dot,
    recode_inputs,
    uses_of,
)
from pysurvdml.files._read import finish, load
from pysurvdml.files._table import Code, RawTable, ReadOptions


@dataclass
class File:
    """`table` keeps the codes as they were read, and `frame` has the columns as cleaned so far."""

    source: Source
    path: Path
    cleaning: Cleaning  # Its own, and that for both files.
    table: RawTable
    frame: pd.DataFrame
    note: Callable[[Message], object]
    names_as_read: list[str] = field(default_factory=list)  # Before they were renamed.
    is_fixed: bool = False  # It is inside a design from R, which cannot be changed here.
    origins: dict[str, str | None] = field(default_factory=dict)  # What each recode copied.

    def origin(self, name: str) -> str | None:
        """The column of `table` whose codes a column of `frame` stands for."""
        return self.origins.get(name, name)

    def labels(self, name: str) -> Mapping[Code, str]:
        """The value labels behind a column of `frame`, unless the user has turned them off."""
        is_on = self.source.reading.get("labels", True)
        return self.table.labels.get(self.origin(name) or "", {}) if is_on else {}


def open_files(request: Request, sources: list[Source]) -> list[File]:
    """Read one sample's files. A setting that stacked files share must suit one of them."""
    files = [_open(request, source, path) for source in sources for path in source.paths]
    for file in files:
        source = file.source
        named: dict[str, Collection[str]] = {
            "missing_codes": source.cleaning.missing_codes,
            "valid_codes": source.cleaning.valid_codes,
            "levels": source.levels,
            "rename": source.rename,
        }
        for key, names in named.items():
            for name in names:
                _require_column(file, files, key, name)
    return files


def wanted_columns(
    request: Request, source: Source, names: Collection[str], shared: Collection[str]
) -> set[str]:
    """The columns to take from a file that has `names`, where it has them."""
    cleaning = _merged(request, source)
    expressions = uses_of(request.analysis, names, shared).expressions
    expressions += recode_inputs(cleaning.recodes, names)
    named = {*cleaning.missing_codes, *source.levels}
    return columns_of(expressions) | design_columns(request, source, names) | named


def apply_codes(file: File, wanted: Collection[str], *, every_column: bool) -> None:
    """Make the missing codes missing, and apply the labels."""
    doubts = [d for d in file.table.doubts if d.column is None or d.column in wanted]
    options = ReadOptions(missing_codes=file.cleaning.missing_codes, **file.source.reading)
    names = [name for name in file.frame if every_column or name in wanted]
    with about(file.source):
        table = replace(file.table, doubts=doubts)
        file.frame = finish(file.path, table, options, names, file.cleaning.valid_codes)


def apply_own_recodes(files: list[File]) -> None:
    """Make one sample's recodes. A stacked file may lack the inputs that another has."""
    known = {name for file in files for name in (*file.table.names, *file.cleaning.recodes)}
    for file in files:
        for name, recode in file.source.cleaning.recodes.items():
            inputs = columns_of(recode_inputs({name: recode}, known))
            _apply_recode(file, name, may_skip=file.source.part is not None and inputs <= known)


def apply_shared_recodes(file: File) -> None:
    """Make the recodes for both samples. The survey need not have the inputs of an outcome."""
    for name in file.cleaning.recodes:
        if name not in file.source.cleaning.recodes:
            _apply_recode(file, name, may_skip=True)


def _open(request: Request, source: Source, path: Path) -> File:
    """Read the columns in use, give them the user's names, and keep the chosen rows."""
    cleaning = _merged(request, source)

    def choose(names: list[str]) -> list[str]:
        try:
            return _columns_to_read(request, source, names)
        except SurvDMLError:  # A fault in an expression is not the file's. It is raised below.
            return []

    theirs = {new: old for old, new in source.rename.items()}
    codes = {theirs.get(name, name): codes for name, codes in cleaning.missing_codes.items()}
    with about(source):
        table = load(path, ReadOptions(missing_codes=codes, choose=choose, **source.reading))
    names_as_read = table.names
    table = _renamed(table, _renaming(source, table.names), path)
    wanted = wanted_columns(request, source, table.names, STAND_IN)
    inputs = columns_of(recode_inputs(cleaning.recodes, table.names))
    made_here = cleaning.recodes.keys() - inputs
    table = _match_case(table, wanted - made_here - {request.stack_column}, path, request.note)
    if source.where is not None:
        rows = chosen_rows(source, path, table, cleaning.missing_codes, request.note)
        table.frame = table.frame[rows].reset_index(drop=True)
    return File(source, path, cleaning, table, table.frame, request.note, names_as_read)


def _columns_to_read(request: Request, source: Source, names: list[str]) -> list[str]:
    ours = _renaming(source, names)
    if request.reads_whole(source) or has_dot(request.analysis, ours.values()):
        return names
    needed = _needed(request, source, ours.values())
    if not _casefolded(needed) <= _casefolded(ours.values()):
        return names  # So that the error about an absent column can offer the nearest name.
    wanted = _casefolded(wanted_columns(request, source, ours.values(), STAND_IN))
    return [name for name in names if ours[name].casefold() in wanted]


def _casefolded(names: Collection[str]) -> set[str]:
    return {name.casefold() for name in names}


def _require_column(file: File, files: list[File], key: str, name: str) -> None:
    """Refuse a setting that names a column which the file, or the whole stack, lacks."""
    holders = [file] if file.source.part is None else files
    known = [
        str(column)
        for each in holders
        for column in (each.names_as_read if key == "rename" else each.table.names)
    ]
    if name not in known:
        raise DataError(
            f"{file.source.option(key)} names {name!r}, which is not in {file.path}. "
            + nearest(name, known)
        )


def _apply_recode(file: File, name: str, *, may_skip: bool) -> None:
    recode = file.cleaning.recodes[name]
    inputs = recode_inputs({name: recode}, file.frame)
    absent = sorted(columns_of(inputs).difference(file.frame))
    if absent and may_skip and name not in file.frame:  # The fit says if it is needed.
        finding = f"{file.path} has no {listing(absent)}, so {name!r} was not made there."
        file.note(Message(finding, topic=Topic.CODING))
        return
    copied = inputs[0].label if inputs and inputs[0].is_bare else None
    file.frame = file.frame.assign(**{name: _recoded(file, name, recode)})
    set_level_codes(file.frame, name, level_codes(file.frame, copied) if copied else {})
    file.origins[name] = file.origin(copied) if copied else None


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
        text = f"{as_message(error).template}\nThis is the recode {name!r} in {file.path}."
        if any(map(file.labels, columns_of(recode_inputs({name: recode}, file.frame)))):
            text += (
                f" A labelled column holds its labels; {file.source.option('labels', False)} "
                "keeps its codes."
            )
        raise type(error)(text) from error.__cause__


def _merged(request: Request, source: Source) -> Cleaning:
    """A file's own recodes come first, and its own codes replace those given for both samples."""
    both, own = request.cleaning, source.cleaning
    return Cleaning(
        both.missing_codes | own.missing_codes,
        both.valid_codes | own.valid_codes,
        own.recodes
        | {name: text for name, text in both.recodes.items() if name not in own.recodes},
    )


def _needed(request: Request, source: Source, names: Collection[str]) -> set[str]:
    """The columns without which the analysis will fail."""
    uses, recodes = uses_of(request.analysis, names, STAND_IN), _merged(request, source).recodes
    if source.role == "data":
        expressions = uses.expressions + recode_inputs(recodes, names)
    else:
        expressions = uses.covariates + uses.benchmarks
        expressions += recode_inputs(source.cleaning.recodes, names)
    needed = columns_of(expressions) | design_columns(request, source, names)
    return needed - {*recodes, request.stack_column}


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
    return table.renamed(names)


def _match_case(
    table: RawTable, wanted: set[str], path: Path, note: Callable[[Message], object]
) -> RawTable:
    """SAS and SPSS ignore the case of names, and some exports change it."""
    names = {}
    for name in sorted(wanted.difference(table.names)):
        alike = [other for other in table.frame if str(other).casefold() == name.casefold()]
        if len(alike) == 1 and alike[0] not in wanted:
            names[alike[0]] = name
    if names:
        finding = f"In {path}, {listing(names)} stood for {listing(names.values())}."
        note(Message(finding, topic=Topic.CODING))
    return _renamed(table, names, path)
