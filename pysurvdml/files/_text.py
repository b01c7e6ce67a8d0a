"""Delimited text: where it starts, its separator, and its limits."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby, islice

import pyarrow as pa

from pysurvdml._base.errors import DataError
from pysurvdml.files._blocks import Row, Splitter
from pysurvdml.files._encoding import as_utf8
from pysurvdml.files._grid import Grid, table_from_grid
from pysurvdml.files._table import RawTable, ReadOptions, read_option

LONGEST_LINE = 10_000_000  # In bytes. It also bounds a quoted value of many lines.
_SEPARATORS = ",;\t|"
# Eurostat's .tsv files separate the labels by commas, and the figures by tabs.
_EUROSTAT = re.compile(rb"(\xef\xbb\xbf)?[\w,]+\\(TIME_PERIOD|time)\t")
_ROWS_SNIFFED = 200
_BYTES_SNIFFED = 2_000_000
_BYTES_OF_END = 50_000


def read_text(content: bytes, options: ReadOptions) -> RawTable:
    """Read CSV, TSV and their kin."""
    content, doubts = as_utf8(content, options.encoding)
    if options.sep is None and _EUROSTAT.match(content):
        content = content.replace(b",", b"\t")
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
        grid = Grid(splitter.blocks, sep, len(content), _last_row(content, sep))
        table = table_from_grid(grid, options)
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


def _last_row(content: bytes, sep: str) -> Row:
    """The cells of the last filled line, roughly: its number is unknown, and quotes are ignored."""
    end = content[-_BYTES_OF_END:].decode(errors="ignore").replace('"', "").rstrip(f"{sep} \r\n")
    return Row(0, (end.splitlines() or [""])[-1].split(sep))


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
    widths = {sep: _widths(text, sep, options) for sep in _SEPARATORS}
    scores = {sep: _regularity(widths[sep]) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if best == ",":
        # Decimal commas, and commas in titles, can outnumber the true separator. But the names
        # and the rows below them are then a longer unbroken run under that one.
        runs = {sep: _longest_run(widths[sep]) for sep in ",;\t"}
        longest = max(runs, key=runs.__getitem__)
        if longest != "," and runs[longest] >= max(3, len(widths[longest]) / 4):
            return longest
    if scores[best][0] <= 0.5:
        # R's write.table separates by spaces, and quotes its names.
        is_spaced = _regularity(_widths(text, " ", options))[0] == 1
        return " " if is_spaced or re.match(r'"[^"]*" "', text) else best
    rivals = [sep for sep in scores if scores[sep] == scores[best]]
    if len(rivals) > 1:
        raise DataError(
            f"Its fields could be separated by any of {rivals}. Set {read_option('sep')}."
        )
    return best


def _widths(text: str, sep: str, options: ReadOptions) -> list[int]:
    """The number of fields in each of the first filled rows."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=sep)
    try:
        rows = list(islice(reader, (options.header_row or 1) - 1, _ROWS_SNIFFED))
    except csv.Error:
        return []
    return [len(row) for row in rows if "".join(row).strip()]


def _regularity(widths: list[int]) -> tuple[float, int]:
    """The share of the rows that have the usual width, and that width."""
    common = Counter(width for width in widths if width > 1).most_common(1)
    return (common[0][1] / len(widths), common[0][0]) if common else (0, 0)


def _longest_run(widths: list[int]) -> int:
    return max((len(list(run)) for width, run in groupby(widths) if width > 1), default=0)
