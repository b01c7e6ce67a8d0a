"""The arguments of `read_samples`, checked."""

import inspect
import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import pandas as pd

from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_text
from pysurvdml._base.messages import Message
from pysurvdml._base.notes import listing, nearest
from pysurvdml._base.wording import option
from pysurvdml.files import read
from pysurvdml.files._table import Code

Values = dict[str, Any]
READ_OPTIONS = tuple(
    name
    for name in inspect.signature(read).parameters
    if name not in ("path", "columns", "missing_codes")
)
_MAPS = ("missing_codes", "valid_codes", "recodes", "rename", "levels")
_TABLE_KEYS = ("path", "where", *READ_OPTIONS)
_SAMPLE_KEYS = (*_TABLE_KEYS, *_MAPS)


def own_option(name: str, value: object = None) -> str:
    """The placeholder for an argument of `read_samples`, or for a key of its `design`."""
    return option(name, value, of="read_samples")


@dataclass
class Cleaning:
    """What to do to columns before the fit. A recode is an expression, or a constant."""

    missing_codes: dict[str, list[Code]] = field(default_factory=dict)
    valid_codes: dict[str, list[Code]] = field(default_factory=dict)
    recodes: dict[str, str | float] = field(default_factory=dict)


@dataclass
class Source:
    """One file, or its imputed copies, with the way to read it."""

    role: str  # The argument that gave it: "data", "reference", "margins", "calibrate" or "frame".
    paths: list[Path] = field(default_factory=list)
    reading: Values = field(default_factory=dict)
    cleaning: Cleaning = field(default_factory=Cleaning)
    rename: dict[str, str] = field(default_factory=dict)  # From the file's name to the user's.
    levels: dict[str, dict[str, str]] = field(default_factory=dict)  # By column, old to new.
    where: str | None = None
    part: str | None = None  # Its name, if it is one of several stacked files.

    @property
    def place(self) -> str:
        """Where its settings are given, such as "data" or "data.stack.spring"."""
        return self.role if self.part is None else f"{self.role}.stack.{self.part}"

    def option(self, name: str, value: object = None) -> str:
        """The placeholder for one of this file's own settings."""
        return option(name, value, of=self.place)


@dataclass
class Analysis:
    """The parts of the coming analysis that name columns."""

    formula: str | None
    covariates: list[str]
    by: list[str]
    subset: list[str]
    benchmarks: list[str]
    columns: list[str]


@dataclass
class Request:
    """All that `read_samples` was asked to do."""

    data: list[Source]  # One, or else one for each stacked file.
    stack_column: str | None  # None unless the files are stacked.
    reference: Source
    cleaning: Cleaning  # For both samples.
    design: Values
    analysis: Analysis
    every_column: bool
    note: Callable[[Message], object]
    margin_columns: set[str] = field(default_factory=set)  # Known once their file is read.

    def reads_whole(self, source: Source) -> bool:
        """Whether to take all a file's columns. A census table's may show which rows are totals."""
        return self.every_column or (source.role == "reference" and "count" in self.design)


def data_sources(given: object) -> tuple[list[Source], str | None]:
    """The panel's one source; or one for each stacked file, and the column that names them."""
    settings = _settings(given, "data", (*_SAMPLE_KEYS, "stack", "stack_column"))
    parts, column = settings.pop("stack", None), settings.pop("stack_column", None)
    stack = option("stack", of="data")
    if parts is None:
        if column is not None:
            raise OptionError(f"{option('stack_column', of='data')} needs {stack}.")
        return [_source(settings, "data")], None
    if "path" in settings:
        raise OptionError(
            f"Give the panel's files either as {option('path', of='data')}, where several are "
            f"imputed copies of the same people, or as {stack}, where they hold different people."
        )
    if column is not None and not (isinstance(column, str) and column.strip()):
        raise OptionError(f"{option('stack_column', of='data')} must be a name, not {column!r}.")
    sources = [
        _source(_inheriting(settings, _settings(own, "stack", _SAMPLE_KEYS)), "data", name)
        for name, own in _named_parts(parts).items()
    ]
    if not sources or any(len(source.paths) != 1 for source in sources):
        raise OptionError(f"{stack} needs one file for each of its parts.")
    uses = Counter(source.paths[0].expanduser().resolve() for source in sources)
    for source in sources:
        is_whole = source.where == settings.get("where") and "sheet" not in source.reading
        if is_whole and uses[source.paths[0].expanduser().resolve()] > 1:
            raise OptionError(f"{stack} has {source.paths[0]} twice. Give each file once.")
    return sources, column or "file"


def reference_source(given: object) -> Source:
    """The survey or census table. It has no paths where margins or R's design take its place."""
    if given is None:
        return Source("reference")
    if isinstance(given, Mapping) and "stack" in given:
        raise OptionError(
            "Only the panel's files can be stacked. Combining surveys needs new weights and "
            "strata, so do that first, as the survey's documentation says."
        )
    return _source(_settings(given, "reference", _SAMPLE_KEYS), "reference")


def table_source(given: object, role: str) -> Source:
    """A file of margins or of clusters, which is read as it stands."""
    source = _source(_settings(given, role, _TABLE_KEYS), role)
    if len(source.paths) != 1:
        raise OptionError(f"{own_option(role)} takes one file.")
    return source


def cleaning_from(settings: Mapping[str, Any]) -> Cleaning:
    """The missing codes, valid codes and recodes among some settings."""
    parts = {each.name: _mapping(settings.get(each.name), each.name) for each in fields(Cleaning)}
    for key in ("missing_codes", "valid_codes"):
        if not all(map(pd.api.types.is_list_like, parts[key].values())):
            raise OptionError(f"{own_option(key)} needs a list for each column, such as [99].")
        parts[key] = {name: list(codes) for name, codes in parts[key].items()}
    if not all(isinstance(each, str | int | float) for each in parts["recodes"].values()):
        raise OptionError(f"Each of {own_option('recodes')} must be an expression, or a number.")
    return Cleaning(**parts)


def texts(given: Any, name: str) -> list[str]:
    """An argument that takes one text or several."""
    if given is None:
        return []
    items = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(item, str) for item in items):
        raise OptionError(f"{own_option(name)} must be text, not {given!r:.60}.")
    return items


def require_known_keys(settings: Mapping[str, Any], role: str, known: Collection[str]) -> None:
    """Refuse a key that would be ignored."""
    for key in settings:
        if key not in known:
            raise OptionError(f"{key!r} is not a key of {role}. {nearest(str(key), known)}")


def _settings(given: object, role: str, known: Collection[str]) -> Values:
    settings = dict(given) if isinstance(given, Mapping) else {"path": given}
    require_known_keys(settings, role, known)
    return settings


def _source(settings: Values, role: str, part: str | None = None) -> Source:
    levels = _mapping(settings.get("levels"), "levels")
    conditions = texts(settings.get("where"), "where")
    if len(conditions) > 1:
        raise OptionError(f"{option('where', of=role)} takes one condition. Join them with &.")
    return Source(
        role,
        _paths(settings.get("path", []), role),
        {key: value for key, value in settings.items() if key in READ_OPTIONS},
        cleaning_from(settings),
        _text_map(settings.get("rename"), "rename"),
        {name: _text_map(changes, "levels") for name, changes in levels.items()},
        conditions[0] if conditions else None,
        part,
    )


def _paths(given: Any, role: str) -> list[Path]:
    paths = list(given) if isinstance(given, list | tuple) else [given]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise OptionError(f"{role} must name a file, but it is a {type(path).__name__}.")
    return [Path(path) for path in paths]


def _mapping(given: object, name: str) -> Values:
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(f"{own_option(name)} must be a dict, not {given!r:.60}.")
    return dict(given or {})


def _text_map(given: object, name: str) -> dict[str, str]:
    changes = _mapping(given, name)
    if not all(isinstance(new, str | int | float) and new == new for new in changes.values()):
        raise OptionError(
            f"{own_option(name)} must give a new name for each old one. To make a value missing, "
            f"list it in {own_option('missing_codes')}."
        )
    return {as_text(old): as_text(new) for old, new in changes.items()}


def _named_parts(parts: object) -> Values:
    """Each stacked file under its name, which by default is the file's without its ending."""
    if isinstance(parts, Mapping):
        return {as_text(name): own for name, own in parts.items()}
    paths = _paths(parts, "stack")
    names = [path.stem for path in paths]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise OptionError(
            f"Several stacked files are called {listing(repeated)}. Give each its own name, as in "
            f"{option('stack', {'first': str(paths[0])}, of='data')}."
        )
    return dict(zip(names, paths, strict=True))


def _inheriting(common: Values, own: Values) -> Values:
    """A stacked file's settings: those of the whole panel, with its own laid over them."""
    settings = common | own
    for key in _MAPS:
        settings[key] = _mapping(common.get(key), key) | _mapping(own.get(key), key)
    for name, changes in _mapping(common.get("levels"), "levels").items():
        own_changes = _mapping(settings["levels"][name], "levels")
        settings["levels"][name] = _mapping(changes, "levels") | own_changes
    if "where" in common and "where" in own:
        settings["where"] = f"({common['where']}) & ({own['where']})"
    return settings
