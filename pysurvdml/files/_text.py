"""Delimited text: where it starts, its separator, and its limits."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import pyarrow as pa

from pysurvdml._base.errors import DataError
from pysurvdml.files._blocks import Splitter
from pysurvdml.files._encoding import as_utf8
from pysurvdml.files._grid import table_from_blocks
from pysurvdml.files._table import RawTable, ReadOptions

LONGEST_LINE = 10_000_000  # In bytes. It also bounds a quoted value of many lines.
_SEPARATORS = ",;\t|"
_ROWS_SNIFFED = 200
_BYTES_SNIFFED = 2_000_000


def read_text(content: bytes, options: ReadOptions) -> RawTable:
    """Read CSV, TSV and their kin."""
    content, doubts = as_utf8(content, options.encoding)
    head = content[:_BYTES_SNIFFED].decode(errors="ignore")
    text = head.lstrip("\ufeff")
    if re.match(r"\s*(<(!doctype|html|\?xml|table)|\[\s*\{|\{\s*\")", text, re.IGNORECASE):
        raise DataError("It holds HTML, XML or JSON, not a table. Save the table as CSV.")
    _refuse_long_lines(content)
    sep = options.sep
    if declared := re.match(r'"?sep=([^"\r\n])"?[ ,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    start = len(head[: len(head) - len(text)].encode())
    with _settings_for_reading():
        sep = sep or _find_separator(text, options)
        splitter = Splitter(content, start, sep)
        table = table_from_blocks(splitter.blocks, options, sep)
    table.doubts[:0] = [*doubts, *splitter.doubts.values()]
    return table


@contextmanager
def _settings_for_reading() -> Iterator[None]:
    """Two settings that their libraries keep for the whole process.

    With the system's allocator, numpy can reuse the memory that Arrow frees.
    """
    limit, pool = csv.field_size_limit(LONGEST_LINE), pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        csv.field_size_limit(limit)
        pa.set_memory_pool(pool)


def _refuse_long_lines(content: bytes) -> None:
    start = 0
    while len(content) - start > LONGEST_LINE:
        last = max(content.rfind(end, start, start + LONGEST_LINE + 1) for end in (b"\n", b"\r"))
        if last < 0:
            raise DataError(
                f"Line {len(content[: start + 1].splitlines())} is longer than the limit of "
                f"{LONGEST_LINE // 10**6} MB. A table has one line for each row."
            )
        start = last + 1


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
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=sep)
    try:
        rows = list(islice(reader, (options.header_row or 1) - 1, _ROWS_SNIFFED))
    except csv.Error:
        return 0, 0
    widths = [len(row) for row in rows if "".join(row).strip()]
    common = Counter(width for width in widths if width > 1).most_common(1)
    return (common[0][1] / len(widths), common[0][0]) if common else (0, 0)
