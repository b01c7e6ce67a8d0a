"""As much of a crosstab as fits on a terminal."""

import math
import textwrap
from typing import Literal, NamedTuple

import numpy as np

from pysurvdml._base.text_table import aligned, display_width
from pysurvdml._postestimation.crosstab import EMPTY, THIN, WITHHELD, Crosstab, crosstab

_LABEL_WIDTH, _HEADING_WIDTH, _HEADING_LINES = 28, 14, 3


def shorten(text: str, width: int) -> str:
    """One line. A long text loses its middle, since labels often differ only at one end."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    if len(text) <= width:
        return text
    head, tail = text[: width - 1 - width // 3], text[-(width // 3) :]
    # Cut between words, where that costs little.
    if (space := text.rfind(" ", 0, len(head) + 1)) > len(head) // 2:
        head = text[:space]
    if 0 <= (space := text[-len(tail) - 1 :].find(" ")) < len(tail) - 1:
        tail = tail[space:]
    return f"{head}…{tail}"


def wrap(text: str, width: int, most: int = 2) -> list[str]:
    """At most so many lines, which end between words. A word may run half as long again."""
    wrapper = textwrap.TextWrapper(width, break_long_words=False)
    attempts = (wrapper.wrap(shorten(text, room)) for room in range(most * width, 3, -1))
    lines = next(lines for lines in attempts if len(lines) <= most)
    return [shorten(line, width * 3 // 2) for line in lines]


def base_label(table: Crosstab) -> str:
    return "base" if np.isnan(table.effective).all() else "base (effective)"


def base_text(table: Crosstab, line: int, domain: int) -> str:
    """The base, with the effective base in brackets."""
    base, effective = table.base[line, domain], table.effective[line, domain]
    if math.isnan(base):
        return ""
    return f"{base:,.0f}" + ("" if math.isnan(effective) else f" ({effective:,.0f})")


def margin_texts(
    table: Crosstab, widened: Crosstab | None, line: int, domain: int
) -> tuple[str, str]:
    """The margin of error and the widened one, each blank if there is none."""
    own = table.text(line, table.margin[line, domain], "")
    wide = table.text(line, widened.margin[line, domain], "") if widened else ""
    return f"±{own}" if own else "", f"[±{wide}]" if wide else ""


class Printed(NamedTuple):
    lines: list[str]
    left_out: str  # A phrase, if anything is.
    has_widened: bool


class _Row(NamedTuple):
    label: str
    holds: Literal["", "estimate", "base"]
    line: int  # Of the table.
    starts_question: bool = False


_Place = tuple[int, int] | None  # A line and a domain; None for a blank.


def printed(table: Crosstab, widened: Crosstab | None, width: int, height: int) -> Printed:
    """The first questions and domains that fit. A few means in many domains have these down."""
    room, lines, domains = height - _HEADING_LINES, len(table.lines), len(table.domains)
    if not table.record.has_terms and (lines == 1 or lines < domains < room // lines):
        return _domains_down(table, widened, room)
    return _domains_across(table, widened, width, room)


def _domains_across(table: Crosstab, widened: Crosstab | None, width: int, room: int) -> Printed:
    layout = _layout(table)
    if len(layout) > room:  # End with a whole question, unless the first is too long by itself.
        starts = [at for at, row in enumerate(layout[: room + 1]) if row.starts_question]
        layout = layout[: starts[-1] if len(starts) > 1 else room]
    columns = [([""], [row.label for row in layout])]
    for domain, heading in enumerate(table.headings):
        places = [(row.line, domain) if row.holds == "estimate" else None for row in layout]
        texts = [
            base_text(table, row.line, domain) if row.holds == "base" else text
            for row, text in zip(layout, _estimates(table, widened, places), strict=True)
        ]
        column = wrap(heading, max(_HEADING_WIDTH, *map(len, texts)), _HEADING_LINES), texts
        if domain and max(map(display_width, _joined([*columns, column]))) > width:
            if widened:  # More domains are worth more than their widened margins.
                return _domains_across(table, None, width, room)
            break
        columns.append(column)
    last = max(row.line for row in layout if row.holds == "estimate")
    whole = sum(own[-1] <= last for own in table.questions)
    left_out = [
        _rest(whole, len(table.questions), "outcomes")
        if whole
        else _rest(last + 1, len(table.lines), "rows"),
        _rest(len(columns) - 1, len(table.domains), "domains"),
    ]
    if len(table.domains) == 1:
        columns += _other_sources(table, places)
    return Printed(_joined(columns), " and ".join(filter(None, left_out)), widened is not None)


def _domains_down(table: Crosstab, widened: Crosstab | None, room: int) -> Printed:
    labels: list[str] = []
    places: list[_Place] = []
    shown = table.domains[: room - 1]
    for at in range(len(table.lines)):
        labels += [_name(table, at), *(f"  {shorten(name, _LABEL_WIDTH)}" for name in shown)]
        places += [None, *((at, domain) for domain in range(len(shown)))]
    columns = [
        ([""], labels),
        (["estimate"], _estimates(table, widened, places)),
        *_other_sources(table, places),
        ([base_label(table)], [base_text(table, *place) if place else "" for place in places]),
    ]
    left_out = _rest(len(shown), len(table.domains), "domains")
    return Printed(_joined(columns), left_out, widened is not None)


def _rest(shown: int, total: int, noun: str) -> str:
    return f"{total - shown:,} of {total:,} {noun}" if shown < total else ""


def _name(table: Crosstab, at: int) -> str:
    line = table.lines[at]
    name = shorten(line.outcome, _LABEL_WIDTH)
    return name if line.term or line.percent else f"{name}, mean"


def _layout(table: Crosstab) -> list[_Row]:
    base = base_label(table)
    rows = [_Row(base, "base", 0)] if table.has_one_base else []
    for own in table.questions:
        has_terms = bool(table.lines[own[0]].term)
        rows.append(_Row(_name(table, own[0]), "" if has_terms else "estimate", own[0], True))
        for at in own if has_terms else ():
            rows.append(_Row(f"  {shorten(table.lines[at].label, _LABEL_WIDTH)}", "estimate", at))
        if not table.has_one_base:
            rows.append(_Row(f"  {base}", "base", own[0]))
    return rows


def _estimates(table: Crosstab, widened: Crosstab | None, places: list[_Place]) -> list[str]:
    """Estimates line up above one another, and so do margins."""
    parts = {}
    for place in filter(None, places):
        if table.marks[place] not in (WITHHELD, EMPTY):
            estimate = table.text(place[0], table.estimate[place])
            margin, wide = margin_texts(table, widened, *place)
            star = "*" if table.marks[place] == THIN else " "
            parts[place] = [estimate + star, margin, f" {wide}" if wide else ""]
    numbers = dict(zip(parts, aligned(list(parts.values()), words=[1, 2], gap=0), strict=True))
    widest = max(map(len, numbers.values()), default=0)
    return [
        numbers[place].ljust(widest) if place in numbers else table.marks[place] if place else ""
        for place in places
    ]


def _other_sources(table: Crosstab, places: list[_Place]) -> list[tuple[list[str], list[str]]]:
    columns = []
    for name, heading in (("naive", "uncorrected"), ("hajek", "reference")):
        if name in table.record.tables:
            values = crosstab(table.record, name).estimate
            texts = [table.text(place[0], values[place]) if place else "" for place in places]
            columns.append(([heading], texts))
    return columns


def _joined(columns: list[tuple[list[str], list[str]]]) -> list[str]:
    """From each column's heading, in lines, and its texts."""
    depth = max(len(heading) for heading, _ in columns)
    full = [[""] * (depth - len(heading)) + heading + texts for heading, texts in columns]
    return aligned(list(zip(*full, strict=True)), words=[0], gap=3)
