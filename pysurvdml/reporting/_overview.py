"""Many questions in one compact figure."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pysurvdml._base.arrays import Floats
from pysurvdml._postestimation.crosstab import Crosstab, crosstab
from pysurvdml._postestimation.crosstab_text import shorten
from pysurvdml.reporting import _canvas as canvas
from pysurvdml.reporting._evidence import Evidence
from pysurvdml.reporting._wording import percent

_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.BLACK)
_MOST_ROWS, _MOST_OWN_SCALES, _ROWS_A_COLUMN = 240, 45, 36
_ROW_INCHES, _FONT = 0.135, 7


@dataclass(frozen=True)
class _Series:
    """Marks for one estimator in one or more domains, with a row for each line of the table."""

    label: str
    estimate: Floats
    limits: tuple[Floats, Floats] | None
    offset: float
    style: dict[str, object]


def overview(evidence: Evidence) -> Figure:
    """Percentages on one scale, in columns. Below them, each other row has a scale of its own."""
    table = crosstab(evidence.record)
    series = _series(evidence, table)
    questions = [own for own in table.questions if table.lines[own[0]].outcome in evidence.outcomes]
    shares = [row for own in questions if table.lines[own[0]].percent for row in _rows(table, own)]
    others = [at for own in questions for at in own if not table.lines[at].percent]
    columns = _in_columns(shares[:_MOST_ROWS])
    heights = [max(map(len, columns), default=0), 1.3 * min(len(others), _MOST_OWN_SCALES)]
    inches = [_ROW_INCHES * rows + 0.5 for rows in heights if rows]
    width = canvas.WIDTH + 2 if len(columns) > 2 else canvas.WIDTH
    figure = canvas.new_figure(0.7 + sum(inches), width)
    parts = figure.subfigures(len(inches), squeeze=False, height_ratios=inches)[:, 0]
    if columns:
        for axes, rows in zip(
            parts[0].subplots(1, len(columns), squeeze=False)[0], columns, strict=True
        ):
            _shares(
                canvas.styled(axes),
                table,
                series,
                rows,
                int(heights[0]),
                48 if len(columns) == 1 else 24,
            )
    if others:
        _own_scales(parts[-1].subplots(), table, series, others[:_MOST_OWN_SCALES])
    if len(shares) > _MOST_ROWS or len(others) > _MOST_OWN_SCALES:
        canvas.caution(figure, f"Only the first rows of {len(questions):,} outcomes")
    canvas.add_legend(figure)
    return figure


def _series(evidence: Evidence, table: Crosstab) -> list[_Series]:
    chosen = [table.domains.index(domain) for domain in evidence.domains]
    dot = {"marker": "o", "markersize": 3}
    if len(chosen) > len(_COLOURS):
        label = f"The estimate in one of {len(chosen)} domains"
        return [
            _Series(
                label,
                table.estimate[:, chosen],
                None,
                0,
                dot | {"color": canvas.BLUE, "alpha": 0.4, "mew": 0},
            )
        ]
    found = [
        _Series(
            shorten(table.domains[at], 30)
            if len(chosen) > 1
            else f"Estimate and {percent(evidence.level)} interval",
            table.estimate[:, [at]],
            (table.low[:, at], table.high[:, at]),
            0.7 * ((position + 0.5) / len(chosen) - 0.5),
            dot | {"color": _COLOURS[position]},
        )
        for position, at in enumerate(chosen)
    ]
    for name, label in (("naive", "Uncorrected"), ("hajek", "Reference alone")):
        if len(chosen) == 1 and name in evidence.record.tables:
            style = canvas.STYLES[name] | {
                "markersize": 4,
                "mfc": "none",
                "mew": 0.7,
                "zorder": 1.9,
            }
            found.append(
                _Series(label, crosstab(evidence.record, name).estimate[:, chosen], None, 0, style)
            )
    return found


# A row's line of the table, whether it is named after the question, and whether it has marks.
_Row = tuple[int, bool, bool]


def _rows(table: Crosstab, own: list[int]) -> list[_Row]:
    if not table.lines[own[0]].term:
        return [(own[0], True, True)]
    return [(own[0], True, False), *((at, False, True) for at in own)]


def _in_columns(rows: list[_Row]) -> list[list[_Row]]:
    """Up to three, of about one length, each of which starts with a question."""
    count = min(math.ceil(len(rows) / _ROWS_A_COLUMN), 3)
    starts = [at for at, (_, is_question, _) in enumerate(rows) if is_question]
    cuts = {min(starts, key=lambda at: abs(at - part * len(rows) / count)) for part in range(count)}
    ends = [*sorted(cuts), len(rows)]
    return [rows[start:end] for start, end in pairwise(ends)]


def _draw(
    axes: Axes, series: list[_Series], lines: list[int], places: Floats, low: Floats, span: Floats
) -> None:
    for one in series:
        x = (one.estimate[lines] - low[:, None]) / span[:, None]
        y = np.broadcast_to(places[:, None] + one.offset, x.shape)
        if one.limits:
            ends = ((end[lines] - low) / span for end in one.limits)
            axes.hlines(y[:, 0], *ends, color=one.style["color"], linewidth=0.9)  # type: ignore[arg-type, misc]
        axes.plot(x.ravel(), y.ravel(), linestyle="none", label=one.label, **one.style)  # type: ignore[arg-type]


def _shares(
    axes: Axes, table: Crosstab, series: list[_Series], rows: list[_Row], depth: int, width: int
) -> None:
    places = np.flatnonzero([has_marks for *_, has_marks in rows])
    lines = [rows[place][0] for place in places]
    _draw(axes, series, lines, places.astype(float), np.zeros(len(lines)), np.ones(len(lines)))
    names = [
        table.lines[at].outcome if question else table.lines[at].label for at, question, _ in rows
    ]
    canvas.label_rows(axes, [shorten(name, width) for name in names], fontsize=_FONT)
    for place, (label, (_, is_question, _)) in enumerate(
        zip(axes.get_yticklabels(), rows, strict=True)
    ):
        if is_question:
            label.set_fontweight(canvas.heavy(label.get_fontfamily()))
            axes.axhline(place - 0.5, color="0.8", linewidth=0.5)
    axes.set(xlim=(-0.03, 1.03), ylim=(depth - 0.5, -0.5), xticks=[0, 0.25, 0.5, 0.75, 1])
    axes.xaxis.set_major_formatter(canvas.as_percent)
    axes.tick_params(axis="x", labelsize=_FONT, labeltop=True)


def _own_scales(axes: Axes, table: Crosstab, series: list[_Series], lines: list[int]) -> None:
    values = np.column_stack(
        [part for one in series for part in (one.estimate, *(one.limits or ()))]
    )
    low, high = np.fmin.reduce(values[lines], axis=1), np.fmax.reduce(values[lines], axis=1)
    places = np.arange(len(lines), dtype=float)
    axes.hlines(places, 0, 1, color="0.9", linewidth=0.6, zorder=0)
    _draw(
        axes,
        series,
        lines,
        places,
        low,
        np.where(high - low > 1e-9 * np.abs(high), high - low, np.inf),
    )
    for place, at in enumerate(lines):
        axes.text(-0.02, place, table.text(at, low[place]), ha="right", va="center", size=_FONT)
        axes.text(1.02, place, table.text(at, high[place]), va="center", size=_FONT)
    names = [
        f"{shorten(table.lines[at].outcome, 24)}: {shorten(table.lines[at].label, 24)}"
        for at in lines
    ]
    canvas.label_rows(axes, names, fontsize=_FONT)
    axes.set(xlim=(-0.15, 1.15), xticks=[])
    axes.set_xlabel("Each of these rows has its own scale, between the two numbers", size=_FONT + 1)
    axes.spines[:].set_visible(False)
