"""Choosing each column's decimal mark, and saying where its numbers are in doubt.

A mark is taken as decimal only where the column, or the rest of the file, rules out the other
reading. The exception is a point in a comma-separated file or a worksheet, since weights such as
1.234 are everywhere. That guess is recorded, so that the column can be refused as counts.
"""

from collections.abc import Iterator

import pandas as pd
import pyarrow.compute as pc

from pysurvdml.files._strings import (
    all_match,
    any_of,
    holds,
    matches,
    may_equal,
)
from pysurvdml.files._table import Doubt, ReadOptions, quoted, read_option
from pysurvdml.files._values import Column

_ACCOUNTANTS_NEGATIVE = "[(][0-9][0-9., ]*[)]|[0-9][0-9., ]*-"


def needs_others(columns: list[Column], options: ReadOptions, sep: str | None) -> bool:
    """Whether only the file's other columns can show what a mark, as in 1,234, means."""
    if options.decimal or sep in (",", None):
        return False
    return any(column.used and len(column.marks) == 2 for column in columns)


def type_columns(
    columns: list[Column], evidence: list[Column], options: ReadOptions, sep: str | None
) -> tuple[pd.DataFrame, list[Doubt]]:
    """Give each column its type. One whose numbers are ambiguous stays text, with a doubt.

    `evidence` has the columns that may show the decimal mark. `columns` is used up, to save memory.
    """
    shown = set()
    if sep not in (",", None) and not options.decimal:
        shown = {min(c.marks) for c in evidence if len(c.marks) == 1 and not c.may_be_lists}
        if sep == " ":  # As R's write.table writes, with decimal points.
            shown.add(".")
    typed = {}
    doubts: list[Doubt] = []
    while columns:
        column = columns.pop(0)
        mark = options.decimal or _decimal_mark(column, shown, sep)
        typed[column.name] = column.typed(mark)
        doubts += _doubts_about(column, mark, options)
    return pd.DataFrame(typed, copy=False), doubts


def _decimal_mark(column: Column, evidence: set[str], sep: str | None) -> str | None:
    """The column's decimal mark, or None where it would be a guess."""
    used = column.used
    if not used:
        # ODK writes two answers as "1 101". A thin or no-break space only groups digits, and so
        # does any space in a published table.
        is_grouped = column.has_unusual_spaces or column.is_published
        return None if holds(column.numbers, " ") and not is_grouped else "."
    if column.marks == {"."}:
        return "."
    if column.may_be_lists:
        return None
    if column.marks == {","} and (column.is_percent or "." in used):
        return ","  # Neither 12,5% nor 1.234.567 is a list of answers.
    if sep in (",", None):
        return "." if used == {"."} and "." in column.marks else None
    # Other columns can show that a mark is the decimal one, but not that it groups thousands:
    # their marks may be those of codes, such as 10.1.
    if len(evidence) == 1 and (evidence == column.marks or evidence == used <= column.marks):
        return min(evidence)
    return None


def _doubts_about(column: Column, mark: str | None, options: ReadOptions) -> Iterator[Doubt]:
    name = column.name
    if mark is None:
        yield _unclear_numbers(column)
    elif not options.decimal and column.used and len(column.marks) == 2:
        finding = f"In column {name!r}, {mark!r} may group thousands."
        yield Doubt(finding, column=name, ambiguous_decimals=True)
    elif mark == "," and options.text is None and column.may_be_lists:
        yield Doubt(
            f"Column {name!r} was read as decimals, but {_examples(column)} could be lists of "
            "answers.",
            f"If they are, set {read_option('text', [name])}; if not, {read_option('text', [])}.",
            name,
        )
    yield from column.doubts
    if mark is not None and 0 < len(column.numbers) < column.count:
        odd = column.answers.filter(matches(column.answers, _ACCOUNTANTS_NEGATIVE))
        if len(odd):  # (300) and 300- may also be an uncertain figure and an open band.
            yield Doubt(
                f"Column {name!r} was left as text because of {quoted(odd[:3].to_pylist())}.",
                "If such values are negative numbers, save them with a minus sign in front.",
                name,
            )
    if not column.has_own_na_values and _has_na_among_abbreviations(column):
        yield Doubt(
            f"In column {name!r}, 'NA' was read as missing.",
            f"If it is a code like the others, set {read_option('na_values', [])}.",
            name,
        )


def _examples(column: Column) -> str:
    """A few of the numbers whose mark is in doubt."""
    mark = min(column.used, default=" ")
    return quoted(column.numbers.filter(pc.match_substring(column.numbers, mark))[:3].to_pylist())


def _unclear_numbers(column: Column) -> Doubt:
    name, examples = column.name, _examples(column)
    point, comma = read_option("decimal", "."), read_option("decimal", ",")
    as_text = read_option("text", [name])
    if column.may_be_lists or not column.used:
        finding = f"{examples} could be numbers or lists of answers."
        mark = comma if column.used else f"the file's decimal mark, {point} or {comma},"
        advice = f"Set {as_text} for lists, or {mark} for numbers."
    elif len(column.marks) == 2 and len(column.used) == 1:
        finding = f"the mark in {examples} could be a decimal mark or could group thousands."
        decimal, thousands = (point, comma) if "." in column.used else (comma, point)
        advice = f"Set {thousands} for thousands, {decimal} for decimals, or {as_text} for codes."
    else:
        finding = f"the decimal mark of {examples} is unclear."
        fitting = comma if column.marks == {","} else f"{point} or {comma}"
        advice = f"Set {fitting}, or {as_text} if they are codes."
    return Doubt(f"In column {name!r}, {finding}", advice, name, fatal=True)


def _has_na_among_abbreviations(column: Column) -> bool:
    return (
        column.count > 0
        and may_equal(column.texts, "NA")
        and any_of(pc.equal(column.texts, "NA"))
        and all_match(column.answers, "[A-Z]{2}")
    )
