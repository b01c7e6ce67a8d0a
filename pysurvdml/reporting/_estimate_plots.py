"""Plots of the estimates: by estimator and domain, by fold and repeat, and under departures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pysurvdml._base.estimator_names import ESTIMATORS
from pysurvdml._postestimation.crosstab import term_label
from pysurvdml._postestimation.sensitivity import NO_DIFFERENCE, ODDS_RATIO
from pysurvdml.reporting import _canvas as canvas
from pysurvdml.reporting._benchmark_plots import mark_benchmarks
from pysurvdml.reporting._evidence import ESTIMATE_KEY, Evidence
from pysurvdml.reporting._wording import estimate_name, percent, significant

_OTHER_STYLE: dict[str, Any] = {"color": canvas.GREY, "marker": "o", "markersize": 5}
_MOST_INCHES = 120  # Beyond this, rows are drawn closer together.
_CURVE_POINTS = 13


def forest(evidence: Evidence) -> Figure:
    """A panel for each outcome, with a row for each domain, or else term, or else estimator.

    With both domains and terms, each term has a panel.
    """
    record, by_domain = evidence.record, len(evidence.domains) > 1
    table = evidence.estimates
    table = table.assign(term=[term_label(record, term) for term in table["term"]])
    keys = ["outcome", "term"] if by_domain else ["outcome"]
    parts = [rows for _, rows in table.groupby(keys, sort=False)]
    across = ["domain" if by_domain else "term" if rows["term"].iloc[0] else "" for rows in parts]
    labels = [
        evidence.domains if by_domain else list(rows[key or "estimator"].unique())
        for rows, key in zip(parts, across, strict=True)
    ]
    heights = [(0.5 if key else 0.27) * len(own) for key, own in zip(across, labels, strict=True)]
    squeeze = min(1, _MOST_INCHES / sum(heights))
    figure, panels = canvas.stacked_panels([squeeze * height for height in heights])
    for axes, rows, key, own in zip(panels, parts, across, labels, strict=True):
        outcome, domain, term = rows[ESTIMATE_KEY].iloc[0]
        if by_domain:
            canvas.set_title(axes, f"{outcome}: {term}" if term else outcome)
        else:
            canvas.set_title(axes, estimate_name(outcome, domain), 40)
        if key:
            _main_estimators(axes, rows.set_index(key), own)
        else:
            _every_estimator(axes, rows.dropna(subset="estimate"))
        if record.estimand == "regression":
            axes.axvline(0, color=canvas.BLACK, linewidth=0.8, zorder=1)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", useOffset=False)
        if evidence.is_percent(outcome):
            axes.xaxis.set_major_formatter(canvas.as_percent)
    panels[-1].set_xlabel(f"Estimate and {percent(evidence.level)} interval")
    if any(across):
        canvas.add_legend(figure, [axes for axes, key in zip(panels, across, strict=True) if key])
    return figure


def _intervals(axes: Axes, places: Any, rows: pd.DataFrame, name: str) -> None:
    style = canvas.STYLES.get(name, _OTHER_STYLE)
    axes.hlines(places, rows["conf_low"], rows["conf_high"], color=style["color"])
    label = f"{name} ({ESTIMATORS[name]})"
    axes.plot(rows["estimate"], places, linestyle="none", label=label, **style)


def _every_estimator(axes: Axes, rows: pd.DataFrame) -> None:
    names = list(rows["estimator"])
    for place, name in enumerate(names):
        _intervals(axes, [place], rows.iloc[[place]], name)
    if names:
        axes.axvline(rows["estimate"].iloc[0], color=canvas.BLUE, linewidth=0.7, linestyle=":")
    canvas.label_rows(axes, [f"{name} ({ESTIMATORS[name]})" for name in names] or ["not estimated"])


def _main_estimators(axes: Axes, rows: pd.DataFrame, labels: list[str]) -> None:
    """`rows` is indexed by the labels, and lacks those that are withheld."""
    estimated = rows.dropna(subset="estimate")
    names = [name for name in canvas.STYLES if name in set(estimated["estimator"])]
    for position, name in enumerate(names):
        places = np.arange(len(labels)) + 0.8 * ((position + 0.5) / len(names) - 0.5)
        _intervals(axes, places, rows[rows["estimator"] == name].reindex(labels), name)
    for place, label in enumerate(labels):
        if place % 2:
            axes.axhspan(place - 0.5, place + 0.5, color="0.96", zorder=0)
        if label not in estimated.index:
            text = "not estimated" if label in rows.index else "withheld"
            across = axes.get_yaxis_transform()
            axes.text(0.02, place, text, transform=across, color=canvas.GREY, va="center")
    canvas.label_rows(axes, [canvas.wrap(label, 24) for label in labels])


def folds(evidence: Evidence) -> Figure:
    """The estimate from each fold and from each whole split, beside the one reported."""
    repeats, by_fold = evidence.diagnostics["repeats"], evidence.diagnostics["folds"]
    reported = evidence.estimates.query("estimator == 'dr2'").groupby(ESTIMATE_KEY)
    # Quantiles and coefficients have no estimate from a single fold.
    figure, panels = canvas.estimate_panels(repeats if by_fold.empty else by_fold)
    for axes, rows in panels:
        key = tuple(rows[ESTIMATE_KEY].iloc[0])
        splits, headline = (
            repeats.groupby(ESTIMATE_KEY).get_group(key),
            reported.get_group(key).iloc[0],
        )
        count = len(rows) // len(splits)
        positions = np.arange(len(splits))
        if np.isfinite(headline["conf_low"]):
            label = f"Reported estimate and {percent(evidence.level)} interval"
            limits = headline["conf_low"], headline["conf_high"]
            axes.axhspan(*limits, color=canvas.BLUE, alpha=0.12, linewidth=0, label=label)
            axes.axhline(headline["estimate"], color=canvas.BLUE, linewidth=0.8)
        if len(splits) == 1 and not by_fold.empty:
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
            axes.set_xlabel(" and ".join(words).capitalize() or "Repeat")
        axes.set_xlim(-0.5, len(positions) - 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_ylabel("dr2")
    canvas.add_legend(figure)
    return figure


def sensitivity(
    evidence: Evidence, amounts: Iterable[float] | None = None, reaches: float | None = None
) -> Figure:
    """The estimate and its interval against the departure, marked where they reach a value."""
    table = evidence.usual_sensitivity if amounts is None else evidence.sensitivity(amounts)
    reached = None if reaches is None else evidence.sensitivity(reaches=reaches)
    if reached is not None and amounts is None:
        table = _stretched(evidence, table, reached)
    figure, panels = canvas.estimate_panels(table.dropna(subset="estimate"))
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
        is_percent = evidence.is_percent(rows["outcome"].iloc[0])
        axes.set_ylabel("Population share" if is_percent else "Population mean")
        if is_percent:
            axes.yaxis.set_major_formatter(canvas.as_percent)
        mark_benchmarks(axes, evidence, rows)
        if reached is not None and reaches is not None:
            own = reached.merge(rows[ESTIMATE_KEY].iloc[:1])
            _mark(axes, reaches, own["amount"].item(), scale)
    canvas.add_legend(figure)
    return figure


def _stretched(evidence: Evidence, table: pd.DataFrame, reached: pd.DataFrame) -> pd.DataFrame:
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
