"""The cells of an .xlsx workbook, in its usual form or its Strict one.

Only the cells that hold something are kept, so formatting far beyond the data costs no memory.
openpyxl's own reader cannot do that and also report merged cells, so it serves only for its
knowledge of number formats. The two forms differ in their XML namespaces, which are ignored here.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

from openpyxl.styles.numbers import builtin_format_code, is_date_format, is_timedelta_format
from openpyxl.utils import column_index_from_string, datetime, range_boundaries

from pysurvdml.files._marks import SUPERSCRIPTS
from pysurvdml.files._sheets import Merge, SheetRow

_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")
_RAISED_DIGITS = str.maketrans("0123456789", SUPERSCRIPTS)


class _Style(NamedTuple):
    number_format: str | None = None
    is_date: bool = False
    is_duration: bool = False


class Workbook:
    """Each sheet is parsed when its rows are asked for."""

    def __init__(self, content: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        book = self._part("xl/workbook.xml")
        links = {link.get("Id"): link for link in self._part("xl/_rels/workbook.xml.rels")}
        self._paths = {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = links[next(value for key, value in sheet.items() if key.endswith("}id"))]
            if _kind(link) == "worksheet":  # And not a chart.
                self._paths[_unescape(sheet.attrib["name"])] = _path(link)
        self.names = list(self._paths)
        parts = {_kind(link): _path(link) for link in links.values()}
        self._strings = [_text(item) for item in self._elements(parts.get("sharedStrings"), "si")]
        self._styles = _styles(self._part(parts["styles"])) if "styles" in parts else {}
        is_mac = any(e.get("date1904") in ("1", "true") for e in book.iterfind("{*}workbookPr"))
        self._epoch = datetime.MAC_EPOCH if is_mac else datetime.WINDOWS_EPOCH

    def rows(self, name: str, merges: list[Merge]) -> Iterator[SheetRow]:
        """The sheet's rows. Its merged ranges, which come after them, are added to `merges`."""
        line = 0
        for element in self._elements(self._paths[name], "row", "mergeCell"):
            if reference := element.get("ref"):
                left, top, right, bottom = range_boundaries(reference)
                merges.append(Merge(range(top, bottom + 1), range(left - 1, right)))
                continue
            line, column, cells = int(float(element.get("r", line + 1))), -1, {}
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_index_from_string(letters) - 1 if letters else column + 1
                if len(cell):
                    style = self._styles.get(cell.get("s", "0"), _Style())
                    cells[column] = self._value(cell, style), style.number_format
            yield line, cells

    def _value(self, cell: Element, style: _Style) -> object:
        kind, namespace = cell.get("t", "n"), cell.tag.removesuffix("c")
        if kind == "inlineStr":
            return "".join(map(_text, cell.iterfind(f"{namespace}is")))
        if not (text := cell.findtext(f"{namespace}v")):
            return None
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text in ("1", "true")
        if kind == "d":
            return datetime.from_ISO8601(text)
        if kind != "n":
            return _unescape(text)  # A formula's text, or an error such as #N/A.
        number = int(text) if text.lstrip("-").isdigit() else float(text)
        if style.is_date:
            with suppress(OverflowError, ValueError):  # An impossible date stays a number.
                return datetime.from_excel(number, self._epoch, timedelta=style.is_duration)
        return number

    def _part(self, path: str) -> Element:
        return fromstring(self._archive.read(path))

    def _elements(self, path: str | None, *tags: str) -> Iterator[Element]:
        """A large part's elements with these tags, each forgotten once it has been used."""
        if path is None:
            return
        endings = tuple(f"}}{tag}" for tag in tags)
        with self._archive.open(path) as part:
            for _, element in iterparse(part):
                if element.tag.endswith(endings):
                    yield element
                    element.clear()


def _kind(link: Element) -> str:
    return link.attrib["Type"].rpartition("/")[2]


def _path(link: Element) -> str:
    return posixpath.normpath(posixpath.join("/xl", link.attrib["Target"])).lstrip("/")


def _styles(part: Element) -> dict[str, _Style]:
    """Each style's number format, under the number by which cells refer to it."""
    own = {e.get("numFmtId"): e.get("formatCode") for e in part.iterfind("{*}numFmts/{*}numFmt")}
    styles = {}
    for position, style in enumerate(part.iterfind("{*}cellXfs/{*}xf")):
        key = style.get("numFmtId", "0")
        code = own.get(key) or builtin_format_code(int(key))
        styles[str(position)] = _Style(code, is_date_format(code), is_timedelta_format(code))
    return styles


def _text(item: Element) -> str:
    """A text, from its runs if it has several fonts.

    A raised digit stays raised, or 120 with the footnote mark 1 would be read as 1201.
    """
    pieces = []
    for child in item:
        if child.tag.endswith("}t"):
            pieces.append(child.text or "")
        elif child.tag.endswith("}r"):
            piece = child.findtext("{*}t", "")
            is_raised = child.find("{*}rPr/{*}vertAlign[@val='superscript']") is not None
            pieces.append(piece.translate(_RAISED_DIGITS) if is_raised else piece)
    return _unescape("".join(pieces))


def _unescape(text: str) -> str:
    """Excel writes a carriage return as _x000D_, and an emoji as two such UTF-16 units."""
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
