"""The result of an analysis: its numbers, and the ways to present them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from pysurvdml._base.atomic import write_text
from pysurvdml._results.analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotKind = Literal[
    "forest", "balance", "overlap", "weights", "influence", "learners", "folds", "sensitivity"
]


@dataclass(frozen=True, repr=False, eq=False)
class Result(Analysis):
    """Estimates with their errors, from `estimate` or `Result.from_json`. It is immutable.

    Printing it gives a summary.
    """

    def plot(
        self,
        kind: PlotKind = "forest",
        *,
        outcome: str | None = None,
        domain: Any = None,
        amounts: Iterable[float] | None = None,
        reaches: float | None = None,
    ) -> "Figure":
        """A matplotlib figure, made without pyplot. A notebook shows it; elsewhere use `savefig`.

        Parameters
        ----------
        kind
            "forest" for the estimates; "balance"; "sensitivity"; or "overlap", "weights",
            "influence", "learners" or "folds" for that part of `diagnostics`.
        outcome, domain
            Draw only this one.
        amounts, reaches
            For "sensitivity": the amounts to draw, and a value whose reaching is marked.
        """
        from pysurvdml.reporting._plot import plot

        return plot(self, kind, outcome, domain, amounts, reaches)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file, without any respondent's row.

        It has the estimates, warnings, plots, a methods paragraph, the settings and the versions.
        """
        from pysurvdml.reporting._report import render_report

        write_text(path, render_report(self))

    def _repr_html_(self) -> str:
        from pysurvdml.reporting._html import render_summary

        return render_summary(self)
