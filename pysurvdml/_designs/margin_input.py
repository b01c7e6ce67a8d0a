"""The ways to write margins: a dict, a tidy frame, or a file that holds one."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DesignError
from pysurvdml._base.labels import as_number, as_text, loose_key
from pysurvdml._base.messages import Message
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import method, option
from pysurvdml._columns.frames import as_frames, column, describe_rows
from pysurvdml._designs.margins import JOINT, Margin, Margins, reconcile
from pysurvdml._designs.total_labels import names_a_total
from pysurvdml._designs.total_rows import find_total_rows
from pysurvdml._designs.units import check_shares_within_groups, refuse_ambiguous_decimals

COUNT_NAMES = ("count", "counts", "n", "freq", "frequency", "total", "population", "pop")
_SHARE_NAMES = ("share", "proportion", "prop", "percent", "percentage", "pct")
_HEADINGS = {
    "variable": ("var", "column", "margin", "name", "term"),
    "level": ("category", "label", "group"),
    "value": (*COUNT_NAMES, *_SHARE_NAMES, "target", "mean"),
}
_EXAMPLE = "{'sex': {'F': 0.51, 'M': 0.49}, 'age': 47.3}"

_Cell = tuple[tuple[object, ...], object]  # Its levels, of which a mean has none, and its number.


def read_margins(
    margins: Any, population_size: float | None = None, most_cells: float = math.inf
) -> Margins:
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
    if (size := sum(np.count_nonzero(table.shares) for table in tables)) > most_cells:
        raise DesignError(
            f"The margins have {size:,} cells, and calibration takes up to {most_cells:,}. "
            "Merge levels, or split a joint margin."
        )
    notes: list[str] = []
    warnings: list[Message] = []
    sums = [float(table.shares.sum()) for table in tables]
    sizes = [total for total in sums if total > 150]  # Each may be the population, or twice it.
    for name, mean in list(means.items()):
        # A mean can be near the population's size by chance, but hardly equal to it.
        slack = 0.01 * mean if names_a_total(name) else 0.5
        is_size = any(abs(total / k - mean) < slack for total in sizes for k in (1, 2))
        if is_size or (names_a_total(name) and mean in (1, 100) and tables):
            sizes.append(means.pop(name))
            notes.append(f"The row {name!r} of the margins is their total, and was left out.")
    if isinstance(population_size, Real):
        sizes.append(population_size)
    tables = [_without_totals(table, sizes, notes, warnings) for table in tables]
    known = reconcile(tables, means, population_size)
    return replace(known, notes=(*notes, *known.notes), warnings=tuple(warnings))


def _without_totals(
    table: Margin, wholes: list[float], notes: list[str], warnings: list[Message]
) -> Margin:
    """The table's own cells, each of which must have its levels."""
    subject = f"The margin {table.name!r}"
    if table.shares.min() >= 0 and table.shares.any():  # Otherwise `reconcile` refuses it.
        totals = find_total_rows(table.cells, table.shares, subject, wholes)
        cells = table.cells[totals.kept].reset_index(drop=True)
        table = Margin(table.columns, cells, table.shares[totals.kept])
        notes += totals.notes
        warnings += totals.warnings + check_shares_within_groups(cells, table.shares, subject)
    if any(map(_is_blank, table.cells.to_numpy(object).ravel())):
        raise DesignError(
            f"{subject} has a number with a missing level. Only a mean has none, and it stands "
            "alone. A level such as 'NA' or 'None' may have been read as missing. If cells were "
            "merged, repeat the level in each row."
        )
    return table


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
    variables, levels, values = (_heading(frame, role) for role in _HEADINGS)
    refuse_ambiguous_decimals(frame, values, "value")
    # Under a merged cell, the name is blank beside each level but the first.
    nameless = np.array([_is_blank(name) for name in variables])
    if (faulty := nameless & (levels.map(_is_blank).to_numpy(bool) | nameless[0])).any():
        raise DesignError(
            f"The table of margins names no variable in {describe_rows(faulty)}. Repeat the "
            "name in each of its rows, also where cells are merged."
        )
    variables = variables.astype(object).mask(nameless).ffill()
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
            f"they are {listing(frame.columns, 8)}. For a cross-table, use "
            f"{method('Design.from_cells')}."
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
    # One label may stand for a total over all the columns, and so may a blank.
    rows = [row or (None,) for row in rows]
    rows = [
        row * len(columns)
        if len(row) == 1 and (row[0] is None or names_a_total(str(row[0])))
        else row
        for row in rows
    ]
    for row in rows:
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
        advice = f"Write margins as {_EXAMPLE}."
        if isinstance(value, str) and re.fullmatch(r"[\d.,]*\d%?", value.strip()):
            advice = (
                f"Read the file with {option('decimal', '.', of='read')} if its commas group "
                f"thousands, or with {option('decimal', ',', of='read')} if they mark decimals."
            )
        raise DesignError(
            f"The margin {name!r} needs a finite number{where}, not {value!r:.60}. {advice}"
        )
    return number
