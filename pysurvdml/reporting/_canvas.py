"""What all the plots share: the figure, its panels, its colours, and users' text kept as text."""

import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from pysurvdml._postestimation import crosstab_text
from pysurvdml._postestimation.crosstab_text import shorten
from pysurvdml.reporting._evidence import ESTIMATE_KEY
from pysurvdml.reporting._fonts import lettering
from pysurvdml.reporting._wording import estimate_name

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, SKY, BLACK, GREY = (
    "#0072B2", "#D55E00", "#009E73", "#56B4E9", "#222222", "#777777",
)  # fmt: skip
STYLES: dict[str, dict[str, Any]] = {
    "dr2": {"color": BLUE, "marker": "o"},
    "tmle2": {"color": SKY, "marker": "D", "markersize": 5},
    "naive": {"color": ORANGE, "marker": "s"},
    "hajek": {"color": GREEN, "marker": "^"},
}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
WIDTH = 7.0  # Inches.
_MOST_PANELS = 12


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def png(figure: Figure, dpi: int) -> bytes:
    """The figure as an image, with no metadata."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def level_name(name: str, level: str) -> str:
    return f"{shorten(name, 18)}: {shorten(level, 24)}" if level else shorten(name, 40)


def wrap(text: str, width: int) -> str:
    """At most two lines."""
    return "\n".join(crosstab_text.wrap(text, width))


def stand_ins(figure: Any) -> dict[str, str]:
    """The words that no font can draw, with what the figure shows in their place."""
    return vars(figure.figure).setdefault("_stand_ins", {})  # type: ignore[no-any-return]


def _drawable(figure: Any, texts: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """Users' texts, and the style in which they are drawn as they stand."""
    drawn, families = lettering(list(texts), stand_ins(figure))
    return drawn, LITERAL | {"fontfamily": families}


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return NotebookFigure(figsize=(width, height), layout="constrained")


def stacked_panels(heights: Sequence[float]) -> tuple[Figure, list[Axes]]:
    """Panels of these heights in inches, one above another."""
    figure = new_figure(0.5 + sum(heights) + 0.7 * len(heights))
    grid = figure.subplots(len(heights), squeeze=False, height_ratios=heights)
    return figure, [styled(axes) for axes in grid[:, 0]]


def estimate_panels(table: pd.DataFrame) -> tuple[Figure, Iterator[tuple[Axes, pd.DataFrame]]]:
    """A titled panel for each outcome, domain and term in `table`, with its rows."""
    groups = list(table.groupby(ESTIMATE_KEY, sort=False))
    count = min(len(groups), _MOST_PANELS)
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = new_figure(3.3 if count == 1 else 0.6 + 2.4 * rows)
    panels = [styled(figure.add_subplot(rows, columns, place + 1)) for place in range(count)]
    for axes, (names, _) in zip(panels, groups, strict=False):
        set_title(axes, estimate_name(*map(str, names)), 64 // columns)
    if count < len(groups):
        caution(figure, f"The first {count} of {len(groups)} outcomes and domains")
    return figure, ((axes, group) for axes, (_, group) in zip(panels, groups, strict=False))


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    return axes


def set_title(axes: Axes, text: str, width: int = 48) -> None:
    (drawn,), style = _drawable(axes.figure, [wrap(text, width)])
    axes.set_title(drawn, loc="left", fontsize=10, fontweight=heavy(style["fontfamily"]), **style)


def heavy(families: Sequence[str]) -> str:
    """Bold, unless a font has stepped in, which may have no bold face."""
    return "bold" if len(families) == len(rcParams["font.family"]) else "normal"


def as_percent(share: float, _position: float = 0) -> str:
    """A tick's label, with no more digits than it has."""
    return f"{100 * share:z.8f}".rstrip("0").rstrip(".") + "%"


def caution(figure: Figure, text: str) -> None:
    """Say, above the figure, what it leaves out."""
    figure.suptitle(text, fontsize=9, color=GREY)


def label_rows(axes: Axes, labels: Sequence[str], **style: Any) -> None:
    """Name the positions 0, 1, ... from the top down."""
    drawn, literal = _drawable(axes.figure, labels)
    axes.set_yticks(np.arange(len(labels)), drawn, **literal, **style)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def label_columns(axes: Axes, labels: Sequence[str], step: int = 1) -> None:
    """Name every `step`th of the positions 0, 1, ... from the left."""
    drawn, literal = _drawable(axes.figure, labels[::step])
    axes.set_xticks(np.arange(0, len(labels), step), drawn, **literal)
    axes.set_xlim(-0.4, len(labels) - 0.6)
    axes.grid(False, axis="x")


def legend_beside(axes: Axes) -> None:
    """One panel's own legend, on its right."""
    handles, labels = axes.get_legend_handles_labels()
    drawn, style = _drawable(axes.figure, labels)
    legend = axes.legend(handles, drawn, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for text in legend.get_texts():
        text.update(style)


def log_axis(axes: Axes, low: float, high: float) -> None:
    """A logarithmic x axis with plain numbers on it."""
    decades = math.log10(high / low)
    axes.set_xscale("log")
    axes.set_xlim(low, high)
    if decades < 0.8:
        axes.set_xticks([float(f"{tick:.3g}") for tick in np.geomspace(low, high, 7)[1::2]])
    else:
        steps = (1, 2, 5) if decades < 2.5 else (1,)
        axes.xaxis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))


def add_legend(figure: Figure, panels: Sequence[Axes] | None = None) -> None:
    """One legend under all the panels, for what these ones show."""
    entries = {
        label: handle
        for axes in panels or figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = 2 if len(entries) == 4 else 3
    drawn, style = _drawable(figure, list(entries))
    legend = figure.legend(
        entries.values(), drawn, loc="outside lower center", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.update(style)
