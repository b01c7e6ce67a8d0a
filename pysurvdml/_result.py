"""The result of an analysis: its numbers, and the ways to present them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pysurvdml._base.atomic import write_text
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.crosstab import crosstab

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotKind = Literal[
    "forest", "balance", "overlap", "weights", "influence", "learners", "folds", "sensitivity",
    "benchmarks",
]  # fmt: skip


@dataclass(frozen=True, repr=False, eq=False)
class Result(Analysis):
    """Estimates with their errors, from `estimate` or `Result.from_json`. It is immutable.

    Printing it gives a summary.
    """

    def table(self, estimator: str = "dr2") -> pd.DataFrame:
        """Questions down and domains across, with margins of error and bases.

        Returns
        -------
        DataFrame
            Its rows are (`outcome`, `term`). The term is a level, a percentile or a coefficient,
            and else "percent" or "mean". Its columns are (`domain`, `statistic`):

            - `estimate`, `margin`: shares are percentages, and their margins are in points.
            - `base`, `effective_base`: the number who answered, and Kish's effective number.
            - `mark`: "thin" for an effective base under 30; "withheld", with no numbers, for
              under 5 respondents in a sample; "not estimated"; or "".

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> list(fit.table()["all"])
        ['estimate', 'margin', 'base', 'effective_base', 'mark']
        """
        self._require_estimator(estimator)
        return crosstab(self._record, estimator).frame()

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an .xlsx workbook: the table, the methods and notes, and the rows of `tidy`.

        It has any benchmarks and widened intervals too. What `table` withholds is not in it.
        """
        from pysurvdml.reporting._workbook import write_workbook

        write_workbook(self, path)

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
            "forest" for the estimates; "balance"; "sensitivity"; "benchmarks"; or "overlap",
            "weights", "influence", "learners" or "folds" for that part of `diagnostics`.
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
