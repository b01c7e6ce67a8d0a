"""Rows of styled cells on a worksheet, in which a text is never anything but text."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import Cell as SheetCell
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter, quote_sheetname
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.pagebreak import Break

from pysurvdml._base.text_table import display_width

Cell = tuple[Any, str] | tuple[Any, str, str]  # A value, its style, and any number format.

_ILLEGAL = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")  # In XML.
_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads _x0041_ as A.
_LINE_POINTS, _MOST_POINTS = 15, 409
_GREY, _BLUE = "595959", "0B5CAD"
_RULE = Side("thin", color="BFBFBF")
# A landscape A4 page within its margins, and about how wide a character is.
_PAGE_WIDTH, _PAGE_HEIGHT, _CHARACTER_POINTS = 780, 500, 5.9
_WIDEST_PAGE = 240  # In characters. A wider sheet would print too small on one page.


def _style(
    fill: str = "", rule: bool = False, font: dict[str, Any] | None = None, **alignment: Any
) -> dict[str, Any]:
    style = {
        "font": Font(**{"name": "Calibri", "size": 11} | (font or {})),
        "alignment": Alignment(**{"vertical": "top"} | alignment),
    }
    if fill:
        style["fill"] = PatternFill("solid", fgColor=fill)
    return style | ({"border": Border(top=_RULE)} if rule else {})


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
    "label": _style(font=_BOLD, wrap_text=True),
    "link": _style(font={"color": _BLUE, "underline": "single"}, wrap_text=True),
    "column": _style("1F4E79", font={"color": "FFFFFF"}, horizontal="center", wrap_text=True),
    "count": _style(font=_QUIET, horizontal="center"),
    "answer label": _style(rule=True, indent=1, horizontal="left", wrap_text=True),
    "answer": _style(rule=True, horizontal="center"),
    "net label": _style(rule=True, font=_BOLD, indent=1, horizontal="left", wrap_text=True),
    "net": _style(rule=True, font=_BOLD, horizontal="center"),
    "thin answer": _style(rule=True, font={"italic": True, "color": _GREY}, horizontal="center"),
    "no answer": _style(rule=True, font=_QUIET | {"italic": True}, horizontal="center"),
    "small": _style(font=_QUIET | {"size": 8}, horizontal="center"),
    "letters": _style(font=_BOLD | {"color": _BLUE, "size": 9}, horizontal="center"),
}
_WRAPPED_LABELS = ("question", "level", "answer label", "net label")


def number_format(places: int, is_percent: bool) -> str:
    decimals = "." + "0" * places if places else ""
    return f"0{decimals}%" if is_percent else f"#,##0{decimals}"


def fitting(texts: Iterable[str], least: int, most: int) -> int:
    """The width of a column for these texts."""
    return min(max([least, *(display_width(text) + 2 for text in texts)]), most)


class Sheet:
    """A worksheet that is filled from the top."""

    def __init__(self, book: Workbook, name: str) -> None:
        self._sheet = book.create_sheet(name)
        self._rows = 0
        self._widths: Sequence[int] = ()
        self._styled: dict[tuple[str, str, bool], Any] = {}
        self._ruled: Collection[int] = ()

    def widths(self, widths: Sequence[int]) -> None:
        """Also set the page up, so that a narrow sheet prints on the width of one."""
        sheet, self._widths = self._sheet, widths
        for column, width in enumerate(widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        sheet.page_setup.orientation = "landscape" if sum(widths) > 110 else "portrait"
        sheet.sheet_properties.pageSetUpPr.fitToPage = sum(widths) < _WIDEST_PAGE
        sheet.page_setup.fitToHeight = 0
        sheet.sheet_view.showGridLines = False

    def append(self, cells: Sequence[Cell], points: float | None = None) -> int:
        """Add a row, with any height, and return its number."""
        self._sheet.append([self._cell(at in self._ruled, *one) for at, one in enumerate(cells, 1)])
        self._rows += 1
        value, style, *_ = cells[0]
        if points is not None:
            self._sheet.row_dimensions[self._rows].height = points
        elif style in _WRAPPED_LABELS and display_width(value) + 2 > self._widths[0]:
            self.fit_height(self._rows, [value], self._widths[0] - 6)
        return self._rows

    def paragraph(self, text: str, style: str, width: int) -> None:
        """A row of text that runs over about so many characters' width."""
        row = self.append([(text, style)])
        if style != "title":
            self._run_over(row, text, width)

    def band(self, text: str, style: str, width: int) -> int:
        """Likewise, but with the style across the whole sheet. It returns the row's number."""
        row = self.append([(text, style), *[("", style)] * (len(self._widths) - 1)], _LINE_POINTS)
        self._run_over(row, text, width)
        return row

    def _run_over(self, row: int, text: str, width: int) -> None:
        columns = 1
        while columns < len(self._widths) and sum(self._widths[:columns]) < width:
            columns += 2
        columns = min(columns, len(self._widths))
        self.merge(row, 1, columns)
        self.fit_height(row, [text], sum(self._widths[:columns]))

    def link(self, row: int, sheet: str, target_row: int) -> None:
        """Make a row's first cell lead to a row of another sheet. That takes no formula."""
        place = f"{quote_sheetname(sheet)}!A{target_row}"
        self._sheet.cell(row, 1).hyperlink = Hyperlink(ref=f"A{row}", location=place)

    def rule_before(self, columns: Collection[int]) -> None:
        """From here on, draw a line down the left of these columns."""
        self._ruled = columns

    def keep_together(self, starts: Sequence[int]) -> None:
        """Print in landscape, and break pages only before these rows, as far as that can be."""
        sheet = self._sheet
        sheet.page_setup.orientation, sheet.page_setup.paperSize = "landscape", sheet.PAPERSIZE_A4
        margins = sheet.page_margins
        margins.left = margins.right = margins.top = 0.4
        margins.bottom, margins.footer = 0.6, 0.3
        sheet.oddFooter.center.text = "&A, page &P of &N"
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        sheet.page_setup.fitToWidth = across = math.ceil(sum(self._widths) / _WIDEST_PAGE)
        shrinking = max(_CHARACTER_POINTS * sum(self._widths) / across / _PAGE_WIDTH, 1)

        def height(first: int, end: int) -> float:
            return sum(
                sheet.row_dimensions[row].height or _LINE_POINTS for row in range(first, end)
            )

        used = header = height(1, starts[0])
        for start, end in pairwise([*starts, self._rows + 1]):
            if used > header and used + height(start, end) > _PAGE_HEIGHT * shrinking:
                sheet.row_breaks.append(Break(id=start - 1))
                used = header
            used += height(start, end)

    def merge(self, row: int, first: int, last: int) -> None:
        self._sheet.merge_cells(start_row=row, end_row=row, start_column=first, end_column=last)

    def fit_height(self, row: int, texts: Iterable[str], width: int, least: int = 1) -> None:
        """Not every spreadsheet heightens a row for wrapped text, and none for a merged cell."""
        lines = max(
            least, *(math.ceil(display_width(text) / width) + text.count("\n") for text in texts)
        )
        dimensions = self._sheet.row_dimensions[row]
        height = min(_LINE_POINTS * lines + 2, _MOST_POINTS)
        dimensions.height = max(height, dimensions.height or 0)

    def freeze(self, first: int, last: int, columns: int) -> None:
        """Keep these header rows and the leading columns in view, and on every printed page."""
        self._sheet.freeze_panes = f"{get_column_letter(columns + 1)}{last + 1}"
        self._sheet.print_title_rows = f"{first}:{last}"
        if columns:
            self._sheet.print_title_cols = f"A:{get_column_letter(columns)}"

    def add_filter(self, header: int = 1) -> None:
        last = f"{get_column_letter(len(self._widths))}{self._rows}"
        self._sheet.auto_filter.ref = f"A{header}:{last}"

    def _cell(self, is_ruled: bool, value: Any, style: str, form: str = "General") -> SheetCell:
        # Setting a style is slow, so each is set once and then copied.
        if (known := self._styled.get((style, form, is_ruled))) is None:
            known = self._styled[style, form, is_ruled] = SheetCell(self._sheet)
            for name, setting in (_STYLES[style] | {"number_format": form}).items():
                setattr(known, name, setting)
            if is_ruled:
                known.border = Border(left=_RULE, top=known.border.top)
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
