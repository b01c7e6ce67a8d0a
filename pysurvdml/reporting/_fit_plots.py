"""Plots of the fit: balance, overlap, weights, the rows that carry the variance, and learners."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pysurvdml._postestimation.crosstab_text import shorten
from pysurvdml.reporting import _canvas as canvas
from pysurvdml.reporting._evidence import Evidence
from pysurvdml.reporting._wording import model_name, significant

GOOD_BALANCE = 0.1
_MOST_LEVELS, _MOST_LOSSES = 40, 16


def balance(evidence: Evidence) -> Figure:
    """Standardised differences from the reference sample, before and after weighting."""
    tables = {outcome: table for outcome, (table, _) in evidence.balances.items()}
    count = max(map(len, tables.values()))
    figure, panels = canvas.stacked_panels([0.3 + 0.22 * min(count, _MOST_LEVELS)] * len(tables))
    if count > _MOST_LEVELS:
        canvas.caution(figure, f"The {_MOST_LEVELS} largest of {count:,} differences")
    _say_models(figure, evidence)
    for axes, (outcome, table) in zip(panels, tables.items(), strict=True):
        if outcome:
            canvas.set_title(axes, model_name("selection", outcome), 40)
        if table.empty:
            axes.text(0.5, 0.5, "There is no covariate to compare.", ha="center", va="center")
            axes.set_axis_off()
            continue
        differences = table[["std_diff_unadjusted", "std_diff_adjusted"]]
        rows = table.loc[differences.abs().max(axis=1).nlargest(_MOST_LEVELS).index].sort_index()
        places, before, after = np.arange(len(rows)), *(rows[name] for name in differences)
        axes.hlines(places, before, after, color="0.75", linewidth=1)
        axes.plot(before, places, "s", color=canvas.ORANGE, markersize=5, label="Unadjusted")
        axes.plot(after, places, "o", color=canvas.BLUE, label="Adjusted")
        label = f"Within {GOOD_BALANCE}"
        axes.axvspan(-GOOD_BALANCE, GOOD_BALANCE, color="0.92", zorder=0, label=label)
        axes.axvline(0, color=canvas.BLACK, linewidth=0.8, zorder=1)
        canvas.label_rows(axes, list(map(canvas.level_name, rows["covariate"], rows["level"])))
    panels[-1].set_xlabel("Standardised difference from the reference sample")
    canvas.add_legend(figure)
    return figure


def _say_models(figure: Figure, evidence: Evidence) -> None:
    if (shown := len(evidence.first_models)) < len(evidence.models):
        canvas.caution(figure, f"The first {shown} of {len(evidence.models)} selection models")


def _histograms(
    evidence: Evidence,
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame, pd.DataFrame]]]:
    """A panel for each selection model, with its bins and its rows of the weights table.

    Relative weights have no scale of their own, so they are drawn as multiples of their mean.
    """
    figure, panels = canvas.stacked_panels([2.2] * len(evidence.first_models))
    _say_models(figure, evidence)
    found = []
    for axes, outcome in zip(panels, evidence.first_models, strict=True):
        if outcome:
            canvas.set_title(axes, model_name("selection", outcome))
        axes.yaxis.set_major_formatter(canvas.as_percent)
        axes.set_ylabel("Share")
        bins, domains = (
            table[table["outcome"] == outcome]
            for table in (evidence.diagnostics["overlap"], evidence.diagnostics["weights"])
        )
        if evidence.relative_weights:
            mean = np.average(domains["mean"], weights=domains["rows"])
            bins = bins.assign(pi_low=bins["pi_low"] * mean, pi_high=bins["pi_high"] * mean)
        found.append((axes, bins, domains))
    return figure, found


def _edges(bins: pd.DataFrame) -> np.ndarray:
    return np.append(bins["pi_low"], bins["pi_high"].iloc[-1])


def overlap(evidence: Evidence) -> Figure:
    """The selection probabilities in the population and in the nonprobability sample."""
    figure, panels = _histograms(evidence)
    for axes, bins, _ in panels:
        edges = _edges(bins)
        if bins["reference"].notna().any():  # Margins show no distribution.
            axes.stairs(bins["reference"], edges, fill=True, color="0.8", label="Reference")
        for column, colour, dashes in (
            ("unadjusted", canvas.ORANGE, "--"),
            ("adjusted", canvas.BLUE, "-"),
        ):
            label = f"Nonprobability, {column}"
            axes.stairs(bins[column], edges, label=label, color=colour, lw=1.5, linestyle=dashes)
        canvas.log_axis(axes, edges[0] / 1.1, edges[-1] * 1.1)
        unit = ", as a multiple of the average" if evidence.relative_weights else ""
        axes.xaxis.set_major_formatter(
            "{x:g}\N{MULTIPLICATION SIGN}" if unit else canvas.as_percent
        )
        axes.set_xlabel(f"Chance of joining the nonprobability sample{unit} (log scale)")
    canvas.add_legend(figure)
    return figure


def weights(evidence: Evidence) -> Figure:
    """The weights 1/p, with the effective sample size and Nb/Na where there is one domain."""
    figure, panels = _histograms(evidence)
    for axes, bins, domains in panels:
        edges = 1 / _edges(bins)
        axes.stairs(bins["unadjusted"], edges, fill=True, color="0.8", label="Share of the rows")
        label = "Share of the total weight"
        axes.stairs(bins["adjusted"], edges, label=label, color=canvas.BLUE, lw=1.5)
        canvas.log_axis(axes, edges[-1] / 1.1, edges[0] * 1.1)
        if len(domains) == 1:
            row = domains.iloc[0]
            text = (
                f"Effective size {row['effective_size']:,.0f} of {row['rows']:,} rows; "
                f"Nb/Na {row['size_ratio']:.3f}"
            )
        else:
            kept, ratio = domains["effective_size"] / domains["rows"], domains["size_ratio"]
            text = (
                f"By domain: effective size {100 * kept.min():.0f} to {100 * kept.max():.0f} per "
                f"100 rows; Nb/Na {ratio.min():.2f} to {ratio.max():.2f}"
            )
        unit = ", as a multiple of the average" if evidence.relative_weights else ""
        name = "Adjustment" if evidence.record.settings.get("data_weights") else "Weight"
        axes.set_xlabel(f"{name} of a nonprobability row{unit} (log scale)\n{text}")
    canvas.add_legend(figure)
    return figure


def influence(evidence: Evidence) -> Figure:
    """How few rows carry the nonprobability sample's part of the variance."""
    figure, panels = canvas.estimate_panels(evidence.diagnostics["concentration"])
    for axes, curve in panels:
        counts = curve["rows"].to_numpy()
        axes.plot(counts, curve["share"], "o-", color=canvas.BLUE, markersize=4, label="This fit")
        even = np.geomspace(counts[0], counts[-1])
        axes.plot(even, even / counts[-1], ":", color=canvas.GREY, label="If all rows were alike")
        canvas.log_axis(axes, counts[0] / 1.2, counts[-1] * 1.2)
        axes.set_ylim(0, 1.05)
        axes.yaxis.set_major_formatter(canvas.as_percent)
        axes.set_xlabel("Rows, largest first (log scale)")
        axes.set_ylabel("Share of the variance")
    canvas.add_legend(figure)
    return figure


def learners(evidence: Evidence) -> Figure:
    """Each model's loss beside a constant's, then its members' losses and weights.

    Members have a panel of their own: they are scored on other rows, and in R by another loss.
    """
    table = evidence.diagnostics["learners"]
    every = list(table.groupby(["nuisance", "outcome", "measured"], sort=False))
    models = every[:_MOST_LOSSES]
    figure, panels = canvas.stacked_panels([0.1 + 0.3 * len(rows) for _, rows in models])
    if len(models) < len(every):
        canvas.caution(figure, f"The first {len(models)} of {len(every)} panels")
    for axes, ((nuisance, outcome, measured), rows) in zip(panels, models, strict=True):
        members = rows["role"].iloc[0] == "member"
        name = model_name(str(nuisance), outcome)
        canvas.set_title(axes, f"{name}: members" if members else name, 44)
        colour = canvas.GREY if members else canvas.BLUE
        axes.plot(rows["loss"], np.arange(len(rows)), "o", color=colour, label="Loss")
        canvas.label_rows(axes, [shorten(name, 28) for name in rows["learner"]])
        axes.grid(True, axis="y", color="0.92")
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(f"Loss, {measured} (lower is better)")
        for place, row in enumerate(rows.itertuples()):
            axes.annotate(
                significant(row.loss, 4) + (f", weight {row.weight:.2f}" if members else ""),
                (1, place),
                (8, 0),
                xycoords=axes.get_yaxis_transform(),
                textcoords="offset points",
                va="center",
            )
    return figure
