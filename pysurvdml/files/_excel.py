"""Excel workbooks, whose cells go through the same checks as text."""

import datetime
import io
import re
import warnings
from contextlib import suppress
from typing import Any

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml.files._blocks import Block, Row
from pysurvdml.files._grid import table_from_blocks
from pysurvdml.files._table import Doubt, RawTable, ReadOptions

Sheets = dict[str, list[list[str]]]


def read_xlsx(content: bytes, options: ReadOptions) -> RawTable:
    """Read a workbook of Excel 2007 or later."""
    import openpyxl

    sheets: Sheets = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it cannot keep.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a range that is too small.
            sheets[sheet.title] = [
                [_cell_text(cell.value, cell.number_format, options) for cell in row]
                for row in sheet.iter_rows()
            ]
    return _table(sheets, options)


def read_xls(content: bytes, options: ReadOptions) -> RawTable:
    """Read a workbook of Excel 97 to 2003."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError, ValueError):  # An impossible date stays a number.
                value = xlrd.xldate_as_datetime(value, book.datemode)
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _cell_text(value, style and style.format_str, options)

    sheets = {s.name: [list(map(text, row)) for row in s.get_rows()] for s in book.sheets()}
    return _table(sheets, options)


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


def _table(sheets: Sheets, options: ReadOptions) -> RawTable:
    names, doubts = list(sheets), []
    if options.sheet is None:
        filled = [name for name in names if any(map(any, sheets[name]))]
        tables = [name for name in filled if any(sum(map(bool, row)) > 1 for row in sheets[name])]
        if len(filled) > 1 and len(tables) != 1:
            raise DataError(f"It has several sheets: {filled}. Choose one with sheet=.")
        name = (tables or filled or names)[0]
        if len(filled) > 1:
            doubts.append(
                Doubt(f"Of {filled}, only {name!r} holds a table. Set sheet= to confirm.")
            )
    elif str(options.sheet) in sheets:
        name = str(options.sheet)
    else:
        raise OptionError(f"It has no sheet named {options.sheet!r}; its sheets are {names}.")
    width = max(map(len, sheets[name]), default=0)
    rows = [Row(i, row + [""] * (width - len(row))) for i, row in enumerate(sheets[name], 1)]
    table = table_from_blocks(lambda: [Block(range(1, len(rows) + 1), rows.copy)], options, None)
    table.doubts += doubts
    return table
