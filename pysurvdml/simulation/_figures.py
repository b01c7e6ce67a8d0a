"""The paper's two kinds of figure, drawn from a study's table."""

from collections.abc import Iterable, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError
from pysurvdml.reporting._canvas import BLACK, BLUE, GREEN, ORANGE, SKY, NotebookFigure
from pysurvdml.simulation._methods import cross_fitting_pairs

_TITLES = {
    "bias": "Bias",
    "empirical_se": "Empirical standard error",
    "mean_se": "Mean estimated standard error",
    "coverage": "Coverage (%)",
}
_PANELS = {"KH": "DR1", "DR2clw": "DR2"} | dict.fromkeys(("Naive", "HT", "Hajek"), "One sample")
_COLOURS = (BLUE, ORANGE, GREEN, BLACK, SKY, "#CC79A7", "#E69F00")
_MARKERS = "osD^vP"


def across_scenarios(
    table: pd.DataFrame, measure: str, labels: Sequence[str] | None, level: float
) -> Figure:
    """A panel for each form of estimator, with a series for each way of fitting it."""
    values, errors, aim = _by_scenario(table, measure, level)
    panels: dict[str, list[str]] = {}
    for label in _present(values, values.columns if labels is None else labels):
        stem = label.partition(".")[0]
        panels.setdefault(_PANELS.get(stem, stem), []).append(label)
    width = min(4.5 + 0.3 * len(values), 16)
    figure = NotebookFigure(figsize=(width, 0.6 + 2.4 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    places = np.arange(len(values))
    for axes, members in zip(grid, panels.values(), strict=True):
        shifts = 0.7 * ((np.arange(len(members)) + 0.5) / len(members) - 0.5)
        for label, shift, colour, marker in zip(members, shifts, cycle(_COLOURS), cycle(_MARKERS)):
            axes.errorbar(
                places + shift, values[label], 2 * errors[label],
                fmt=marker, color=colour, markersize=4, elinewidth=0.8, label=_literal(label),
            )  # fmt: skip
        for place in places[1::2]:
            axes.axvspan(place - 0.5, place + 0.5, color="0.96", zorder=0)
        if aim is not None:
            axes.axhline(aim, color="0.4", linestyle="--", linewidth=0.8)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        _tidy(axes)
    names = [_literal(name) for name in values.index]
    tilt = {"rotation": 45, "ha": "right"} if max(map(len, names)) > 3 else {}
    grid[-1].set_xticks(places, names, fontsize=9, **tilt)
    grid[-1].set(xlabel="Scenario", xlim=(-0.5, len(values) - 0.5))
    figure.supylabel(_TITLES[measure], fontsize="medium")
    return figure


def in_pairs(
    table: pd.DataFrame, measure: str, pairs: Sequence[tuple[str, str]] | None, level: float
) -> Figure:
    """A panel for each pair of estimators, with the line on which they are equal."""
    values, _, aim = _by_scenario(table, measure, level)
    pairs = cross_fitting_pairs(list(values.columns)) if pairs is None else pairs
    if not pairs or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise OptionError(
            "Name the labels to compare, such as pairs=[('DR1', 'DR2')], or study an estimator "
            "both with and without cross-fitting."
        )
    columns = min(len(pairs), 2 if len(pairs) <= 4 else 4)
    rows = -(-len(pairs) // columns)
    figure = NotebookFigure(figsize=(3.4 * columns, 3.3 * rows + 0.3), layout="constrained")
    for position, pair in enumerate(pairs, start=1):
        first, second = _present(values, pair)
        axes = figure.add_subplot(rows, columns, position)
        axes.scatter(values[first], values[second], s=16, color=BLUE, zorder=3)
        if aim is not None:
            for line in (axes.axhline, axes.axvline):
                line(aim, color="0.4", linestyle="--", linewidth=0.8)
        ends = [*axes.get_xlim(), *axes.get_ylim()]
        limits = (min(ends), max(ends))
        axes.plot(limits, limits, color="0.7", linewidth=0.8)
        axes.set(xlim=limits, ylim=limits, xlabel=_literal(first), ylabel=_literal(second))
        axes.set_aspect("equal")
        axes.locator_params(nbins=5)
        _tidy(axes)
    figure.suptitle(_TITLES[measure], fontsize="medium")
    return figure


def _by_scenario(
    table: pd.DataFrame, measure: str, level: float
) -> tuple[pd.DataFrame, pd.DataFrame, float | None]:
    """The measure and its Monte Carlo error by scenario and label, and its ideal value."""
    scale = 100 if measure == "coverage" else 1
    order = {"index": table["scenario"].unique(), "columns": table["estimator"].unique()}
    values, errors = (
        scale * table.pivot(index="scenario", columns="estimator", values=name).reindex(**order)
        for name in (measure, f"{measure}_mcse")
    )
    return values, errors, {"coverage": 100 * level, "bias": 0.0}.get(measure)


def _present(values: pd.DataFrame, labels: Iterable[str]) -> list[str]:
    chosen = [labels] if isinstance(labels, str) else list(labels)
    if not chosen:
        raise OptionError("There is nothing to plot: no estimator is named, or none has finished.")
    for label in chosen:
        require_choice("An estimator to plot", label, tuple(values.columns))
    return chosen


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
