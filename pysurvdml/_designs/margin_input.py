"""The ways to write margins: a dict, a tidy frame, or a file that holds one."""

import math
import os
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DesignError
from pysurvdml._base.labels import as_number, as_text, loose_key
from pysurvdml._base.notes import listing
from pysurvdml._columns.frames import as_frames, column, describe_rows
from pysurvdml._designs.margins import JOINT, Margin, Margins, reconcile

COUNT_NAMES = ("count", "counts", "n", "freq", "frequency", "total", "population", "pop")
_SHARE_NAMES = ("share", "proportion", "prop", "percent", "percentage", "pct")
_HEADINGS = {
    "variable": ("var", "column", "margin", "name", "term"),
    "level": ("category", "label", "group"),
    "value": (*COUNT_NAMES, *_SHARE_NAMES, "target", "mean"),
}
_EXAMPLE = "{'sex': {'F': 0.51, 'M': 0.49}, 'age': 47.3}"

_Cell = tuple[tuple[object, ...], object]  # Its levels, of which a mean has none, and its number.


def read_margins(margins: Any, population_size: float | None = None) -> Margins:
    """Checked and reconciled margins, however they were written."""
    tables, means = [], {}
    for key, cells in _entries(margins):
        columns = tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)
        name = JOINT.join(columns)
        if not cells or not columns:
            raise DesignError(f"The margin {name!r} is empty. Write margins as {_EXAMPLE}.")
        if len(columns) == len(cells) == 1 and not cells[0][0]:
            means[name] = _number(name, *cells[0])
        else:
            tables.append(_table(columns, cells))
    if not (tables or means):
        raise DesignError(f"There are no margins. Write them as {_EXAMPLE}.")
    return reconcile(tables, means, population_size)


def _entries(margins: Any) -> Iterator[tuple[object, list[_Cell]]]:
    if isinstance(margins, str | os.PathLike):
        margins = import_module("pysurvdml").read(margins)  # Files are a layer above this one.
    if isinstance(margins, pd.Series):
        margins = [margins]
    if isinstance(margins, Mapping):
        for key, given in margins.items():
            yield key, list(_cells(key, given))
    elif isinstance(margins, list | tuple):
        for given in margins:
            if not isinstance(given, pd.Series) or None in given.index.names:
                raise DesignError(
                    "Margins without keys must be Series whose index names its columns, as "
                    f"value_counts() gives. Otherwise write them as {_EXAMPLE}."
                )
            yield tuple(given.index.names), list(_cells(None, given))
    else:
        yield from _tidy_entries(as_frames(margins, "table of margins")[0])


def _cells(key: object, given: object, levels: tuple[object, ...] = ()) -> Iterator[_Cell]:
    """The cells of a number, a nested dict, a Series, or a long or two-way table."""
    columns = list(key) if isinstance(key, tuple) else [key]
    if isinstance(given, pd.DataFrame):
        rest = [name for name in given.columns if name not in columns]
        is_long = len(rest) == 1 and given.shape[1] == len(columns) + 1
        given = given.set_index(columns)[rest[0]] if is_long else given.stack()
    if isinstance(given, pd.Series) and len(columns) > 1 and set(given.index.names) == set(columns):
        given = given.reorder_levels(columns)
    if isinstance(given, Mapping | pd.Series):
        for level, inner in given.items():
            yield from _cells(
                key, inner, levels + (level if isinstance(level, tuple) else (level,))
            )
    else:
        yield levels, given


def _tidy_entries(frame: pd.DataFrame) -> Iterator[tuple[object, list[_Cell]]]:
    variables, levels, values = (_heading(frame, role).tolist() for role in _HEADINGS)
    if (nameless := np.array([_is_blank(name) for name in variables])).any():
        raise DesignError(
            f"The table of margins names no variable in {describe_rows(nameless)}. Repeat the "
            "name in each of its rows."
        )
    entries: dict[object, list[_Cell]] = {}
    for name, level, value in zip(variables, levels, values, strict=True):
        cell = () if _is_blank(level) else level if isinstance(level, tuple) else (level,)
        key = name if isinstance(name, tuple) else as_text(name).strip()
        entries.setdefault(key, []).append((cell, value))
    yield from entries.items()


def _heading(frame: pd.DataFrame, role: str) -> pd.Series:
    found = [name for name in frame if loose_key(name) == role]
    found = found or [name for name in frame if loose_key(name) in _HEADINGS[role]]
    if len(found) != 1:
        fault = f"could take its {role} from {listing(found)}" if found else f"has no {role!r}"
        raise DesignError(
            f"The table of margins {fault}. Name its columns 'variable', 'level' and 'value'; "
            f"they are {listing(frame.columns, 8)}. For a cross-table, use Design.from_cells."
        )
    return column(frame, found[0], "table of margins")


def _table(columns: tuple[str, ...], cells: list[_Cell]) -> Margin:
    name, rows = JOINT.join(columns), [levels for levels, _ in cells]
    if len(columns) == 1 and any(len(row) > 1 or JOINT in str(row[:1]) for row in rows):
        columns = tuple(part.strip() for part in name.split(JOINT))
    if len(columns) > 1:
        rows = [_split(row[0]) if len(row) == 1 else row for row in rows]
    if len(set(columns)) < len(columns):
        raise DesignError(f"The margin {name!r} names a column twice.")
    for row in rows:
        if not row or any(map(_is_blank, row)):
            raise DesignError(
                f"The margin {name!r} has a number with a missing level. Only a mean has none, "
                "and it stands alone. A level such as 'NA' or 'None' may have been read as missing."
            )
        if len(row) != len(columns):
            raise DesignError(
                f"The margin {name!r} needs one level for each of its {len(columns)} column(s), "
                f"but has {JOINT.join(map(as_text, row))!r}. Write a joint margin as "
                "{('sex', 'region'): {('F', 'north'): 120, ...}}, or as 'sex:region' and 'F:north'."
            )
    values = np.array([_number(name, *cell) for cell in cells])
    return Margin(columns, pd.DataFrame(rows, columns=list(columns)), values)


def _split(level: object) -> tuple[str, ...]:
    return tuple(part.strip() for part in as_text(level).split(JOINT))


def _is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.isna(value) is True


def _number(name: str, levels: tuple[object, ...], value: Any) -> float:
    number: float | None
    if isinstance(value, str):  # A mean of "20%" is a share; a table is rescaled anyway.
        text = value.strip()
        number = as_number(text.removesuffix("%"))
        if number and text.endswith("%") and not levels:
            number /= 100
    else:
        try:
            number = None if isinstance(value, bool | np.bool_) else float(value)
        except (TypeError, ValueError):
            number = None
    if number is None or not math.isfinite(number):
        where = f" at {JOINT.join(map(as_text, levels))!r}" if levels else ""
        raise DesignError(
            f"The margin {name!r} needs a finite number{where}, not {value!r:.60}. Write margins "
            f"as {_EXAMPLE}."
        )
    return number
