"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml.files._grid import Row, table_from_rows
from pysurvdml.files._table import Doubt, RawTable, ReadOptions

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)  # fmt: skip
_SEPARATORS = ",;\t|"
_ROWS_SNIFFED = 200


def read_text(content: bytes, options: ReadOptions) -> RawTable:
    """Read CSV, TSV and their kin."""
    text, doubts = _decode(content, options.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    if re.match(r"\s*(<(!doctype|html|\?xml|table)|\[\s*\{|\{\s*\")", text, re.IGNORECASE):
        raise DataError("It holds HTML, XML or JSON, not a table. Save the table as CSV.")
    sep = options.sep
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _find_separator(text, options)
    rows = list(_rows(text, sep, doubts))
    if _has_row_names(text, rows):
        rows[0].cells.insert(0, "")
    table = table_from_rows(rows, options, sep)
    table.doubts[:0] = doubts
    return table


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def _decode(content: bytes, encoding: str | None) -> tuple[str, list[Doubt]]:
    known = encoding or marked_encoding(content)
    head = content[:2000]
    doubts: list[Doubt] = []
    if not known and head.count(0) > len(head) / 3:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise OptionError(f"encoding={encoding!r} is not known; try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        if known:
            raise DataError(f"Line {line} is not {known} text. Set encoding=.") from None
        _refuse_binary(head.decode("latin-1"))
        text, doubts = _decode_western(content, line)
    _refuse_binary(text[:2000])
    return text, doubts


def _refuse_binary(head: str) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        raise DataError("It is not text, nor a Stata, SPSS, SAS, R, Excel or Parquet file.")


def _decode_western(content: bytes, line: int) -> tuple[str, list[Doubt]]:
    """Take Windows-1252 only where the bytes look like scattered accents."""
    problem = f"Line {line} is not UTF-8"
    if re.search(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]", content):
        raise DataError(
            f"{problem}, though other text is: the file mixes encodings. Mend that line, "
            "or set encoding=."
        )
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        raise DataError(
            f"{problem}, and its encoding cannot be told. Set encoding=, such as 'cp1252' "
            "(Western), 'cp1250' (Central European), 'cp1251' (Cyrillic) or 'gbk' (Chinese)."
        )
    text = content.decode("cp1252")
    word = re.findall(
        r"\w{0,20}[^\x00-\x7f]\w{0,20}", content.splitlines()[line - 1].decode("cp1252")
    )
    note = (
        f"{problem}, so the file was read as Windows-1252. If {word[0]!r} is wrong, set encoding=."
    )
    return text, [Doubt(note)]


def _find_separator(text: str, options: ReadOptions) -> str:
    """The separator that splits the most rows into one same number of fields."""
    scores = {sep: _regularity(text, sep, options) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] <= 0.5:
        # R's write.table separates by spaces, and quotes its names.
        spaced = re.match(r'"[^"]*" "', text) or _regularity(text, " ", options)[0] == 1
        return " " if spaced else best
    rivals = [sep for sep in scores if scores[sep] == scores[best]]
    if len(rivals) > 1:
        raise DataError(f"Its fields could be separated by any of {rivals}. Set sep=.")
    return best


def _regularity(text: str, sep: str, options: ReadOptions) -> tuple[float, int]:
    """The share of the first rows that have the usual width, and that width."""
    reader = csv.reader(io.StringIO(text[:2_000_000], newline=""), delimiter=sep)
    try:
        rows = list(islice(reader, (options.header_row or 1) - 1, _ROWS_SNIFFED))
    except csv.Error:
        return 0, 0
    widths = [len(row) for row in rows if "".join(row).strip()]
    common = Counter(width for width in widths if width > 1).most_common(1)
    return (common[0][1] / len(widths), common[0][0]) if common else (0, 0)


def _rows(text: str, sep: str, doubts: list[Doubt]) -> Iterator[Row]:
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_holds_rows(cell, sep, len(cells)) for cell in cells):
                doubts.append(
                    Doubt(
                        f"One quoted value runs from line {line} to line {reader.line_num} and "
                        "looks like rows of data. If a quotation mark there is stray, remove it."
                    )
                )
            yield Row(line, list(map(sys.intern, cells)))  # Archive files repeat a few codes.
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"A quotation mark in the row at line {line} is stray or never closed ({error}). "
            'Mend it; inside a quoted value, a quotation mark is written "".'
        ) from None


def _has_row_names(text: str, rows: list[Row]) -> bool:
    """R's write.table starts each row with a quoted name, for which the header has no field."""
    return (
        bool(re.match(r'"[^\r\n]*"\r?\n"[0-9]+"', text))
        and all(len(row.cells) == len(rows[0].cells) + 1 for row in rows[1:])
        and any(row.cells[-1] for row in rows[1:])
        and len({row.cells[0] for row in rows[1:]}) == len(rows) - 1
    )


def _holds_rows(cell: str, sep: str, width: int) -> bool:
    breaks = len(cell.splitlines()) - 1
    return breaks > 0 and cell.count(sep) >= breaks * max(width - 1, 1)
