"""From `Result.plot`'s arguments to a figure."""

from collections.abc import Callable, Iterable
from typing import Any

from matplotlib.figure import Figure

from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError
from pysurvdml._results.analysis import Analysis
from pysurvdml._results.contrasts import as_names
from pysurvdml.reporting import _estimate_plots, _fit_plots
from pysurvdml.reporting._evidence import Evidence

PLOTS: dict[str, Callable[[Evidence], Figure]] = {
    "forest": _estimate_plots.forest,
    "balance": _fit_plots.balance,
    "overlap": _fit_plots.overlap,
    "weights": _fit_plots.weights,
    "influence": _fit_plots.influence,
    "learners": _fit_plots.learners,
    "folds": _estimate_plots.folds,
    "sensitivity": _estimate_plots.sensitivity,
}
_BY_DOMAIN = ("forest", "influence", "folds", "sensitivity")


def plot(
    result: Analysis,
    kind: str,
    outcome: str | None,
    domain: Any,
    amounts: Iterable[float] | None,
    reaches: float | None,
) -> Figure:
    """Check the options against the kind of plot, and draw it."""
    require_choice("kind", kind, PLOTS)
    outcomes, domains = result._record.outcomes, result._record.domains
    if outcome is not None:
        require_choice("outcome", outcome, outcomes)
        outcomes = [outcome]
    if domain is not None:
        if kind not in _BY_DOMAIN:
            raise OptionError(f"The {kind} plot covers all domains, so it cannot honour domain=.")
        label = ", ".join(as_names(domain))
        require_choice("domain", label, domains)
        domains = [label]
    evidence = Evidence(result, outcomes, domains)
    if evidence.estimates["estimate"].isna().all():
        raise OptionError(f"Domain {domains[0]!r} was not estimated, so there is nothing to draw.")
    if kind == "sensitivity":
        return _estimate_plots.sensitivity(evidence, amounts, reaches)
    if amounts is not None or reaches is not None:
        raise OptionError("amounts= and reaches= belong to plot('sensitivity').")
    return PLOTS[kind](evidence)
