"""Excel workbooks, whose cells go through the same checks as text."""

import datetime
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml.files._blocks import Block, Row
from pysurvdml.files._grid import Grid, table_from_grid
from pysurvdml.files._sheets import Book, Merge, SheetRow
from pysurvdml.files._table import Doubt, RawTable, ReadOptions, read_option

_THOUSANDS_POINT = re.compile(r"[0-9]\.[0-9]{3}(?![0-9])")
_EMPTY_COLUMNS_KEPT = 26  # Unnamed columns are numbered by their place, so near ones keep it.


def read_xlsx(content: bytes, options: ReadOptions) -> RawTable:
    """Read a workbook of Excel 2007 or later."""
    from pysurvdml.files._xlsx import Workbook  # It imports openpyxl, which is slow.

    return _table(Workbook(content), options)


def read_xls(content: bytes, options: ReadOptions) -> RawTable:
    """Read a workbook of Excel 97 to 2003."""
    return _table(_OldWorkbook(content), options)


class _OldWorkbook:
    def __init__(self, content: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
        self.names: list[str] = self._book.sheet_names()

    def rows(self, name: str, merges: list[Merge]) -> Iterator[SheetRow]:
        sheet = self._book.sheet_by_name(name)
        for top, bottom, left, right in sheet.merged_cells:
            merges.append(Merge(range(top + 1, bottom + 1), range(left, right)))
        for line, row in enumerate(sheet.get_rows(), 1):
            yield line, {j: self._cell(cell) for j, cell in enumerate(row) if cell.value != ""}

    def _cell(self, cell: Any) -> tuple[object, str | None]:
        import xlrd

        book, value = self._book, cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError, ValueError):  # An impossible date stays a number.
                value = xlrd.xldate_as_datetime(value, book.datemode)
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return value, style and style.format_str


def _table(book: Book, options: ReadOptions) -> RawTable:
    name, doubts = _choose_sheet(book, options)
    merges: list[Merge] = []
    filled: dict[int, dict[int, str]] = {}
    has_typed_points = False
    for line, cells in book.rows(name, merges):
        texts = {j: text for j, cell in cells.items() if (text := _cell_text(*cell, options))}
        if texts:
            filled[line] = texts
        has_typed_points = has_typed_points or any(
            isinstance(value, str) and _THOUSANDS_POINT.search(value) for value, _ in cells.values()
        )
    used = {j for texts in filled.values() for j in texts}
    near = range(min(max(used, default=0), len(used) + _EMPTY_COLUMNS_KEPT))
    kept = sorted(used.union(near))
    rows = [Row(line, [texts.get(j, "") for j in kept]) for line, texts in filled.items()]
    lines = range(1, max(filled, default=0) + 1)
    # A blank row that the user skips must be found, or the option would seem mistaken.
    rows += [Row(n, []) for n in options.skip_rows or () if n in lines and n not in filled]
    block = Block(lines, rows.copy)
    merges = [merge for merge in merges if merge.columns.start <= len(near)]
    table = table_from_grid(Grid(lambda: [block], merges=merges), options)
    if not has_typed_points:  # In a cell that Excel holds as a number, 1.234 is surely a decimal.
        table.doubts = [doubt for doubt in table.doubts if not doubt.ambiguous_decimals]
    table.doubts += doubts
    return table


def _choose_sheet(book: Book, options: ReadOptions) -> tuple[str, list[Doubt]]:
    if options.sheet is not None:
        if str(options.sheet) not in book.names:
            raise OptionError(
                f"It has no sheet named {options.sheet!r}; its sheets are {book.names}."
            )
        return str(options.sheet), []
    if len(book.names) == 1:
        return book.names[0], []

    def has_row_of(name: str, count: int) -> bool:
        rows = (cells.values() for _, cells in book.rows(name, []))
        return any(sum(value not in (None, "") for value, _ in row) >= count for row in rows)

    filled = [name for name in book.names if has_row_of(name, 1)]
    if len(filled) <= 1:
        return (filled or book.names)[0], []
    tables = [name for name in filled if has_row_of(name, 2)]
    if len(tables) != 1:
        raise DataError(f"It has several sheets: {filled}. Choose one with {read_option('sheet')}.")
    finding = f"Of {filled}, only {tables[0]!r} holds a table."
    return tables[0], [Doubt(finding, f"Set {read_option('sheet', tables[0])} to confirm.")]


def _cell_text(value: object, number_format: str | None, options: ReadOptions) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if float(value).is_integer():
        # A format such as "00" shows the leading zeros of a code.
        padded = number_format and re.fullmatch("0+", number_format)
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return repr(value).replace(".", options.decimal or ".")
