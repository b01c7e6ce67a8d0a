"""From the rows of a text file or a worksheet to its columns, without rows of other things."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import counted, listing
from pysurvdml.files._blocks import LEADING_ROWS, Block, Row
from pysurvdml.files._cells import fits_among_figures, is_blank, is_number
from pysurvdml.files._decimals import needs_others, type_columns
from pysurvdml.files._footnotes import may_be_note, remove_marks, split_notes
from pysurvdml.files._header import Header, find_header, is_from_eurostat
from pysurvdml.files._outline import fill_blank_labels, fill_merged, lift_headings
from pysurvdml.files._sheets import Merge
from pysurvdml.files._strings import any_of, may_equal, trimmed
from pysurvdml.files._table import (
    KEEP_ROWS,
    Doubt,
    RawTable,
    ReadOptions,
    quoted,
    read_option,
    repeated_names,
)
from pysurvdml.files._values import Column, are_numbers

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|razem|totale|totaal):?", re.I)
_MOST_LINES_SHOWN = 100
# Notes and labels written once are sought row by row, which is slow. So they are sought only in
# text up to the first size in bytes, or up to the second if its top or its end suggests them.
_SMALL, _LARGEST_LAID_OUT = 10**5, 2 * 10**7


@dataclass(frozen=True)
class Grid:
    """The cells of a text file or a worksheet."""

    blocks: Callable[[], Iterable[Block]]  # Each call starts again at the top.
    sep: str | None = None  # None for a worksheet.
    size: int = 0  # The bytes of a text file.
    last_row: Row | None = None  # Of a text file.
    merges: Sequence[Merge] = ()


def table_from_grid(grid: Grid, options: ReadOptions) -> RawTable:
    """Name and type the chosen columns."""
    body = _Body(grid, options)
    header = body.header
    every = [name or f"unnamed_{j + 1}" for j, name in enumerate(header.names)]
    columns, names = _gather(body, every, options.chosen(every), options)
    evidence = columns
    if len(columns) < len(set(names)) and needs_others(columns, options, grid.sep):
        evidence, _ = _gather(body, every, every, options)
    frame, doubts = type_columns(columns, evidence, options, grid.sep)
    doubts = [*dict.fromkeys(header.doubts), *repeated_names(filter(None, header.names)), *doubts]
    wording = {name: text for name, text in zip(every, header.wording, strict=False) if text}
    return RawTable(frame, names, doubts=doubts, variable_labels=wording)


class _Body:
    """The rows below the header, less those that are blank, skipped or notes."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self._blocks = grid.blocks
        self._skipped = set(options.skip_rows or ())
        self._unseen = set(self._skipped)
        is_whole = grid.size <= _SMALL and not options.keeps_every_row
        rows, notes = self._top(options, is_whole)
        self.header: Header = find_header(rows, options)
        is_titled = bool(self.header.above) and not options.keeps_every_row
        is_large = _SMALL < grid.size <= _LARGEST_LAID_OUT and not options.keeps_every_row
        if is_large and (is_titled or self._looks_laid_out(rows, grid.last_row)):
            is_whole = True
            rows, notes = self._top(options, is_whole)
        self.is_published = bool(is_titled or notes) or is_from_eurostat(self.header.row)
        rows = rows[self.header.depth :]
        if not rows:
            raise DataError(
                f"It has column names on line {self.header.row.line}, but no rows of data."
            )
        if is_whole and (changes := self._undo_layout(rows, notes, grid.merges)):
            self.header.doubts += changes
            self._blocks = lambda: [Block(range(rows[0].line, rows[-1].line + 1), rows.copy)]
        self.leading = rows[:LEADING_ROWS]

    def _top(self, options: ReadOptions, is_whole: bool) -> tuple[list[Row], list[Row]]:
        """Enough filled rows to find the header; or else all of them, and the notes below."""
        rows: list[Row] = []
        for block in self._blocks():
            if block.columns is None or any(map(_is_filled, block.columns.columns)):
                rows += self._filled(block)
            else:
                self._unseen = {line for line in self._unseen if line not in block.lines}
            is_enough = len(rows) >= LEADING_ROWS and rows[-4].line >= (options.header_row or 0)
            if is_enough and not is_whole:
                break
        if not rows:
            raise DataError("It is empty.")
        return split_notes(rows) if is_whole else (rows, [])

    def _looks_laid_out(self, top: list[Row], last: Row | None) -> bool:
        """Whether the first rows have blanks or headings at the left, or the last may be a note."""
        first = top[self.header.depth :][:LEADING_ROWS]
        blanks = sum(not row.cells[0].strip() or len(row.filled) == 1 for row in first)
        return blanks > 1 or (last is not None and may_be_note(last, len(self.header.names)))

    def _undo_layout(
        self, rows: list[Row], notes: list[Row], merges: Sequence[Merge]
    ) -> list[Doubt]:
        """Make the rows of a table that was laid out for the eye plain. Says what was changed."""
        header, changes = self.header, []
        if notes:
            finding = (
                f"The notes below the table were left out: {counted(len(notes), 'row')}, from line "
                f"{notes[0].line} ({quoted(notes[0].filled[:1])})."
            )
            changes.append(Doubt(finding, KEEP_ROWS))
        changes += fill_merged(rows, merges)
        changes += lift_headings(rows, header, self.is_published)
        changes += fill_blank_labels(rows, header.names, self.is_published)
        if self.is_published:
            changes += remove_marks([header.names, *(row.cells for row in rows)], notes)
        return changes

    def rows_with(self, text: str) -> Iterator[Row]:
        """The rows that have this cell, for naming the line of a fault."""
        for block in self._blocks():
            table = block.columns
            if table is None or any(any_of(pc.equal(trimmed(c), text)) for c in table.columns):
                yield from (row for row in self._below_header(block) if text in row.filled)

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

    def skipping(self, lines: list[int]) -> str:
        """The option that leaves out these lines, with those that are left out already."""
        if len(lines) > _MOST_LINES_SHOWN:
            return f"{read_option('skip_rows')} to such lines"
        return read_option("skip_rows", sorted(self._skipped.union(lines)))

    def _refuse_unseen(self) -> None:
        if self._unseen:
            raise OptionError(
                f"{read_option('skip_rows')} names {listing(self._unseen)}, where no row starts."
            )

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
        uneven = [r for r in rows if len(r.cells) < named or any(map(str.strip, r.cells[width:]))]
        if uneven:
            row = uneven[0]
            raise DataError(
                f"Line {row.line} has {counted(len(row.cells), 'field')}, but the header on line "
                f"{self.header.row.line} names {named}. Look for a separator or decimal comma "
                "outside quotes, row names, or a cut-off file. If it is a note, set "
                f"{self.skipping([row.line for row in uneven])}; if the header or separator is "
                f"wrong, {read_option('header_row')} or {read_option('sep')}."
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
        _check_totals(body, last)
        _refuse_units(body, every, options)
    columns = [
        Column(name, pa.chunked_array(parts.pop(name)), options, body.is_published)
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
    names = list(filter(None, header))
    repeats = (row.line for row in body.rows_with(names[0]) if row.filled == names)
    lines = list(islice(repeats, _MOST_LINES_SHOWN + 1))
    raise DataError(
        f"Line {lines[0]} repeats the column names, as in files joined end to end. "
        f"Set {body.skipping(lines)}."
    )


def _check_totals(body: _Body, last: pa.Table) -> None:
    """Stop at a last row of totals. In a published table one is expected, so it is only named."""
    word = next(filter(None, (cells[0].as_py().strip() for cells in last.columns)))
    if not _TOTAL.fullmatch(word):
        return
    lines = [row.line for row in islice(body.rows_with(word), 2)]
    if len(lines) != 1:
        return
    finding = f"Line {lines[0]} starts with {word!r}, like a row of totals."
    advice = f"Set {body.skipping(lines)} to leave it out"
    if not body.is_published:
        raise DataError(f"{finding} {advice}, or {read_option('skip_rows', [])} to keep it.")
    body.header.doubts.append(Doubt(f"{finding} It was kept.", f"{advice}."))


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
        if len(words) < 2 or all(map(fits_among_figures, words.values())):
            continue
        below = pa.concat_tables(table.select(list(words)) for table in body.tables()).slice(depth)
        above = [w for w, c in zip(words.values(), below.columns, strict=True) if are_numbers(c)]
        if len(above) > 1:
            lines = [row.line for row in body.leading[:depth]]
            raise DataError(
                f"Line {lines[0]} has text ({quoted(above)}) in columns of numbers, like a second "
                f"header or a row of units. Set {body.skipping(lines)} to leave it out, "
                f"{read_option('skip_rows', [])} to keep it, or "
                f"{read_option('header_row', lines[0])} if it holds the names."
            )
