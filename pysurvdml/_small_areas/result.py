"""What `small_areas` returns."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd

from pysurvdml._base.atomic import write_text
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import StorageError, warn
from pysurvdml._result import Result
from pysurvdml._running.jobs import single_thread
from pysurvdml._small_areas import tables
from pysurvdml._small_areas.record import DIRECT, SMALL_AREA, AreaRecord, from_json, to_json
from pysurvdml._small_areas.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SmallAreas:
    """What `small_areas` returns. It cannot be changed, and printing it gives a summary.

    It is not made directly, but `SmallAreas.from_json` opens a stored one.

    - Each area: `tidy`, `table` and `diagnostics`.
    - Several areas together: `contrast`, `aggregate`, `leads` and `seats`.
    - The fit that the areas add up to, with its checks of the weights: `national`.
    - Figures and files: `plot`, `report` and `to_json`.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
    >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
    >>> panel = data.panel.dropna(subset="party")
    >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
    >>> len(areas.table())
    9
    """

    _record: AreaRecord

    @property
    def national(self) -> Result:
        """The result of `estimate` for the whole population. The areas add up to its `dr2`."""
        return self._record.national

    @property
    def notes(self) -> tuple[str, ...]:
        """How the input was read, and what was done about it."""
        return tuple(map(str, self._record.notes))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result. Each was also raised as a `SurvDMLWarning`."""
        return tuple(map(str, self._record.warnings))

    @property
    def settings(self) -> dict[str, Any]:
        """The options that were in force, with the area, its predictors and the seed."""
        own = {"area": self._record.area, "predictors": list(self._record.predictors)}
        return self.national.settings | own

    def tidy(self) -> pd.DataFrame:
        """Each area's modelled and direct estimates, with their standard errors and intervals.

        Returns
        -------
        DataFrame
            The columns of `Result.tidy`, with the area as text in `domain`. Shares are out of 1.

            - `small_area` is the estimator to report. Its intervals have their coverage on average
              over the areas.
            - `dr2` is the direct estimate, from the area's own respondents. It is NaN without any,
              and may lie outside 0 to 1.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> list(areas.tidy()["estimator"][:2])
        ['small_area', 'dr2']
        """
        return tables.estimates(self._record, SMALL_AREA, DIRECT)

    def table(self) -> pd.DataFrame:
        """One row for each area, to join to a map or to publish.

        Returns
        -------
        DataFrame
            The first column is the area, under its own name and with the codes of `area_data`, or
            else of the reference. Each outcome has `<outcome>_respondents`. Each mean or share has
            the columns below, where `<name>` is `<outcome>` or `<outcome>_<level>`.

            - `<name>`, `<name>_low`, `<name>_high`: the estimate and its interval. Shares are out
              of 1.
            - `<name>_direct`: the direct estimate; NaN for under 5 respondents.
            - `<name>_borrowed`: the weight of the model between areas, from 0 to 1.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> list(areas.table()[["region", "party_Left", "party_Left_low"]].shape)
        [9, 3]
        """
        return tables.wide_table(self._record)

    def diagnostics(self) -> pd.DataFrame:
        """The direct estimates against the modelled ones, and the areas that fit badly.

        Returns
        -------
        DataFrame
            One row for each `outcome`, `domain` and any `term`.

            - `population`: the area's weight in the national estimate, on the reference's scale.
              For a routed question, it is the number who would answer.
            - `respondents`, `effective_respondents`: their number, and Kish's effective number.
            - `direct`, `direct_std_error`: the estimate from those respondents.
            - `synthetic`: the mean of the outcome model over the area's population.
            - `predicted`: that, plus the regression between the areas.
            - `estimate`, `std_error`: the `small_area` estimate.
            - `borrowed`: the weight of `predicted` in it, against the area's own respondents.
            - `residual`: the standard errors between the area's own respondents and what the other
              areas predict.
            - `fits_badly`: whether the residual is beyond chance, at 1% over all the areas.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> bool(areas.diagnostics()["borrowed"].between(0, 1).all())
        True
        """
        return tables.diagnostics(self._record)

    def contrast(
        self,
        first: Any = None,
        second: Any = None,
        *,
        kind: Literal["difference", "ratio"] = "difference",
    ) -> pd.DataFrame:
        """Differences or ratios between `small_area` estimates, from their joint uncertainty.

        Parameters
        ----------
        first, second : str, number or tuple, optional
            Two areas, two levels (which are compared in every area), or two tuples such as (area,
            level), as in `Result.contrast`. With neither, all pairs of up to 200 areas are
            compared. Two outcomes cannot be.
        kind : {"difference", "ratio"}
            `first` minus `second`, or `first` over `second` by the delta method.

        Returns
        -------
        DataFrame
            The columns of `tidy`, and `p_value`: twice the chance that the difference has the other
            sign.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> areas.contrast("Left", "Right")["term"].unique().tolist()
        ['Left - Right']
        """
        require_choice("kind", kind, ("difference", "ratio"))
        return tables.contrasts(self._record, first, second, ratio=kind == "ratio")

    def aggregate(
        self, groups: str | Mapping[Any, Iterable[Any]] | Iterable[Any] | None = None
    ) -> pd.DataFrame:
        """Estimates for sums of areas, such as regions, from the areas' joint uncertainty.

        Parameters
        ----------
        groups : str, dict or list, optional
            A column of `area_data`, a dict from names to lists of areas, or one such list. By
            default all the areas form one group, which has the national `dr2` and its standard
            error.

        Returns
        -------
        DataFrame
            The columns of `tidy`, with the group in `domain`, and its `population`. An estimate is
            the mean over the group's people, so that times `population` is a total.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> areas.aggregate({"West": ["Mountain", "Pacific"]})["domain"].unique().tolist()
        ['West']
        """
        return tables.aggregates(self._record, groups)

    def leads(self) -> pd.DataFrame:
        """The chance that each answer has the largest share in each area.

        Returns
        -------
        DataFrame
            `outcome`, `domain`, `term`, `estimate` and `probability`, which comes from 4,000 draws
            of the joint uncertainty. A yes-or-no outcome leads where its share is over a half.
            Means have no rows.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> float(areas.leads().groupby("domain")["probability"].sum().round(6).max())
        1.0
        """
        return self._leads_and_seats[0].copy()

    def seats(self) -> pd.DataFrame:
        """The number of areas in which each answer leads.

        Returns
        -------
        DataFrame
            One row for each `outcome` and `term`.

            - `leading`: the areas in which it has the highest estimate.
            - `expected`: the sum of its chances in `leads`.
            - `conf_low`, `conf_high`: the interval of that number, from the same draws. It allows
              for the errors that the areas share, but not for bias that the covariates leave.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> int(areas.seats()["leading"].sum())
        9
        """
        return self._leads_and_seats[1].copy()

    def plot(
        self,
        kind: Literal["ranked", "direct"] = "ranked",
        *,
        outcome: str | None = None,
        term: str | None = None,
    ) -> "Figure":
        """Draw the areas.

        Parameters
        ----------
        kind : {"ranked", "direct"}
            The estimates and intervals in rank order, or the direct estimates against them. Up to
            60 areas are all named.
        outcome, term : str, optional
            Draw only this outcome, or this level.

        Returns
        -------
        matplotlib.figure.Figure
            It is made without pyplot. A notebook shows it; elsewhere, call its `savefig`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> areas.plot(term="Left").axes[0].get_title("left")
        'party: Left'
        """
        from pysurvdml._small_areas.plots import plot
        from pysurvdml.reporting._plot import font_key

        figure = plot(self._record, kind, outcome, term)
        if key := font_key(figure):
            warn(f"No installed font has some labels' letters, so the plot shows {key}.", 2)
        return figure

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file, with both plots, every area and the methods.

        Parameters
        ----------
        path : str or path
            The file to write. It has no direct estimate from under 5 respondents.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     areas.report(pathlib.Path(folder, "areas.html"))
        """
        from pysurvdml._small_areas.report import render_report

        seats = self.seats().query("term != ''") if self._record.by_area.has_terms else None
        write_text(path, render_report(self._record, seats))

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The result as JSON. It has no respondent's row, but has every direct estimate.

        Parameters
        ----------
        path : str or path, optional
            A file in which to save it as well.

        Returns
        -------
        str
            An object for `from_json`. Other programs can read its "estimates", the rows of `tidy`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> import json
        >>> json.loads(areas.to_json())["format"]
        'pysurvdml.small_areas'
        """
        text = to_json(self._record, self.tidy().to_dict("records"))
        if path is not None:
            write_text(path, text + "\n")
        return text

    @classmethod
    def from_json(cls, source: str | os.PathLike[str]) -> Self:
        """Open what `to_json` made.

        Parameters
        ----------
        source : str or path
            The JSON text, or its file.

        Returns
        -------
        SmallAreas
            It has every method. Its `national` is a stored `Result`, without rows.

        Raises
        ------
        StorageError
            If it cannot be read, is damaged, or has a later version's format.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
        >>> panel = data.panel.dropna(subset="party")
        >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
        >>> sd.SmallAreas.from_json(areas.to_json()).tidy().equals(areas.tidy())
        True
        """
        if isinstance(source, str) and source.lstrip().startswith("{"):
            return cls(from_json(source))
        try:
            return cls(from_json(Path(source).expanduser().read_bytes()))
        except OSError as error:
            raise StorageError(f"Cannot read {source}: {error.strerror}.") from error

    @cached_property
    def _leads_and_seats(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        with single_thread():
            return tables.leads_and_seats(self._record)

    def __repr__(self) -> str:
        return summarise(self._record)

    def _repr_html_(self) -> str:
        from pysurvdml._small_areas.report import render_summary

        return render_summary(self._record)
