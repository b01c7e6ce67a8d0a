"""Several samples in one plot: waves as a trend, or vendors side by side with their pooled mean."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pysurvdml._base.labels import sort_key
from pysurvdml._postestimation.banner_book import Answer, BannerBook, Question
from pysurvdml._postestimation.book_columns import TOTAL, Banner
from pysurvdml.reporting import _canvas as canvas
from pysurvdml.reporting._wording import percent

_COLOURS = (
    canvas.BLUE, canvas.ORANGE, canvas.GREEN, "#CC79A7", "#E69F00", canvas.SKY, canvas.GREY,
    "#882255",
)  # fmt: skip
_MARKERS = "os^vPX*"
_MOST_PANELS, _MOST_TICKS = 12, 12
_EARLIEST_YEAR = 1900


@dataclass(frozen=True)
class Panel:
    """Some of a question's answers that share a scale, in one part of the population."""

    title: str
    answers: list[Answer]
    samples: Banner


def panels_of(question: Question, samples: Banner, *, is_titled: bool = True) -> list[Panel]:
    """Nets stand for their levels, and a mean score has a panel of its own."""
    kinds = {
        kind: [one for one in question.answers if one.kind == kind]
        for kind in ("level", "net", "score")
    }
    title = question.name if samples.heading == TOTAL else f"{question.name} ({samples.heading})"
    groups = filter(None, [kinds["net"] or kinds["level"], kinds["score"]])
    return [Panel(title if is_titled else "", answers, samples) for answers in groups]


def has_known_order(samples: Sequence[str]) -> bool:
    """Whether the samples were declared in this order, or are numbered in it.

    Plain text is sorted, which would put July before June and "wave 10" before "wave 2".
    """
    if list(samples) != sorted(samples, key=sort_key):
        return True
    if len({re.sub(r"[0-9]+", "0", name) for name in samples}) > 1:
        return False
    numbers = [tuple(map(int, re.findall(r"[0-9]+", name))) for name in samples]
    varying = [values for values in zip(*numbers, strict=True) if len(set(values)) > 1]
    starts_with_year = all(one and one[0] > _EARLIEST_YEAR for one in numbers)
    return numbers == sorted(numbers) and (len(varying) < 2 or starts_with_year)


def trend(book: BannerBook, panels: Sequence[Panel]) -> Figure:
    """A line for each answer, through the samples in their order."""
    shown = panels[:_MOST_PANELS]
    figure, axes_list = canvas.stacked_panels([_trend_height(panel) for panel in shown])
    for axes, panel in zip(axes_list, shown, strict=True):
        _draw_trend(axes, book, panel)
    if len(shown) < len(panels):
        canvas.caution(figure, f"The first {len(shown)} of {len(panels)} panels")
    label = f"Estimates and {percent(book.table.record.rule.level)} intervals"
    if not has_known_order(book.samples):
        label += ", with the samples in alphabetical order"
    axes_list[-1].set_xlabel(label)
    return figure


def _in_legend(text: str) -> str:
    """The space keeps matplotlib from skipping a label that starts with an underscore."""
    return f" {canvas.wrap(text, 22)}"


def _trend_height(panel: Panel) -> float:
    return max(1.0, 0.9 + 0.22 * len(panel.answers))


def _draw_trend(axes: Axes, book: BannerBook, panel: Panel) -> None:
    table, columns = book.table, panel.samples.columns
    positions, count = [column.position for column in columns], len(panel.answers)
    for at, answer in enumerate(panel.answers):
        x = np.arange(len(columns)) + min(0.04, 0.3 / count) * (at - (count - 1) / 2)
        colour, marker = _COLOURS[at % len(_COLOURS)], _MARKERS[at % len(_MARKERS)]
        label = _in_legend(answer.label)
        estimates = table.estimate[answer.line, positions]
        axes.plot(x, estimates, marker=marker, markersize=5, color=colour, label=label)
        limits = table.low[answer.line, positions], table.high[answer.line, positions]
        axes.vlines(x, *limits, color=colour, linewidth=1)
    step = math.ceil(len(columns) / _MOST_TICKS)
    width = max(60 * step // len(columns), 6)
    names = [canvas.wrap(column.heading, width) for column in columns]
    canvas.label_columns(axes, names, step)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)
    if table.lines[panel.answers[0].line].percent:
        axes.yaxis.set_major_formatter(canvas.as_percent)
    canvas.set_title(axes, panel.title)
    canvas.legend_beside(axes)


def side_by_side(book: BannerBook, panels: Sequence[Panel]) -> Figure:
    """A row for each answer, with a mark for each sample and for their pooled estimate."""
    shown = panels[:_MOST_PANELS]
    heights = [len(one.answers) * (0.25 + 0.09 * len(one.samples.columns)) for one in shown]
    figure, axes_list = canvas.stacked_panels(heights)
    for axes, panel in zip(axes_list, shown, strict=True):
        _draw_samples(axes, book, panel)
    if len(shown) < len(panels):
        canvas.caution(figure, f"The first {len(shown)} of {len(panels)} panels")
    axes_list[-1].set_xlabel(f"Estimate and {percent(book.table.record.rule.level)} interval")
    canvas.add_legend(figure)
    return figure


def _draw_samples(axes: Axes, book: BannerBook, panel: Panel) -> None:
    table, columns = book.table, panel.samples.columns
    lines = [answer.line for answer in panel.answers]
    rows = np.arange(len(lines))
    offsets = 0.8 * ((np.arange(len(columns) + 1) + 0.5) / (len(columns) + 1) - 0.5)
    for at, column in enumerate(columns):
        colour, marker = _COLOURS[at % len(_COLOURS)], _MARKERS[at % len(_MARKERS)]
        y, own = rows + offsets[at], (lines, column.position)
        axes.hlines(y, table.low[own], table.high[own], color=colour, linewidth=1)
        label = _in_legend(column.heading)
        axes.plot(table.estimate[own], y, marker, markersize=5, color=colour, label=label)
    estimate, low, high = book.pooled(columns[0].position, "common")[:3, lines]
    axes.hlines(rows + offsets[-1], low, high, color=canvas.BLACK)
    axes.plot(estimate, rows + offsets[-1], "D", color=canvas.BLACK, label=" Pooled (common)")
    for row in rows[1::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="0.96", zorder=0)
    canvas.label_rows(axes, [canvas.wrap(answer.label, 24) for answer in panel.answers])
    axes.ticklabel_format(axis="x", useOffset=False)
    if table.lines[lines[0]].percent:
        axes.xaxis.set_major_formatter(canvas.as_percent)
    canvas.set_title(axes, panel.title)
