"""The result of an analysis: its numbers, and the ways to present them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pysurvdml._base.atomic import write_text
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.banner_book import BannerBook
from pysurvdml._postestimation.book import Book
from pysurvdml._postestimation.crosstab import crosstab

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotKind = Literal[
    "forest", "balance", "overlap", "weights", "influence", "learners", "folds", "sensitivity",
    "benchmarks", "trend", "samples",
]  # fmt: skip


@dataclass(frozen=True, repr=False, eq=False)
class Result(Analysis):
    """What `estimate`, `quantile` and `regress` return. It cannot be changed.

    Printing it gives a summary. It is not made directly, but `Result.from_json` opens a stored one.

    - The estimates: `tidy`, `table`, `totals`, `vcov` and `contrast`. A fit with one estimate also
      has `estimate`, `std_error` and `conf_int`.
    - Bias that the covariates leave: `benchmarks`, `widened`, `agreement` and `sensitivity`.
    - Checks of the fit: `warnings`, `notes`, `settings`, `balance`, `diagnostics` and `ensemble`.
    - Values for each row: `predictions`, `weights` and `augment`.
    - Figures and files: `plot`, `report`, `to_excel`, `to_json` and `to_rds`.

    References
    ----------
    Seaman SR, Nyberg T, Copas A, Presanis AM (2025). Debiased machine learning for combining
    probability and nonprobability survey data. arXiv:2508.08948.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
    >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
    >>> round(fit.estimate, 2), round(fit.std_error, 3)
    (0.28, 0.012)
    """

    def table(self, estimator: str = "dr2", *, book: Book | None = None) -> pd.DataFrame:
        """Questions down and domains across, with margins of error and bases.

        Parameters
        ----------
        estimator : str
            Any estimator that `tidy` lists.
        book : Book, optional
            Adds its nets, mean scores and letters, and leaves out the levels that it names.

        Returns
        -------
        DataFrame
            Its rows are (`outcome`, `term`). The term is a level, a percentile or a coefficient,
            and else "percent" or "mean". Its columns are (`domain`, `statistic`):

            - `estimate`: a share is a percentage. It is not clipped to lie from 0 to 100.
            - `margin`: the margin of error, which is in points for a percentage.
            - `base`, `effective_base`: the number who answered, and Kish's effective number.
            - `mark`: "thin" for an effective base under 30; "withheld", with no numbers, for
              under 5 respondents in a sample; "not estimated"; or "".
            - `std_error`, `weighted_base`, `letters`: with `book` only. The letters are those of
              the columns that the figure is significantly higher than. `attrs["letters"]` has each
              domain's own, and `attrs["wording"]` each question's wording.

        References
        ----------
        Kish L (1965). Survey Sampling. New York: Wiley.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, by="sex", learner="glm")
        >>> list(fit.table()["female"])
        ['estimate', 'margin', 'base', 'effective_base', 'mark']
        """
        self._require_estimator(estimator)
        if book is not None:
            return BannerBook(self, book, estimator).frame()
        return crosstab(self._record, estimator).frame()

    def to_excel(self, path: str | os.PathLike[str], *, book: Book | None = None) -> None:
        """Write a workbook with the table, the methods and notes, and the rows of `tidy`.

        It has any benchmarks and widened intervals too. What `table` withholds is not in it.

        Parameters
        ----------
        path : str or path
            The file to write. Its name must end in .xlsx.
        book : Book, optional
            The settings of a banner book. A fit with `banner`, `separately` or a select-all
            question is laid out as one even without them.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, by="sex", learner="glm")
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.to_excel(pathlib.Path(folder, "tables.xlsx"))
        """
        from pysurvdml.reporting._workbook import write_workbook

        write_workbook(self, path, book)

    def plot(
        self,
        kind: PlotKind = "forest",
        *,
        outcome: str | None = None,
        domain: Any = None,
        amounts: Iterable[float] | None = None,
        reaches: float | None = None,
        book: Book | None = None,
    ) -> "Figure":
        """Draw the estimates, or one of the checks on them.

        Parameters
        ----------
        kind : str
            "forest" for the estimates. "balance", "sensitivity" and "benchmarks" draw the table of
            that method. "overlap", "weights", "influence", "learners" and "folds" draw that part of
            `diagnostics`. For a fit with `separately`, "trend" joins the samples in their order,
            and "samples" sets them side by side with their pooled estimate. A result from
            `from_json` has only those two, "forest" and "benchmarks".
        outcome : str, optional
            Draw only this outcome.
        domain : str or tuple, optional
            Draw only this domain, in a "forest", "influence", "folds" or "sensitivity" plot. For
            "trend" and "samples" it is a domain within each sample, such as "sex: F".
        amounts : iterable of float, optional
            For "sensitivity", the amounts to draw.
        reaches : float, optional
            For "sensitivity", mark the amount at which the interval first holds this value.
        book : Book, optional
            For "trend" and "samples", draw its nets and mean scores, without its left-out levels.

        Returns
        -------
        matplotlib.figure.Figure
            It is made without pyplot. A notebook shows it; elsewhere, call its `savefig`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.plot().axes[0].get_xlabel()
        'Estimate and 95% interval'
        """
        from pysurvdml.reporting._plot import plot

        return plot(self, kind, outcome, domain, amounts, reaches, book)

    def report(self, path: str | os.PathLike[str], *, book: Book | None = None) -> None:
        """Write one self-contained HTML file, without any respondent's row.

        It has the estimates, the warnings and notes, plots, a methods paragraph, the settings and
        the versions. It is written for a reader who never saw the code, so it leaves out the advice
        that `warnings` and `notes` give to the analyst.

        Parameters
        ----------
        path : str or path
            The file to write.
        book : Book, optional
            The settings of a banner book. A fit with `banner`, `separately` or a select-all
            question is laid out as one even without them.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(pathlib.Path(folder, "report.html"))
        """
        from pysurvdml.reporting._report import render_report

        write_text(path, render_report(self, book))

    def _repr_html_(self) -> str:
        from pysurvdml.reporting._html import render_summary

        return render_summary(self)
