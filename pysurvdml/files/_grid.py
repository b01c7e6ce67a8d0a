"""From the rows of a text file or a worksheet to its columns, without rows of other things."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import listing
from pysurvdml.files._blocks import LEADING_ROWS, Block, Row
from pysurvdml.files._header import Header, find_header
from pysurvdml.files._strings import any_of, may_equal, trimmed
from pysurvdml.files._table import RawTable, ReadOptions, quoted
from pysurvdml.files._values import (
    Column,
    are_numbers,
    is_blank,
    is_number,
    needs_others,
    type_columns,
)

Blocks = Callable[[], Iterable[Block]]  # Each call starts again at the top.

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|razem|totale|totaal):?", re.I)
_MOST_LINES_SHOWN = 100


def table_from_blocks(blocks: Blocks, options: ReadOptions, sep: str | None) -> RawTable:
    """Name and type the chosen columns. `sep` is None for a worksheet."""
    body = _Body(blocks, options)
    every = [name or f"unnamed_{j + 1}" for j, name in enumerate(body.header.names)]
    columns, names = _gather(body, every, options.chosen(every), options)
    evidence = columns
    if len(columns) < len(set(names)) and needs_others(columns, options, sep):
        evidence, _ = _gather(body, every, every, options)
    frame, doubts = type_columns(columns, evidence, options, sep)
    return RawTable(frame, names, doubts=body.header.doubts + doubts)


class _Body:
    """The rows below the header, less those that are blank or skipped."""

    def __init__(self, blocks: Blocks, options: ReadOptions) -> None:
        self._blocks = blocks
        self._skipped = set(options.skip_rows or ())
        self._unseen = set(self._skipped)
        rows: list[Row] = []
        for block in blocks():
            if block.columns is None or any(map(_is_filled, block.columns.columns)):
                rows += self._filled(block)
            if len(rows) >= LEADING_ROWS and rows[-4].line >= (options.header_row or 0):
                break
        if not rows:
            raise DataError("It is empty.")
        self.header: Header = find_header(rows, options)
        self.leading = rows[self.header.depth :][:LEADING_ROWS]
        if not self.leading:
            raise DataError(
                f"It has column names on line {self.header.row.line}, but no rows of data."
            )

    def rows(self) -> Iterator[Row]:
        """One by one, which is slow: for finding the line of a fault."""
        return chain.from_iterable(map(self._below_header, self._blocks()))

    def tables(self) -> Iterator[pa.Table]:
        """In blocks that have the header's width."""
        for block in self._blocks():
            table = self._in_bulk(block)
            yield self._from_rows(self._below_header(block)) if table is None else table
        self._refuse_unseen()

    def _filled(self, block: Block) -> list[Row]:
        rows = block.rows()
        self._unseen.difference_update(row.line for row in rows)
        return [row for row in rows if row.line not in self._skipped and not row.is_blank]

    def _below_header(self, block: Block) -> list[Row]:
        return [row for row in self._filled(block) if row.line >= self.leading[0].line]

    def _refuse_unseen(self) -> None:
        if self._unseen:
            raise OptionError(f"skip_rows names {listing(self._unseen)}, where no row starts.")

    def _in_bulk(self, block: Block) -> pa.Table | None:
        """The block's own columns, unless some row of it must be dealt with by its line."""
        table, width = block.columns, len(self.header.names)
        if table is None or self.leading[0].line in block.lines:
            return None
        if block.lines.start < self.leading[0].line and any(map(_is_filled, table.columns)):
            return None
        if table.num_columns < self._named or any(line in block.lines for line in self._skipped):
            return None
        if any(map(_is_filled, table.columns[width:])):
            return None
        if len(blank := _rows_equal_to(table, [""] * table.num_columns)):
            table = table.take(np.delete(np.arange(len(table)), blank.to_numpy()))
        absent = [pa.repeat("", len(table))] * (width - table.num_columns)
        return _as_table([*table.columns[:width], *absent])

    def _from_rows(self, rows: list[Row]) -> pa.Table:
        width, named = len(self.header.names), self._named
        for row in rows:
            if len(row.cells) < named or any(map(str.strip, row.cells[width:])):
                raise DataError(
                    f"Line {row.line} has {len(row.cells)} fields, but the header on line "
                    f"{self.header.row.line} names {named}. Look for a separator or decimal comma "
                    "outside quotes, row names, or a cut-off file. If it is a note, set "
                    f"skip_rows=[{row.line}]; if the header or separator is wrong, header_row= or "
                    "sep=."
                )
        padded = ((row.cells + [""] * (width - len(row.cells)))[:width] for row in rows)
        columns = list(zip(*padded, strict=True)) or [()] * width
        return _as_table(list(map(partial(pa.array, type=pa.string()), columns)))

    @property
    def _named(self) -> int:
        """The number of columns up to the last that has a name."""
        return max((j + 1 for j, name in enumerate(self.header.names) if name), default=0)


def _gather(
    body: _Body, every: list[str], chosen: list[str], options: ReadOptions
) -> tuple[list[Column], list[str]]:
    """The chosen columns, and the names of all that have a name or a value."""
    position = {name: j for j, name in reversed(list(enumerate(every)))}
    parts: dict[str, list[pa.Array]] = {name: [] for name in chosen}
    empty = {j for j, name in enumerate(body.header.names) if not name}
    names_again, last, count = False, None, 0
    header = [cell.strip() for cell in body.header.row.cells]
    for table in filter(len, body.tables()):
        for name, chunks in parts.items():
            chunks += table.column(position[name]).chunks
        empty = {j for j in empty if not _is_filled(table.column(j))}
        names_again = names_again or len(_rows_equal_to(table, header)) > 0
        last, count = table.slice(len(table) - 1), count + len(table)
    if names_again and len(every) - len(empty) > 1:
        _refuse_repeated_header(body, header)
    if options.skip_rows is None and count >= 3:
        _refuse_totals(body, last)
        _refuse_units(body, every, options)
    columns = [
        Column(name, pa.chunked_array(parts.pop(name)), options, False)
        for name in chosen
        if position[name] not in empty
    ]
    return columns, [name for j, name in enumerate(every) if j not in empty]


def _as_table(columns: list[pa.Array]) -> pa.Table:
    return pa.table(columns, names=list(map(str, range(len(columns)))))


def _is_filled(cells: pa.ChunkedArray) -> bool:
    return any_of(pc.not_equal(trimmed(cells), ""))


def _rows_equal_to(table: pa.Table, texts: list[str]) -> pa.Array:
    """The positions of the rows whose trimmed cells are `texts`. One column rules most out."""
    if not may_equal(trimmed(table.column(0)), texts[0]):
        return pa.array([], pa.int64())
    rows = None
    for j, text in enumerate(texts):
        cells = table.column(j) if rows is None else table.column(j).take(rows)
        equal = pc.equal(trimmed(cells), text).combine_chunks()
        rows = pc.indices_nonzero(equal).cast(pa.int64()) if rows is None else rows.filter(equal)
        if not len(rows):
            break
    return rows


def _refuse_repeated_header(body: _Body, header: list[str]) -> None:
    def filled(cells: list[str]) -> list[str]:
        return list(filter(None, map(str.strip, cells)))

    names = filled(header)
    lines = [row.line for row in body.rows() if filled(row.cells) == names]
    advice = f"skip_rows={lines}" if len(lines) <= _MOST_LINES_SHOWN else "skip_rows= to such lines"
    raise DataError(
        f"Line {lines[0]} repeats the column names, as in files joined end to end. Set {advice}."
    )


def _refuse_totals(body: _Body, last: pa.Table) -> None:
    word = next(filter(None, (cells[0].as_py().strip() for cells in last.columns)))
    if not _TOTAL.fullmatch(word):
        return
    lines = [row.line for row in body.rows() if word in map(str.strip, row.cells)]
    if len(lines) == 1:
        raise DataError(
            f"Line {lines[0]} starts with {word!r}, like a row of totals. Set "
            f"skip_rows={lines} to leave it out, or skip_rows=[] to keep it."
        )


def _refuse_units(body: _Body, names: list[str], options: ReadOptions) -> None:
    """Stop at one or two rows of text above columns of numbers."""
    if any(map(is_number, body.leading[0].cells)):
        return
    leading = [(row.cells + [""] * len(names))[: len(names)] for row in body.leading]
    for depth in (1, 2):
        words = {
            j: cells[0]
            for j, cells in enumerate(zip(*leading, strict=True))
            if not any(map(is_number, cells[:depth]))
            and not is_blank(cells[0])
            and cells[0].strip() not in options.missing_codes.get(names[j], ())
            and all(is_blank(cell) or is_number(cell) for cell in cells[depth:])
        }
        if len(words) < 2:
            continue
        below = pa.concat_tables(table.select(list(words)) for table in body.tables()).slice(depth)
        above = [w for w, c in zip(words.values(), below.columns, strict=True) if are_numbers(c)]
        if len(above) > 1:
            lines = [row.line for row in body.leading[:depth]]
            raise DataError(
                f"Line {lines[0]} has text ({quoted(above)}) in columns of numbers, like a second "
                f"header or a row of units. Set skip_rows={lines} to leave it out, skip_rows=[] "
                f"to keep it, or header_row={lines[0]} if it holds the names."
            )
