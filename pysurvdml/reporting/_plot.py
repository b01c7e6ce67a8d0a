"""From `Result.plot`'s arguments to a figure."""

from collections.abc import Callable, Iterable
from typing import Any

from matplotlib.figure import Figure

from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError, warn
from pysurvdml._base.wording import option
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.contrasts import as_names
from pysurvdml.reporting import _benchmark_plots, _canvas, _estimate_plots, _fit_plots
from pysurvdml.reporting._evidence import Evidence
from pysurvdml.reporting._overview import overview

PLOTS: dict[str, Callable[[Evidence], Figure]] = {
    "forest": _estimate_plots.forest,
    "balance": _fit_plots.balance,
    "overlap": _fit_plots.overlap,
    "weights": _fit_plots.weights,
    "influence": _fit_plots.influence,
    "learners": _fit_plots.learners,
    "folds": _estimate_plots.folds,
    "sensitivity": _estimate_plots.sensitivity,
    "benchmarks": _benchmark_plots.benchmarks,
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
    if result._record.facts.samples and kind not in _BY_DOMAIN:
        raise OptionError(
            f"The {kind} plot shows one sample, and a fit with {option('separately')} has several. "
            "Fit that sample's rows alone: with the same seed, its estimates are the same."
        )
    whole = Evidence.of(result)
    outcomes, domains = whole.outcomes, whole.domains
    if outcome is not None:
        if kind == "benchmarks":
            raise OptionError(
                "The benchmarks serve all outcomes, so their plot takes no "
                f"{option('outcome', of='plot')}."
            )
        require_choice("outcome", outcome, outcomes)
        outcomes = [outcome]
    if domain is not None:
        if kind not in _BY_DOMAIN:
            raise OptionError(
                f"The {kind} plot covers all domains, so it cannot honour "
                f"{option('domain', of='plot')}."
            )
        label = ", ".join(as_names(domain))
        require_choice("domain", label, domains)
        domains = [label]
    evidence = Evidence(result, outcomes, domains)
    if evidence.estimates["estimate"].isna().all():
        subject = (
            f"Domain {domains[0]!r}" if len(domains) == 1 and domain is not None else outcomes[0]
        )
        raise OptionError(f"{subject} was not estimated, so there is nothing to draw.")
    if kind == "sensitivity":
        figure = _estimate_plots.sensitivity(evidence, amounts, reaches)
    elif amounts is not None or reaches is not None:
        raise OptionError(
            f"{option('amounts', of='plot')} and {option('reaches', of='plot')} belong to the "
            "sensitivity plot."
        )
    else:
        figure = PLOTS[kind](evidence) if outcome is not None else draw(kind, evidence)
    if key := font_key(figure):
        warn(
            f"No installed font has the letters of some labels, so the plot shows {key}. Install "
            "a font that has them, such as one of the Noto family.",
            stacklevel=3,
        )
    return figure


def draw(kind: str, evidence: Evidence) -> Figure:
    """The plot. Many estimates get an overview in place of a forest, unless they make one row."""
    one_row = len(evidence.outcomes) == 1 and not evidence.record.has_terms
    compact = kind == "forest" and evidence.is_many and not one_row
    return overview(evidence) if compact else PLOTS[kind](evidence)


def font_key(figure: Figure) -> str:
    """What stands for the words that no font can draw."""
    return "; ".join(f"{mark} for {words}" for words, mark in _canvas.stand_ins(figure).items())
