"""Plots of the estimates: by estimator and domain, by fold and repeat, and under departures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pysurvdml._base.estimators import ESTIMATORS
from pysurvdml._results.sensitivity import NO_DIFFERENCE, ODDS_RATIO
from pysurvdml.reporting import _canvas as canvas
from pysurvdml.reporting._evidence import Evidence
from pysurvdml.reporting._wording import cell_name, percent, significant

_STYLES: dict[str, dict[str, Any]] = {
    "dr2": {"color": canvas.BLUE, "marker": "o"},
    "tmle2": {"color": canvas.SKY, "marker": "D", "markersize": 5},
    "naive": {"color": canvas.ORANGE, "marker": "s"},
    "hajek": {"color": canvas.GREEN, "marker": "^"},
}
_OTHER_STYLE: dict[str, Any] = {"color": canvas.GREY, "marker": "o", "markersize": 5}
_MOST_INCHES = 120  # Beyond this, rows are drawn closer together.
_CURVE_POINTS = 13


def forest(evidence: Evidence) -> Figure:
    """A panel for each outcome, with a row for each estimator, or else for each domain."""
    outcomes = list(evidence.estimates.groupby("outcome", sort=False))
    by_domain = len(evidence.domains) > 1
    heights = [
        0.55 * len(evidence.domains) if by_domain else 0.27 * len(rows) for _, rows in outcomes
    ]
    squeeze = min(1, _MOST_INCHES / sum(heights))
    figure, panels = canvas.stacked_panels([squeeze * height for height in heights])
    for axes, (outcome, rows) in zip(panels, outcomes, strict=True):
        if by_domain:
            canvas.set_title(axes, str(outcome))
            _domain_rows(axes, rows, evidence.domains)
        else:
            canvas.set_title(axes, cell_name(str(outcome), evidence.domains[0]), 40)
            _estimator_rows(axes, rows.dropna(subset="estimate"))
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.ticklabel_format(axis="x", useOffset=False)
    panels[-1].set_xlabel(f"Estimate and {percent(evidence.level)} interval")
    if by_domain:
        canvas.add_legend(figure)
    return figure


def _intervals(axes: Axes, places: Any, rows: pd.DataFrame, name: str) -> None:
    style = _STYLES.get(name, _OTHER_STYLE)
    axes.hlines(places, rows["conf_low"], rows["conf_high"], color=style["color"])
    label = f"{name} ({ESTIMATORS[name]})"
    axes.plot(rows["estimate"], places, linestyle="none", label=label, **style)


def _estimator_rows(axes: Axes, rows: pd.DataFrame) -> None:
    names = list(rows["estimator"])
    for place, name in enumerate(names):
        _intervals(axes, [place], rows.iloc[[place]], name)
    axes.axvline(rows["estimate"].iloc[0], color=canvas.BLUE, linewidth=0.7, linestyle=":")
    canvas.label_rows(axes, [f"{name} ({ESTIMATORS[name]})" for name in names])


def _domain_rows(axes: Axes, rows: pd.DataFrame, domains: list[str]) -> None:
    estimated = rows.dropna(subset="estimate")
    names = [name for name in _STYLES if name in set(estimated["estimator"])]
    for position, name in enumerate(names):
        places = np.arange(len(domains)) + 0.8 * ((position + 0.5) / len(names) - 0.5)
        _intervals(axes, places, rows[rows["estimator"] == name], name)
    for place, domain in enumerate(domains):
        if place % 2:
            axes.axhspan(place - 0.5, place + 0.5, color="0.96", zorder=0)
        if domain not in set(estimated["domain"]):
            across = axes.get_yaxis_transform()
            axes.text(
                0.02, place, "not estimated", transform=across, color=canvas.GREY, va="center"
            )
    canvas.label_rows(axes, [canvas.wrap(domain, 24) for domain in domains])


def folds(evidence: Evidence) -> Figure:
    """The estimate from each fold and from each whole split, beside the one reported."""
    place = ["outcome", "domain"]
    repeats = evidence.diagnostics["repeats"].groupby(place)
    reported = evidence.estimates.query("estimator == 'dr2'").set_index(place)
    figure, panels = canvas.cell_panels(evidence.diagnostics["folds"])
    for axes, rows in panels:
        key = tuple(rows[place].iloc[0])
        splits, headline = repeats.get_group(key), reported.loc[key]
        count = len(rows) // len(splits)
        positions = np.arange(len(splits))
        if np.isfinite(headline["conf_low"]):
            label = f"Reported estimate and {percent(evidence.level)} interval"
            limits = headline["conf_low"], headline["conf_high"]
            axes.axhspan(*limits, color=canvas.BLUE, alpha=0.12, linewidth=0, label=label)
            axes.axhline(headline["estimate"], color=canvas.BLUE, linewidth=0.8)
        if len(splits) == 1:
            positions = np.arange(count)
            axes.plot(positions, rows["estimate"], "o", color=canvas.GREY, label="One fold")
            axes.set_xlabel("Fold")
        else:
            if count > 1:
                beside = np.repeat(positions, count) + 0.4 * ((rows["fold"] + 0.5) / count - 0.5)
                axes.plot(beside, rows["estimate"], ".", color=canvas.GREY, label="One fold")
            axes.plot(positions, splits["estimate"], "D", color=canvas.BLUE, label="All rows")
            varied = {"imputation": "imputed copy", "repeat": "repeat"}
            words = [word for column, word in varied.items() if splits[column].nunique() > 1]
            axes.set_xlabel(" and ".join(words).capitalize())
        axes.set_xlim(-0.5, len(positions) - 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_ylabel("dr2")
    canvas.add_legend(figure)
    return figure


def sensitivity(
    evidence: Evidence, amounts: Iterable[float] | None = None, reaches: float | None = None
) -> Figure:
    """The estimate and its interval against the departure, marked where they reach a value."""
    table = evidence.sensitivity(amounts)
    reached = None if reaches is None else evidence.sensitivity(reaches=reaches)
    if reached is not None and amounts is None:
        table = _widened(evidence, table, reached)
    figure, panels = canvas.cell_panels(table.dropna(subset="estimate"))
    for axes, unsorted in panels:
        rows, scale = unsorted.sort_values("amount"), unsorted["scale"].iloc[0]
        label = f"{percent(evidence.level)} interval"
        band = rows["amount"], rows["conf_low"], rows["conf_high"]
        axes.plot(rows["amount"], rows["estimate"], ".-", color=canvas.BLUE, label="Estimate")
        axes.fill_between(*band, color=canvas.BLUE, alpha=0.15, linewidth=0, label=label)
        axes.axvline(NO_DIFFERENCE[scale], color=canvas.BLACK, linewidth=0.8, linestyle=":")
        if scale == ODDS_RATIO:
            low, high = min(rows["amount"].min(), 1), max(rows["amount"].max(), 1)
            canvas.log_axis(axes, low / 1.05, high * 1.05)
            if high / low < 7:
                ticks = [tick for tick in (0.2, 0.5, 0.7, 1, 1.4, 2, 5) if low <= tick <= high]
                axes.set_xticks(sorted({1, *(ticks if len(ticks) > 2 else [low, high])}))
                axes.xaxis.set_major_formatter("{x:.3g}")
        else:
            axes.locator_params(axis="x", nbins=4)
        name = "Odds ratio" if scale == ODDS_RATIO else "Shift"
        axes.set_xlabel(f"{name} outside the sample")
        axes.set_ylabel("Population mean")
        if reached is not None and reaches is not None:
            own = reached.merge(rows[["outcome", "domain"]].iloc[:1])
            _mark(axes, reaches, own["amount"].item(), scale)
    canvas.add_legend(figure)
    return figure


def _widened(evidence: Evidence, table: pd.DataFrame, reached: pd.DataFrame) -> pd.DataFrame:
    """The usual amounts' range, stretched to take in the amounts that reach the value."""
    pieces = []
    for outcome, rows in pd.concat([table, reached]).groupby("outcome", sort=False):
        low, high = rows["amount"].min(), rows["amount"].max()
        spaced = np.geomspace if rows["scale"].iloc[0] == ODDS_RATIO else np.linspace
        one = Evidence(evidence.result, [str(outcome)], evidence.domains)
        pieces.append(one.sensitivity(spaced(low, high, _CURVE_POINTS)))
    return pd.concat(pieces)


def _mark(axes: Axes, value: float, amount: float, scale: str) -> None:
    axes.axhline(value, color=canvas.ORANGE, linewidth=1, linestyle="--")
    if np.isnan(amount):
        text = "not reached"
    elif amount == NO_DIFFERENCE[scale]:
        text = "within the interval already"
    else:
        text = f"reached at {significant(amount)}"
        if axes.get_xlim()[0] <= amount <= axes.get_xlim()[1]:
            axes.plot(amount, value, "o", color=canvas.ORANGE)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
    style: dict[str, Any] = {"color": canvas.ORANGE, "va": "top", "bbox": box}
    axes.text(0.03, 0.97, f"{value:g}: {text}", transform=axes.transAxes, **style)
