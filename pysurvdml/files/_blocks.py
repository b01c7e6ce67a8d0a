"""Splitting UTF-8 text into cells, a block of lines at a time.

Python's csv module defines what the text means, and knows each row's line. pyarrow is some
twenty times quicker, but is lenient about quotation marks and knows no lines. So it gets each
block on which the two are sure to agree, and that block is split again only if it has a fault.
"""

import codecs
import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pysurvdml._base.errors import DataError
from pysurvdml.files._encoding import as_one_value
from pysurvdml.files._table import Doubt

BLOCK_BYTES = 1 << 20
LEADING_ROWS = 50  # Titles and headers are sought in these.
MOST_COLUMNS = 50_000
_MANY_ROWS = 5_000
_BYTES_PER_COLUMN = 2_000  # A wide file gets longer blocks, since each array has a fixed cost.
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n|\Z)")


class Row(NamedTuple):
    """A row's cells as text, and the line at which it starts, counting from 1."""

    line: int
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.cells))

    @property
    def filled(self) -> list[str]:
        """The cells that are not blank, trimmed."""
        return list(filter(None, map(str.strip, self.cells)))

    def adjoins(self, below: "Row") -> bool:
        """Whether no blank line lies between this row and the one `below`."""
        return below.line <= self.line + 1 + sum(cell.count("\n") for cell in self.cells)


@dataclass(frozen=True)
class Block:
    """Some successive rows. Where they are regular, `columns` has their cells too."""

    lines: range
    rows: Callable[[], list[Row]]
    columns: pa.Table | None = None


class Splitter:
    """The blocks of `content`, from the byte at `start`."""

    def __init__(self, content: bytes, start: int, sep: str) -> None:
        self._content, self._start, self._sep = content, start, sep
        self.doubts: dict[int, Doubt] = {}  # By line, since a block may be split twice.

    def blocks(self) -> Iterator[Block]:
        rows, start, line = self._split(self._start, self._start, 1, LEADING_ROWS)
        if _has_row_names(self._content[self._start : start], rows):
            rows[0].cells.insert(0, "")
        yield Block(range(1, line), rows.copy)
        width = _last_width(rows, 1)
        while start < len(self._content):
            stop = self._end_of_block(start, max(BLOCK_BYTES, _BYTES_PER_COLUMN * width))
            text = self._content[start:stop]
            lines = range(line, line + _count_lines(text))
            if (columns := self._in_bulk(text, width, len(lines))) is not None:
                yield Block(lines, partial(self._rows, start, stop, line), columns)
                start, line = stop, lines.stop
            else:
                rows, start, line = self._split(start, stop, line)
                yield Block(range(lines.start, line), rows.copy)
                width = _last_width(rows, width)

    def _rows(self, start: int, stop: int, line: int) -> list[Row]:
        return self._split(start, stop, line)[0]

    def _split(
        self, start: int, stop: int, first_line: int, at_least: int = 0
    ) -> tuple[list[Row], int, int]:
        """Whole rows, until `stop` and `at_least` filled ones. Also the next byte and line."""
        position = start

        def lines() -> Iterator[str]:
            nonlocal position
            for found in _LINE.finditer(self._content, start):
                if found[0]:
                    position = found.end()
                    yield found[0].decode()

        reader = csv.reader(lines(), delimiter=self._sep, skipinitialspace=True, strict=True)
        rows, line = [], first_line
        try:
            for cells in reader:
                rows.append(row := Row(line, cells))
                line = first_line + reader.line_num
                if len(cells) > MOST_COLUMNS or line > row.line + 1:
                    self._check_large(row, line - 1)
                if len(rows) >= _MANY_ROWS:  # A million blank rows may follow a few filled ones.
                    at_least = 0
                elif at_least and not row.is_blank:
                    at_least -= 1
                if position >= stop and not at_least:
                    break
        except csv.Error as error:
            raise DataError(
                f"A quotation mark in the row at line {line} is stray or never closed ({error}). "
                'Mend it; inside a quoted value, a quotation mark is written "".'
            ) from None
        return rows, position, line

    def _check_large(self, row: Row, last_line: int) -> None:
        if len(row.cells) > MOST_COLUMNS:
            raise DataError(
                f"Line {row.line} has {len(row.cells):,} fields, past the limit of "
                f"{MOST_COLUMNS:,} columns. A table has one line for each row."
            )
        if any(_holds_rows(cell, self._sep, len(row.cells)) for cell in row.cells):
            self.doubts[row.line] = Doubt(
                f"One quoted value runs from line {row.line} to line {last_line} and looks like "
                "rows of data.",
                "If a quotation mark there is stray, remove it.",
            )

    def _end_of_block(self, start: int, size: int) -> int:
        """The end of a line near `size` bytes on, outside quotation marks if one is near."""
        stop, quotes = start, 0
        for _, found in zip(range(100), _LINE.finditer(self._content, start + size), strict=False):
            more = np.frombuffer(self._content, np.uint8)[stop : found.end()]
            quotes += int(np.count_nonzero(more == ord('"')))
            stop = found.end()
            if quotes % 2 == 0:
                break
        return stop

    def _in_bulk(self, text: bytes, width: int, lines: int) -> pa.Table | None:
        """The block's columns, if its rows all have this width and nothing in it is doubtful."""
        names = list(map(str, range(width)))
        if text.isspace():
            return pa.table([pa.array([], pa.string())] * width, names=names)
        if not _is_regular(text, self._sep):
            return None
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(text) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self._sep, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) < lines and b'"' in text:
            for cells in table.columns:
                crowded = pc.greater_equal(pc.count_substring(cells, self._sep), width - 1)
                if any(_holds_rows(c, self._sep, width) for c in cells.filter(crowded).to_pylist()):
                    return None
        return table


def _is_regular(text: bytes, sep: str) -> bool:
    """Whether each quotation mark that opens a value is closed, and no space comes before it."""
    if not sep.isascii() or text.startswith(codecs.BOM_UTF8):
        return False
    if b'"' not in text and sep != " ":
        return True
    mark = rf"\x{ord(sep):02x}"
    bare, within = rf'[^" {mark}\r\n][^{mark}\r\n]*', r'"([^"]|"")*"'
    # Spaces that separate come singly: the csv module takes a run of them as one.
    value = f"({within}|{bare})" if sep == " " else f"({within}| *({bare})?)"
    row = f"({value}({mark}{value})*)?"
    pattern = rf"\A{row}([\r\n]{row})*\z"
    return pc.match_substring_regex(as_one_value(text), pattern)[0].as_py()


def _count_lines(text: bytes) -> int:
    raw = np.frombuffer(text, np.uint8)
    ends = raw == ord("\n")
    if b"\r" in text:
        ends[:-1] |= (raw[:-1] == ord("\r")) & ~ends[1:]
    return int(np.count_nonzero(ends[:-1])) + 1


def _last_width(rows: list[Row], default: int) -> int:
    return next((len(row.cells) for row in reversed(rows) if not row.is_blank), default)


def _has_row_names(text: bytes, rows: list[Row]) -> bool:
    """R's write.table starts each row with a quoted name, for which the header has no field."""
    return (
        bool(re.match(rb'"[^\r\n]*"\r?\n"[0-9]+"', text))
        and all(len(row.cells) == len(rows[0].cells) + 1 for row in rows[1:])
        and any(row.cells[-1] for row in rows[1:])
        and len({row.cells[0] for row in rows[1:]}) == len(rows) - 1
    )


def _holds_rows(cell: str, sep: str, width: int) -> bool:
    breaks = len(cell.splitlines()) - 1
    return breaks > 0 and cell.count(sep) >= breaks * max(width - 1, 1)
