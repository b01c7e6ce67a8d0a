"""Rows of styled cells on a worksheet, in which a text is never anything but text."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import Cell as SheetCell
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter

from pysurvdml._base.text_table import display_width

Cell = tuple[Any, str] | tuple[Any, str, str]  # A value, its style, and any number format.

_ILLEGAL = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")  # In XML.
_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0041_ as A.
_LINE_POINTS, _MOST_POINTS = 15, 409
_GREY = "595959"


def _style(
    fill: str = "", rule: bool = False, font: dict[str, Any] | None = None, **alignment: Any
) -> dict[str, Any]:
    style = {
        "font": Font(**{"name": "Calibri", "size": 11} | (font or {})),
        "alignment": Alignment(**{"vertical": "top"} | alignment),
    }
    if fill:
        style["fill"] = PatternFill("solid", fgColor=fill)
    return style | ({"border": Border(top=Side("thin", color="BFBFBF"))} if rule else {})


_BOLD, _QUIET = {"bold": True}, {"color": _GREY, "size": 10}
_STYLES = {
    "plain": {},
    "number": {"alignment": Alignment(horizontal="right")},
    "title": _style(font=_BOLD | {"size": 13}),
    "quiet": _style(font=_QUIET, wrap_text=True),
    "header": _style(
        "1F4E79", font=_BOLD | {"color": "FFFFFF"}, horizontal="center", wrap_text=True
    ),
    "subheader": _style("1F4E79", font={"color": "FFFFFF", "size": 10}, horizontal="right"),
    "question": _style("DDEBF7", font=_BOLD, wrap_text=True),
    "level": _style(indent=1, horizontal="left", wrap_text=True),
    "figure": _style(),
    "thin": _style(font={"italic": True, "color": _GREY}),
    "margin": _style(font=_QUIET),
    "absent": _style(font=_QUIET | {"italic": True}, horizontal="right"),
    "base label": _style(font=_QUIET, indent=1, horizontal="left"),
    "base": _style(font=_QUIET),
    "topic": _style(rule=True, font=_BOLD, wrap_text=True),
    "first text": _style(rule=True, wrap_text=True),
    "text": _style(wrap_text=True),
}


def fitting(texts: Iterable[str], least: int, most: int) -> int:
    """The width of a column for these texts."""
    return min(max([least, *(display_width(text) + 2 for text in texts)]), most)


class Sheet:
    """A worksheet that is filled from the top."""

    def __init__(self, book: Workbook, name: str) -> None:
        self._sheet = book.create_sheet(name)
        self._rows = 0
        self._widths: Sequence[int] = ()
        self._styled: dict[tuple[str, ...], Any] = {}

    def widths(self, widths: Sequence[int]) -> None:
        """Also set the page up, so that a narrow sheet prints on the width of one."""
        sheet, self._widths = self._sheet, widths
        for column, width in enumerate(widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        sheet.page_setup.orientation = "landscape" if sum(widths) > 110 else "portrait"
        sheet.sheet_properties.pageSetUpPr.fitToPage = sum(widths) < 200
        sheet.page_setup.fitToHeight = 0
        sheet.sheet_view.showGridLines = False

    def append(self, cells: Sequence[Cell]) -> int:
        """Add a row, and return its number."""
        self._sheet.append([self._cell(value, *style) for value, *style in cells])
        self._rows += 1
        value, style, *_ = cells[0]
        if style in ("question", "level") and display_width(value) + 2 > self._widths[0]:
            self.fit_height(self._rows, [value], self._widths[0] - 6)
        return self._rows

    def paragraph(self, text: str, style: str, width: int) -> None:
        """A row of text that runs over about so many characters' width."""
        row, columns = self.append([(text, style)]), 1
        while columns < len(self._widths) and sum(self._widths[:columns]) < width:
            columns += 2
        if style != "title":
            self.merge(row, 1, columns)
            self.fit_height(row, [text], sum(self._widths[:columns]))

    def merge(self, row: int, first: int, last: int) -> None:
        self._sheet.merge_cells(start_row=row, end_row=row, start_column=first, end_column=last)

    def fit_height(self, row: int, texts: Iterable[str], width: int, least: int = 1) -> None:
        """Not every spreadsheet heightens a row for wrapped text, and none for a merged cell."""
        lines = max(
            least, *(math.ceil(display_width(text) / width) + text.count("\n") for text in texts)
        )
        self._sheet.row_dimensions[row].height = min(_LINE_POINTS * lines + 2, _MOST_POINTS)

    def freeze(self, first: int, last: int, columns: int) -> None:
        """Keep these header rows and the leading columns in view, and on every printed page."""
        self._sheet.freeze_panes = f"{get_column_letter(columns + 1)}{last + 1}"
        self._sheet.print_title_rows = f"{first}:{last}"
        if columns:
            self._sheet.print_title_cols = f"A:{get_column_letter(columns)}"

    def add_filter(self) -> None:
        self._sheet.auto_filter.ref = f"A1:{get_column_letter(len(self._widths))}{self._rows}"

    def _cell(self, value: Any, style: str, form: str = "General") -> SheetCell:
        # Setting a style is slow, so each is set once and then copied.
        if (known := self._styled.get((style, form))) is None:
            known = self._styled[style, form] = SheetCell(self._sheet)
            for name, setting in (_STYLES[style] | {"number_format": form}).items():
                setattr(known, name, setting)
        cell = SheetCell(self._sheet, style_array=known._style)
        if isinstance(value, str):
            if value:
                cell.value = _ESCAPE.sub(
                    "_x005F_", _ILLEGAL.sub("\N{REPLACEMENT CHARACTER}", value)
                )
                cell.data_type = "s"  # Not a formula or an error code, whatever it starts with.
                if value[0] in "=+-@":
                    cell.quotePrefix = True  # Nor after someone edits the cell.
        elif not math.isnan(value):
            cell.value = value if math.isfinite(value) else str(value)  # Sheets have no infinity.
        return cell
