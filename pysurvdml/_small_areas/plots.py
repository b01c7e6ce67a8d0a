"""The areas in rank order, and their direct estimates against the model's."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pysurvdml._base.checks import require_choice
from pysurvdml._postestimation.crosstab_text import shorten
from pysurvdml._postestimation.withholding import LEAST_ROWS
from pysurvdml._small_areas.record import SMALL_AREA, AreaRecord
from pysurvdml._small_areas.tables import diagnostics, estimates
from pysurvdml.reporting import _canvas
from pysurvdml.reporting._canvas import BLUE, GREY, ORANGE, SKY
from pysurvdml.reporting._wording import percent

_MOST_NAMED = 60  # Areas whose names fit beside one panel.
_MOST_PANELS, _MOST_MARKED = 8, 8


def plot(record: AreaRecord, kind: str, outcome: str | None, term: str | None) -> Figure:
    require_choice("kind", kind, ("ranked", "direct"))
    limits = estimates(record, SMALL_AREA)[["conf_low", "conf_high"]]
    rows = diagnostics(record).join(limits).assign(proportion=record.by_area.proportions)
    if "term" not in rows:
        rows["term"] = ""
    for name, wanted in (("outcome", outcome), ("term", term)):
        if wanted is not None:
            require_choice(name, wanted, rows[name].unique().tolist())
            rows = rows[rows[name] == wanted]
    groups = [group for _, group in rows.groupby(["outcome", "term"], sort=False)]
    shown = groups[:_MOST_PANELS]
    columns = min(len(shown), 2)
    is_named = kind == "ranked" and len(record.codes) <= _MOST_NAMED
    height = max(0.15 * len(record.codes) + 0.9, 2.5) if is_named else 4.2 if columns == 1 else 3.0
    down = math.ceil(len(shown) / columns)
    figure = _canvas.new_figure(0.5 + height * down)
    for place, group in enumerate(shown, 1):
        axes = _canvas.styled(figure.add_subplot(down, columns, place))
        name = ": ".join(filter(None, group[["outcome", "term"]].iloc[0]))
        _canvas.set_title(axes, name, 64 // columns)
        if kind == "ranked":
            _ranked(axes, group, record.level)
        else:
            _direct(axes, group)
        if group["proportion"].iloc[0]:
            for axis in (axes.xaxis, axes.yaxis) if kind == "direct" else (axes.xaxis,):
                axis.set_major_formatter(_canvas.as_percent)
    if len(shown) < len(groups):
        _canvas.caution(figure, f"The first {len(shown)} of {len(groups)} outcomes and levels")
    _canvas.add_legend(figure)
    return figure


def _ranked(axes: Axes, rows: pd.DataFrame, level: float) -> None:
    """With many areas the intervals merge into a band, and a few areas are named as landmarks."""
    rows = rows.sort_values("estimate", ascending=False, kind="stable")
    ranks, names = np.arange(len(rows)), [shorten(name, 22) for name in rows["domain"]]
    interval, is_named = f"{percent(level)} interval", len(rows) <= _MOST_NAMED
    if is_named:
        axes.hlines(ranks, rows["conf_low"], rows["conf_high"], color=SKY, label=interval)
        _canvas.label_rows(axes, names, fontsize=7)
    else:
        band: dict[str, Any] = {"color": SKY, "alpha": 0.5, "linewidth": 0, "label": interval}
        axes.fill_betweenx(ranks, rows["conf_low"], rows["conf_high"], step="mid", **band)
        marked = np.linspace(0, len(rows) - 1, 11).round().astype(int)
        landmarks = [f"{rank + 1:,}. {names[rank]}" for rank in marked]
        drawn, lettering = _canvas._drawable(axes.figure, landmarks)
        axes.set_yticks(marked, drawn, fontsize=7, **lettering)
        axes.set_ylim(1.02 * len(rows), -0.02 * len(rows))
    axes.plot(rows["estimate"], ranks, "o", color=BLUE, ms=3.5 if is_named else 1, label="Estimate")
    national = np.average(rows["estimate"], weights=rows["population"])
    axes.axvline(national, color=GREY, linestyle="--", linewidth=1, label="All areas")


def _direct(axes: Axes, rows: pd.DataFrame) -> None:
    """A direct estimate from under five respondents would say too much about them."""
    axes.axline((rows["estimate"].mean(),) * 2, slope=1, color=GREY, linewidth=1, label="Equal")
    axes.set(xlabel="Modelled estimate", ylabel="Direct estimate")
    rows = rows[rows["respondents"] >= LEAST_ROWS]
    if rows.empty:
        text = f"No area has {LEAST_ROWS} respondents"
        axes.text(0.5, 0.9, text, transform=axes.transAxes, ha="center", color=GREY)
        return
    sizes = 4 + 60 * rows["effective_respondents"] / rows["effective_respondents"].max()
    style: dict[str, Any] = {"alpha": 0.5, "linewidths": 0}
    axes.scatter(
        rows["estimate"], rows["direct"], sizes, BLUE, label="Area, by its sample", **style
    )
    if (bad := rows[rows["fits_badly"]]).empty:
        return
    axes.scatter(bad["estimate"], bad["direct"], 30, ORANGE, marker="x", label="Fits badly")
    worst = bad.loc[bad["residual"].abs().nlargest(_MOST_MARKED).index]
    names, lettering = _canvas._drawable(axes.figure, [shorten(one, 22) for one in worst["domain"]])
    for name, x, y in zip(names, worst["estimate"], worst["direct"], strict=True):
        axes.annotate(name, (x, y), (4, 4), textcoords="offset points", fontsize=7, **lettering)
