"""Finding the table among the rows of a text file or a worksheet."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import listing
from pysurvdml.files._table import Doubt, RawTable, ReadOptions
from pysurvdml.files._values import is_blank, is_number, tidy_text, type_columns

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|razem|totale|totaal):?", re.I)
_LEADING_ROWS = 50


class Row(NamedTuple):
    """A row's cells as text, and the line at which it starts, counting from 1."""

    line: int
    cells: list[str]


def table_from_rows(rows: list[Row], options: ReadOptions, sep: str | None) -> RawTable:
    """Name and type the columns. `sep` is None for a worksheet."""
    skipped = set(options.skip_rows or ())
    if absent := skipped - {row.line for row in rows}:
        raise OptionError(f"skip_rows names {listing(list(absent))}, where no row starts.")
    rows = [row for row in rows if row.line not in skipped and any(map(str.strip, row.cells))]
    if not rows:
        raise DataError("It is empty.")
    start = _find_header(rows, options.header_row)
    header, body = rows[start], rows[start + 1 :]
    if not body:
        raise DataError(f"It has column names on line {header.line}, but no rows of data.")
    doubts = []
    if start and options.header_row is None:
        doubts.append(
            Doubt(
                f"The column names were taken from line {header.line}, and the text above them "
                "was skipped. Set header_row= to confirm or change that."
            )
        )
    columns = _columns(header, body)
    _refuse_other_rows(columns, header, body, options)
    frame, column_doubts = type_columns(columns, options, sep)
    return RawTable(frame, doubts=doubts + column_doubts)


def _find_header(rows: list[Row], stated: int | None) -> int:
    """Pass over titles and export details, which are sparser than the names below them."""
    if stated is not None:
        lines = [row.line for row in rows]
        if stated not in lines:
            raise OptionError(f"header_row={stated!r} is a blank line or not in the file.")
        return lines.index(stated)
    leading = [[cell for cell in row.cells if cell.strip()] for row in rows[:_LEADING_ROWS]]
    widest = max(map(len, leading))
    start = next(i for i, cells in enumerate(leading) if len(cells) > widest / 2)
    if len(leading[0]) == widest - 1 and not rows[0].cells[0].strip():
        start = 0  # The first column holds row names.
    elif any(map(is_number, leading[-1])):
        # Names may follow a row of details or of group headings, as a fuller row with no number.
        full = next(i for i, cells in enumerate(leading) if len(cells) >= widest - (widest > 3))
        start = start if any(map(is_number, leading[full])) else max(start, full)
    if sum(map(is_number, leading[start])) >= len(leading[start]) / 2:
        raise DataError(
            f"Line {rows[start].line} holds numbers ({listing(leading[start])}) where column names "
            "should be. Add a row of names, or set header_row= to the line that has them."
        )
    return start


def _columns(header: Row, body: list[Row]) -> dict[str, np.ndarray]:
    names = [tidy_text(cell) for cell in header.cells]
    while not names[-1]:
        names.pop()
    width = len(header.cells)
    for row in body:
        if len(row.cells) < len(names) or any(map(str.strip, row.cells[width:])):
            raise DataError(
                f"Line {row.line} has {len(row.cells)} fields, but the header on line "
                f"{header.line} names {len(names)}. Look for a separator or decimal comma outside "
                f"quotes, row names, or a cut-off file. If it is a note, set skip_rows=[{row.line}]"
                "; if the header or separator is wrong, header_row= or sep=."
            )
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise DataError(f"Line {header.line} names {listing(repeated)} twice. Rename one of them.")
    grid = np.full((len(body), width), "", dtype=object)
    for i, row in enumerate(body):
        grid[i, : len(row.cells)] = row.cells[:width]
    names += [""] * (width - len(names))
    return {
        name or f"unnamed_{j + 1}": grid[:, j]
        for j, name in enumerate(names)
        if name or any(map(str.strip, grid[:, j]))
    }


def _refuse_other_rows(
    columns: dict[str, np.ndarray], header: Row, body: list[Row], options: ReadOptions
) -> None:
    """Stop at rows that are not respondents: repeated headers, units and totals."""
    if repeats := [row.line for row in body if row.cells == header.cells and len(columns) > 1]:
        raise DataError(
            f"Line {repeats[0]} repeats the column names, as in files joined end to end. "
            f"Set skip_rows={repeats}."
        )
    if options.skip_rows is not None or len(body) < 3:
        return
    last = next(cell.strip() for cell in body[-1].cells if cell.strip())
    if _TOTAL.fullmatch(last) and not any(last in row.cells for row in body[:-1]):
        raise DataError(
            f"Line {body[-1].line} starts with {last!r}, like a row of totals. Set "
            f"skip_rows=[{body[-1].line}] to leave it out, or skip_rows=[] to keep it."
        )
    if any(map(is_number, body[0].cells)):
        return
    for depth in (1, 2):  # Survey software exports up to two rows of question text.
        words = [
            cells[0]
            for name, cells in columns.items()
            if not any(map(is_number, cells[:depth]))
            and not is_blank(cells[0])
            and cells[0].strip() not in options.missing_codes.get(name, ())
            and _all_numbers(cells[depth:])
        ]
        if len(words) > 1:
            lines = [row.line for row in body[:depth]]
            raise DataError(
                f"Line {lines[0]} has text ({listing(words)}) in columns of numbers, like a second "
                f"header or a row of units. Set skip_rows={lines} to leave it out, skip_rows=[] "
                f"to keep it, or header_row={lines[0]} if it holds the names."
            )


def _all_numbers(cells: np.ndarray) -> bool:
    values = [cell for cell in pd.unique(cells) if not is_blank(cell)]
    return bool(values) and all(map(is_number, values))
