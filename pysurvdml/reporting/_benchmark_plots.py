"""The benchmarks' errors, by themselves and on the sensitivity plot."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pysurvdml._estimators.inference import critical_value
from pysurvdml._postestimation.benchmarks import leftover_bias
from pysurvdml._postestimation.crosstab_text import shorten
from pysurvdml._postestimation.sensitivity import ODDS_RATIO
from pysurvdml.reporting import _canvas as canvas
from pysurvdml.reporting._evidence import Evidence
from pysurvdml.reporting._wording import percent

_MOST_ROWS = 50


def benchmarks(evidence: Evidence) -> Figure:
    """Each benchmark's error before and after adjustment, in standard deviations of its answers."""
    table = evidence.result.benchmarks()
    errors = ["error_before", "error_after", "std_error"]
    table[errors] = table[errors].div(table["std_deviation"].where(lambda sd: sd > 0), axis=0)
    rows = table.loc[table["error_after"].abs().fillna(0).nlargest(_MOST_ROWS).index].sort_index()
    figure, (axes,) = canvas.stacked_panels([0.3 + 0.22 * len(rows)])
    if len(rows) < len(table):
        canvas.caution(figure, f"The {len(rows)} largest of {len(table):,} errors")
    places, (before, after, std_error) = np.arange(len(rows)), (rows[name] for name in errors)
    margin = critical_value(np.inf, evidence.level) * std_error
    axes.plot(before, places, "s", color=canvas.ORANGE, markersize=5, label="Before adjustment")
    axes.plot(after, places, "o", color=canvas.BLUE, markersize=5, label="After adjustment")
    label = f"Its {percent(evidence.level)} interval"
    axes.hlines(places, after - margin, after + margin, color=canvas.BLUE, label=label)
    axes.axvline(0, color=canvas.BLACK, linewidth=0.8, zorder=1)
    names = zip(rows["benchmark"], rows["term"], rows["covariate"], strict=True)
    canvas.label_rows(
        axes,
        [
            canvas.level_name(name, term) + (" (left out)" if out else "")
            for name, term, out in names
        ],
    )
    axes.set_xlabel("Difference from the reference, in standard deviations")
    canvas.add_legend(figure)
    return figure


def mark_benchmarks(axes: Axes, evidence: Evidence, curve: pd.DataFrame) -> None:
    """Mark where the estimate has moved, either way, by each benchmark's standardised bias.

    `curve` is one estimate's rows of `sensitivity`, by amount. A mark beyond it is an arrowhead.
    """
    record = evidence.record
    if not record.benchmarks or record.facts.spreads is None or len(curve) < 2:
        return
    sizes = np.sqrt(leftover_bias(evidence.result.benchmarks())["squared_bias"].clip(lower=0))
    outcome, domain, term = curve[["outcome", "domain", "term"]].iloc[0]
    own = evidence.estimates.query("estimator == 'dr2'").set_index(["outcome", "domain", "term"])
    estimate = own["estimate"].to_dict()[outcome, domain, term]
    variance = record.facts.spreads[record.outcomes.index(outcome)][record.domains.index(domain)]
    deviation = np.sqrt(max(estimate * (1 - estimate), 0) if term else variance or 0)
    values = curve["estimate"].to_numpy()
    if sizes.empty or not (np.diff(values) > 0).all():
        return
    targets = estimate + deviation * np.append(-sizes, sizes)
    logs = curve["scale"].iloc[0] == ODDS_RATIO
    amounts = np.interp(targets, values, np.log(curve["amount"]) if logs else curve["amount"])
    amounts = np.exp(amounts) if logs else amounts
    below, above = targets < values[0], targets > values[-1]
    inside = ~below & ~above
    label = f"Bias like a benchmark's (most: {shorten(str(sizes.idxmax()), 16)})"
    axes.plot(
        amounts[inside], targets[inside], "|", color=canvas.GREEN, ms=14, mew=1.5, label=label
    )
    for beyond, marker, end in ((below, "<", values[0]), (above, ">", values[-1])):
        if beyond.any():
            axes.plot(amounts[beyond][0], end, marker, color=canvas.GREEN)
