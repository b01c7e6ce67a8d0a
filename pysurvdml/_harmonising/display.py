"""A comparison as plain text and as a notebook's HTML, from one list of sections."""

import html
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pysurvdml._base.notes import counted, listing
from pysurvdml._base.text_table import aligned
from pysurvdml._harmonising.findings import SIDES, figure

if TYPE_CHECKING:
    from pysurvdml._harmonising.comparison import Comparison

Body: TypeAlias = list[str] | pd.DataFrame | str  # Sentences, a table, or code.
_LEVELS_SHOWN = 12
_WIDEST_CELL = 48


def as_plain_text(comparison: "Comparison") -> str:
    parts = []
    for title, body in _sections(comparison):
        if isinstance(body, pd.DataFrame):
            body = _aligned(body)
        elif isinstance(body, list):
            lines = (textwrap.fill(_visible(line), 98, subsequent_indent="    ") for line in body)
            body = "\n".join(lines)
        parts.append(f"{title}\n{textwrap.indent(body.rstrip(), '  ')}".rstrip())
    return "\n\n".join(parts)


def as_html(comparison: "Comparison") -> str:
    parts = []
    for title, body in _sections(comparison):
        parts.append(f"<p><strong>{html.escape(title)}</strong></p>")
        if isinstance(body, pd.DataFrame):
            parts.append(body.to_html(index=False, border=0, escape=True))
        elif isinstance(body, str):
            parts.append(f"<pre>{html.escape(body)}</pre>")
        elif body:
            parts.append(f"<ul>{''.join(f'<li>{html.escape(line)}</li>' for line in body)}</ul>")
    # The classes stop a notebook from reading "$10 to $20" as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _sections(comparison: "Comparison") -> Iterator[tuple[str, Body]]:
    yield comparison._heading, []
    if len(comparison.columns):
        rows = [
            row for each in comparison.columns.to_dict("records") for row in _rows(each, comparison)
        ]
        yield "Side by side", pd.DataFrame(rows, columns=["column", "", *SIDES])
    found = comparison.mismatches[comparison.mismatches["kind"] != "absent"]
    lines = [f"{name} [{kind}]: {detail}" for name, kind, detail in found.itertuples(index=False)]
    yield f"Mismatches in shared columns: {len(lines) or 'none'}", lines
    absent = comparison.mismatches[comparison.mismatches["kind"] == "absent"]
    if len(absent):
        groups = absent.groupby("detail", sort=False)["column"]
        lines = [f"{str(detail).rstrip('.')}: {listing(names, 30)}." for detail, names in groups]
        yield "Columns in one sample", lines
    possible = comparison.pairs[~comparison.pairs["proposed"]]
    if len(possible):
        yield "Possible pairs, too doubtful to propose", possible.drop(columns="proposed")
    if proposals := comparison._proposals():
        yield "Proposed, and not applied until you ask", proposals


def _rows(summary: dict[Any, Any], comparison: "Comparison") -> list[tuple[str, ...]]:
    name, kind = summary["column"], summary["type"]
    levels = comparison.shares[comparison.shares["column"] == name]
    rows = []
    for _, own, other, *shares in levels.head(_LEVELS_SHOWN).itertuples(index=False):
        texts = [text for text in (own, other) if not pd.isna(text)]
        label = " / ".join(dict.fromkeys(texts))
        rows.append((label, *(f"{share:.1%}" if share else "-" for share in shares)))
    if len(levels) > _LEVELS_SHOWN:
        rows.append((f"and {counted(len(levels) - _LEVELS_SHOWN, 'more level')}", "", ""))
    if kind in ("number", "date", "time") and levels.empty:
        low, high, mean = (
            [_shown(summary[f"{side}_{figure_name}"], kind) for side in SIDES]
            for figure_name in ("min", "max", "mean")
        )
        rows.append(("range", *(a and f"{a} to {b}" for a, b in zip(low, high, strict=True))))
        rows.append(("mean", *mean))
    missing = [summary[f"{side}_missing"] for side in SIDES]
    if any(share > 0 for share in missing):
        rows.append(("(missing)", *("" if pd.isna(each) else f"{each:.1%}" for each in missing)))
    title = name if summary["panel_column"] == name else f"{summary['panel_column']} / {name}"
    first, *rest = rows or [("", "", "")]
    return [(f"{title} ({kind})", *first), *(("", *row) for row in rest)]


def _shown(number: float, kind: str) -> str:
    if pd.isna(number):
        return ""
    return str(np.datetime64(int(number // 1), "D")) if kind == "date" else figure(number)


def _aligned(table: pd.DataFrame) -> str:
    """Words to the left, and the two samples' figures to the right."""
    rows = [[_cell(str(text)) for text in row] for row in (table.columns, *table.to_numpy())]
    return "\n".join(aligned(rows, words=range(2 if "" in table.columns else table.shape[1])))


def _cell(text: str) -> str:
    return _visible(text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "...")


def _visible(text: str) -> str:
    """Line breaks and a terminal's control codes, spelt out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
