"""As much of a crosstab as fits on a terminal."""

import math
import textwrap

import numpy as np

from pysurvdml._base.text_table import aligned
from pysurvdml._results.crosstab import EMPTY, THIN, WITHHELD, Crosstab, crosstab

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


def crosstab_lines(
    table: Crosstab, widened: Crosstab | None, width: int, height: int
) -> tuple[list[str], str, bool]:
    """The first questions and domains that fit, what is left out, and whether `widened` is in."""
    room = height - _HEADING_LINES
    layout = _layout(table)
    if len(layout) > room:  # End with a whole question, unless the first is too long by itself.
        starts = [at for at, (_, _, _, first) in enumerate(layout[: room + 1]) if first]
        layout = layout[: starts[-1] if len(starts) > 1 else room]
    columns = [[label for label, *_ in layout]]
    headings = [[""]]
    for domain, heading in enumerate(table.headings):
        columns.append(_column(table, widened, layout, domain))
        headings.append(wrap(heading, max(_HEADING_WIDTH, *map(len, columns[-1])), _HEADING_LINES))
        if domain and max(map(len, _joined(headings, columns))) > width:
            del columns[-1], headings[-1]
            break
    shown = len(columns) - 1
    if widened and shown < len(table.domains):  # More domains are worth more than their margins.
        return crosstab_lines(table, None, width, height)
    if len(table.domains) == 1:
        for name, heading in (("naive", "uncorrected"), ("hajek", "reference")):
            if name in table.record.tables:
                other = crosstab(table.record, name).estimate[:, 0]
                columns.append(
                    [table.text(at, other[at]) * (kind == "estimate") for _, kind, at, _ in layout]
                )
                headings.append([heading])
    last = max((at for _, kind, at, _ in layout if kind == "estimate"), default=0)
    whole = sum(own[-1] <= last for own in table.questions)
    counts = [
        (len(table.questions) - whole, len(table.questions), "outcomes")
        if whole
        else (len(table.lines) - 1 - last, len(table.lines), "rows"),
        (len(table.domains) - shown, len(table.domains), "domains"),
    ]
    left_out = [f"{count:,} of {total:,} {noun}" for count, total, noun in counts if count]
    return _joined(headings, columns), " and ".join(left_out), widened is not None


# A printed row's label, what it holds, its line of the table, and whether it starts a question.
_Row = tuple[str, str, int, bool]


def _layout(table: Crosstab) -> list[_Row]:
    rows: list[_Row] = []
    base = base_label(table)
    for own in table.questions:
        first = table.lines[own[0]]
        name = shorten(first.outcome, _LABEL_WIDTH)
        if first.term:
            rows.append((name, "", own[0], True))
            for at in own:
                rows.append(
                    ("  " + shorten(table.lines[at].label, _LABEL_WIDTH), "estimate", at, False)
                )
        else:
            rows.append((name + ", mean" * (not first.percent), "estimate", own[0], True))
        if not table.has_one_base:
            rows.append((f"  {base}", "base", own[0], False))
    return [(base, "base", 0, False)] * table.has_one_base + rows


def _column(
    table: Crosstab, widened: Crosstab | None, layout: list[_Row], domain: int
) -> list[str]:
    """Estimates line up above one another, and so do margins."""
    parts = {}
    for at in (at for _, kind, at, _ in layout if kind == "estimate"):
        if (mark := table.marks[at, domain]) not in (WITHHELD, EMPTY):
            margins = [
                table.text(at, one.margin[at, domain], "") for one in (table, widened) if one
            ]
            parts[at] = [
                table.text(at, table.estimate[at, domain]) + ("*" if mark == THIN else " "),
                *(
                    form.format(text) * bool(text)
                    for form, text in zip(("±{}", " [±{}]"), margins, strict=False)
                ),
            ]
    numbers = dict(zip(parts, aligned(list(parts.values()), words=[1, 2], gap=0), strict=True))
    widest = max(map(len, numbers.values()), default=0)
    return [
        base_text(table, at, domain)
        if kind == "base"
        else (numbers[at].ljust(widest) if at in numbers else table.marks[at, domain]) * bool(kind)
        for _, kind, at, _ in layout
    ]


def _joined(headings: list[list[str]], columns: list[list[str]]) -> list[str]:
    depth = max(map(len, headings))
    full = [
        [""] * (depth - len(top)) + top + rest for top, rest in zip(headings, columns, strict=True)
    ]
    return aligned(list(zip(*full, strict=True)), words=[0], gap=3)
