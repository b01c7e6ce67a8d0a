"""The reference survey and how it was drawn."""

import os
import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from pysurvdml._base import wording
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import DesignError, warn
from pysurvdml._base.messages import Message
from pysurvdml._base.notes import REFERENCE, counted
from pysurvdml._base.wording import option
from pysurvdml._columns.frames import as_frames, column
from pysurvdml._designs.calibrated_variance import CalibratedVariance
from pysurvdml._designs.calibration import MOST_CELLS, calibrated
from pysurvdml._designs.cell_input import read_cells
from pysurvdml._designs.census import CensusVariance, census_layout, looks_like_cells
from pysurvdml._designs.cluster_matching import add_frame
from pysurvdml._designs.cluster_variance import ClusterVariance
from pysurvdml._designs.design_variance import LONELY_PSU, DesignVariance
from pysurvdml._designs.layout import (
    Layout,
    build_layout,
    read_fpc,
    read_ids,
    read_numbers,
    read_probabilities,
)
from pysurvdml._designs.margin_input import read_margins
from pysurvdml._designs.margins import Margins
from pysurvdml._designs.replicate_variance import ReplicateVariance
from pysurvdml._designs.replicates import MSE_BY_TYPE, replicate_weights
from pysurvdml._designs.units import Published, are_whole, slack_of_sum

LonelyPsu = Literal["fail", "remove", "certainty", "adjust", "average"]
Names = str | Sequence[str] | None
_option = partial(option, of="Design")


class Design:
    """A probability survey with its design, in the words of R's `survey` package.

    Parameters
    ----------
    data : data frame, or list of data frames
        A pandas, Polars, Arrow or R data frame, or imputed copies of one (a list or a `mids`).
    weights : str, optional
        The column of design weights. Without it, the weights follow from `fpc`, or are all 1.
    strata : str, optional
        The column of strata.
    cluster : str or list of str, optional
        The column of cluster ids, or one for each stage. Ids nest in strata. Without it, each
        row is a cluster.
    fpc : str or list of str, optional
        The column of population counts, or of sampling fractions, for each stage. Without it,
        clusters are taken as drawn with replacement.
    cluster_prob : str, optional
        The column of each cluster's inclusion probability. It shapes the folds, and does not
        enter the variance.
    frame : data frame, optional
        All the population's clusters, under the names of `cluster`, `strata` and `cluster_prob`.
    replicates : str or list of str, optional
        The columns of replicate weights, or a regular expression that finds them.
    lonely_psu : {"fail", "remove", "certainty", "adjust", "average"}, default "fail"
        The variance of a stratum with one cluster, as in R's `survey.lonely.psu`.
    replicate_type : str, optional
        "BRR", "Fay", "JK1", "JK2", "JKn", "bootstrap", "successive-difference", "ACS" or "other",
        as `type` in `survey::svrepdesign`. Replicate weights need this or `scale`.
    scale : float, optional
        The factor on the sum of the replicates' squared deviations. Most types imply it.
    rscales : float or sequence of float, optional
        A further factor for each replicate. The type "JKn" needs it.
    rho : float, optional
        Fay's factor, from 0 up to 1. Only the type "Fay" takes it.
    mse : bool, default False
        Whether replicates are centred on the full sample's estimate, and not on their own mean.
        As in `survey`, the default is True for the type "ACS".
    combined_weights : bool, default True
        Whether the replicate columns are whole weights. If False, they multiply `weights`.

    See Also
    --------
    Design.from_cells, Design.from_margins : A census table or margins in the survey's place.
    Design.from_r, Design.from_rds : A design that was built in R.

    References
    ----------
    Lumley, T. (2004). Analysis of complex survey samples. Journal of Statistical Software, 9(8).

    Examples
    --------
    >>> survey = pd.DataFrame({"wt": [90, 110, 95, 105], "psu": [1, 1, 2, 3]})
    >>> Design(survey, weights="wt", cluster="psu")
    <Design: 4 rows in 3 clusters; weights sum to 400>
    """

    _frames: tuple[pd.DataFrame, ...]  # One for each imputed copy.
    _layout: Layout
    _variance: DesignVariance
    _columns: frozenset[str]  # The design's own columns, which `.` in a formula leaves out.
    _margins: Margins | None = None  # With these, one row without columns stands for everyone.
    _published: Published | None = None
    _notes: tuple[str, ...] = ()  # On how cells or margins were read, for each fit's summary.
    _suspected_totals: tuple[tuple[str, str], ...] = ()  # See `CellTable.suspects`.

    def __init__(
        self,
        data: Any,
        weights: str | None = None,
        strata: str | None = None,
        cluster: Names = None,
        fpc: Names = None,
        cluster_prob: str | None = None,
        frame: Any = None,
        replicates: Names = None,
        lonely_psu: LonelyPsu = "fail",
        *,
        replicate_type: str | None = None,
        scale: float | None = None,
        rscales: float | Sequence[float] | None = None,
        rho: float | None = None,
        mse: bool = MSE_BY_TYPE,
        combined_weights: bool = True,
    ) -> None:
        require_choice("lonely_psu", lonely_psu, LONELY_PSU)
        self._frames = tuple(each.copy() for each in as_frames(data, REFERENCE))
        self._columns = frozenset()
        prob = None
        if cluster_prob is not None and (frame is None or cluster_prob in self._frames[0].columns):
            prob = read_probabilities(self._column("cluster_prob", cluster_prob))
        layout = build_layout(
            np.ones(len(self._frames[0]))
            if weights is None
            else read_numbers(self._column("weights", weights), "weight", allow_zero=True),
            None if strata is None else read_ids(self._column("strata", strata), "strata"),
            [read_ids(ids, "cluster") for ids in self._each_column("cluster", cluster)],
            prob,
        )
        if fpc is not None:
            population, implied = read_fpc(layout, self._each_column("fpc", fpc))
            chosen = implied if weights is None else layout.weights
            layout = replace(layout, population=population, weights=chosen)
        if frame is not None:
            layout = add_frame(layout, as_frames(frame, "frame")[0], cluster_prob)
        settings = (replicate_type, scale, rscales, rho)
        if replicates is not None:
            if fpc is not None or lonely_psu != "fail":
                raise DesignError(
                    f"Replicate weights alone decide the variance, so {_option('fpc')} and "
                    f"{_option('lonely_psu')} cannot be honoured. Put any correction into "
                    f"{_option('scale')} or {_option('rscales')}."
                )
            columns = self._replicate_columns(replicates, weights)
            spec = replicate_weights(columns, layout.weights, *settings, mse, combined_weights)
            layout = replace(layout, replicates=spec)
        elif any(setting is not None for setting in settings) or mse or not combined_weights:
            raise DesignError(
                f"The settings of replicate weights, such as {_option('replicate_type')} and "
                f"{_option('scale')}, need {_option('replicates')}."
            )
        self._set_layout(replace(layout, lonely_psu=lonely_psu))
        plain = all(part is None for part in (strata, cluster, fpc, replicates))
        if plain and weights and looks_like_cells(self._frames[0], weights, layout.weights):
            warn(
                "Each row is a different combination of a few categories, as in a census table. "
                "Its rows are taken as a random sample, which makes the standard errors far too "
                f"large. For a table, use {wording.method('Design.from_cells')} with "
                f"{option('count', weights, of='from_cells')}.",
                stacklevel=2,
            )

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the survey's data; of the first imputed copy, where there are several.

        Returns
        -------
        pandas.DataFrame
            A survey's own columns, and `calibrated_weight` after `calibrate`. For a census table,
            one row for each cell, without rows of totals. For margins, the columns `variable`,
            `level` and `value`, which holds counts if the population's size is known, and
            otherwise shares.

        Examples
        --------
        >>> Design.from_margins({"sex": {"F": 52, "M": 48}}).data
          variable level  value
        0      sex     F   0.52
        1      sex     M   0.48
        """
        return self._margins.tidy() if self._margins else self._frames[0].copy()

    @classmethod
    def from_cells(cls, table: Any, count: str | Mapping[str, Sequence[str]]) -> Self:
        """Take a census cross-table as the reference. It adds no sampling variance.

        Rows of totals and subtotals are left out, and blank labels under merged cells are filled.
        Each fit's notes say so, and say whether the numbers were read as people.

        Parameters
        ----------
        table : data frame or pandas.Series
            A row for each cell and a column for each variable, or a Series from `value_counts()`.
        count : str or dict
            The column of counts, shares or percentages. Cells may be empty, or listed more than
            once. Where one variable is spread across several columns, give its name and those
            columns, as in `{"sex": ["Male", "Female"]}`. The columns' names become its levels.

        Returns
        -------
        Design
            The reference to pass to `estimate`.

        Examples
        --------
        >>> census = pd.DataFrame({"sex": list("FFMM"), "old": [0, 1] * 2, "n": [90, 60, 95, 55]})
        >>> Design.from_cells(census, count="n")
        <Design: 4 cells; counts sum to 300>

        >>> wide = pd.DataFrame({"area": ["North", "South", "Total"], "F": [90, 60, 150]})
        >>> wide["M"] = [95, 55, 150]
        >>> Design.from_cells(wide, count={"sex": ["F", "M"]}).data
            area sex  count
        0  North   F   90.0
        1  North   M   95.0
        2  South   F   60.0
        3  South   M   55.0
        """
        cells, design = read_cells(table, count), cls.__new__(cls)
        design._frames, design._columns = cells.frames, frozenset([cells.count])
        design._published = Published(None, are_whole(cells.counts), slack_of_sum(cells.counts))
        design._set_layout(census_layout(cells.counts))
        design._suspected_totals = tuple(cells.suspects)
        design._remark(cells.notes, cells.warnings)
        return design

    @classmethod
    def from_margins(cls, margins: Any, population_size: float | None = None) -> Self:
        """Take published margins as the reference. The panel is then calibrated to them.

        Parameters
        ----------
        margins : dict, data frame or path
            A dict from each column to its mean, or to its counts, shares or percentages by level.
            A tuple of columns keys a joint margin. Or a data frame, or the path of one, with the
            columns `variable`, `level` and `value`.
        population_size : float, optional
            The number of people, where no margin counts them.

        Returns
        -------
        Design
            The reference to pass to `estimate`. It supports the formula's main effects, and the
            interactions that a joint margin holds.

        Examples
        --------
        >>> Design.from_margins({"sex": {"F": 26.1e6, "M": 25.2e6}, "age": 47.3})
        <Design: 2 margins ('sex', 'age') of a population of 51,300,000>
        """
        design = cls.__new__(cls)
        design._margins = known = read_margins(margins, population_size)
        design._frames, design._columns = (pd.DataFrame(index=pd.RangeIndex(1)),), frozenset()
        design._set_layout(census_layout(np.array([known.population_size or 1.0])))
        design._published = known.published
        design._remark(known.notes, known.warnings)
        return design

    def calibrate(
        self,
        margins: Any,
        method: Literal["raking", "linear"] = "raking",
        bounds: Sequence[float] | None = None,
        *,
        population_size: float | None = None,
    ) -> Self:
        """A new design whose weights reproduce known margins, with `survey::calibrate`'s variance.

        Parameters
        ----------
        margins : dict, data frame or path
            As in `from_margins`, with up to 3,000 cells in all.
        method : {"raking", "linear"}, default "raking"
            As `calfun` in `survey`. With one margin, either is post-stratification.
        bounds : pair of float, optional
            The least and the most by which a weight may be multiplied.
        population_size : float, optional
            The sum of the new weights. Without it, and without counts, the weights keep their sum.

        Returns
        -------
        Design
            A new design, whose `data` has the new weights in the column `calibrated_weight`.

        References
        ----------
        Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal
        of the American Statistical Association, 87, 376-382.

        Examples
        --------
        >>> survey = pd.DataFrame({"sex": list("FFM"), "wt": [100, 100, 100]})
        >>> Design(survey, weights="wt").calibrate({"sex": {"F": 160, "M": 150}})
        <Design: 3 rows; raked to 'sex'; weights sum to 310>
        """
        self._require_rows("calibrate")
        if self._is_from_r:
            raise DesignError(
                "A design that R holds cannot be calibrated here. Calibrate it there with "
                f"survey::calibrate before {wording.method('Design.from_r')}, or build it from "
                f"its columns with {wording.method('Design')}."
            )
        known = read_margins(margins, population_size, MOST_CELLS)
        design = copy(self)
        design._set_layout(calibrated(self._layout, self._shared, known, method, bounds))
        if known.population_size is not None:  # Shares leave the weights' sum as it was.
            design._published = known.published
        design._remark(known.notes, known.warnings)
        name = "calibrated_weight"
        while name in self._frames[0].columns and name not in self._columns:
            name += "_"
        new = {name: design._layout.weights}
        design._frames = tuple(frame.assign(**new) for frame in self._frames)
        design._columns |= {name}
        return design

    @classmethod
    def from_r(cls, obj: Any, *, lonely_psu: LonelyPsu | None = None) -> Self:
        """Take a live `svydesign`, `svrepdesign` or calibrated design, held through rpy2.

        R's `survey` computes its variances, on that very object.

        Parameters
        ----------
        obj : R object
            The design, not converted by `pandas2ri` or `numpy2ri`.
        lonely_psu : {"fail", "remove", "certainty", "adjust", "average"}, optional
            As in `Design`. The default is the R session's `survey.lonely.psu` option.

        Returns
        -------
        Design
            The reference to pass to `estimate`.

        Examples
        --------
        >>> survey = pd.DataFrame({"wt": [90, 110, 95, 105], "psu": [1, 1, 2, 3]})
        >>> in_r = Design(survey, weights="wt", cluster="psu").to_r()
        >>> Design.from_r(in_r)
        <Design: 4 rows in 3 clusters; weights sum to 400>
        """
        from pysurvdml._designs.in_r import design_from_r

        return cls._from_imported(design_from_r(obj, lonely_psu))

    @classmethod
    def from_rds(cls, path: str | os.PathLike[str], *, lonely_psu: LonelyPsu | None = None) -> Self:
        """Like `from_r`, for a design saved with `saveRDS`. It needs R and its `survey` package.

        Parameters
        ----------
        path : str or path
            The RDS file.
        lonely_psu : {"fail", "remove", "certainty", "adjust", "average"}, optional
            As in `Design`. The default is the R session's `survey.lonely.psu` option.

        Returns
        -------
        Design
            The reference to pass to `estimate`.

        Examples
        --------
        >>> import tempfile
        >>> in_r = Design(pd.DataFrame({"wt": [90, 110, 95, 105]}), weights="wt").to_r()
        >>> from rpy2.robjects import r
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = r["saveRDS"](in_r, f"{folder}/design.rds")
        ...     Design.from_rds(f"{folder}/design.rds")
        <Design: 4 rows; weights sum to 400>
        """
        from pysurvdml._designs.in_r import design_from_rds

        return cls._from_imported(design_from_rds(path, lonely_psu))

    def to_r(self) -> Any:
        """This design as an object of R's `survey` package, held through rpy2.

        Returns
        -------
        R object
            A `survey.design2` or `svyrep.design`, with any calibration. Imputed copies give a
            `svyimputationList`.

        Examples
        --------
        >>> in_r = Design(pd.DataFrame({"wt": [90, 110, 95, 105]}), weights="wt").to_r()
        >>> list(in_r.rclass)
        ['survey.design2', 'survey.design']
        """
        self._require_rows("to_r")
        if self._is_from_r:
            return self._variance.handle  # type: ignore[attr-defined]
        from pysurvdml._designs.in_r import design_to_r

        return design_to_r(self._layout, self._frames)

    def __repr__(self) -> str:
        return f"<Design: {self._describe()}>"

    @property
    def _is_from_r(self) -> bool:
        return hasattr(type(self._variance), "handle")

    def _describe(self) -> str:
        if self._margins:
            return self._margins.describe()
        layout = self._layout
        text = counted(len(layout.weights), "cell" if layout.census else "row")
        if layout.cluster_name is not None:
            text += f" in {counted(int(layout.cluster.max()) + 1, 'cluster')}"
        if layout.strata:
            text += f", {counted(len(layout.strata.labels), 'stratum', 'strata')}"
        if layout.calibrations:
            text += "; " + ", then ".join(step.description for step in layout.calibrations)
        total, numbers = layout.weights.sum(), "counts" if layout.census else "weights"
        return f"{text}; {numbers} sum to {total:{',.0f' if total >= 100 else '.3g'}}"

    def _set_layout(self, layout: Layout) -> None:
        self._layout = layout
        if layout.census:
            self._variance = CensusVariance()
        elif layout.replicates:
            self._variance = ReplicateVariance(layout.weights, layout.replicates)
        elif layout.calibrations:
            self._variance = CalibratedVariance(ClusterVariance(layout))
        else:
            self._variance = ClusterVariance(layout)

    def _remark(self, notes: Sequence[str], warnings: Sequence[Message]) -> None:
        """Raise the warnings now. Each fit repeats their findings among its notes."""
        self._notes = (*self._notes, *notes, *(one for one in warnings if one.finding not in notes))
        for message in warnings:
            warn(message, stacklevel=3)

    def _require_rows(self, name: str) -> None:
        if self._margins:
            raise DesignError(
                f"{wording.method(name)} needs a survey or cells, but this design holds only "
                "margins. Its .data has them as a table."
            )

    @classmethod
    def _from_imported(cls, imported: Any) -> Self:
        design = cls.__new__(cls)
        design._frames = tuple(as_frames(imported.data, REFERENCE))
        design._layout, design._variance = imported.layout(), imported.variance
        named = (imported.strata, imported.cluster)
        design._columns = frozenset(str(ids.name) for ids in named if ids is not None)
        return design

    def _column(self, argument: str, name: object) -> pd.Series:
        """A column that describes the design, which every imputed copy must share."""
        if not isinstance(name, str):
            raise DesignError(
                f"{_option(argument)} takes a column's name, not {type(name).__name__}. Add the "
                "values to the data as a column."
            )
        self._columns |= {name}
        return self._shared(name)

    def _shared(self, name: str) -> pd.Series:
        first, *others = (column(frame, name, REFERENCE) for frame in self._frames)
        if not all(first.astype(object).equals(other.astype(object)) for other in others):
            raise DesignError(
                f"{name!r} differs between imputed copies, and so would their designs. Pass a "
                "list of designs, one for each copy."
            )
        return first

    def _each_column(self, argument: str, names: object) -> list[pd.Series]:
        if names is None:
            return []
        several = names if isinstance(names, list | tuple | pd.Index) else [names]
        return [self._column(argument, name) for name in several]

    def _replicate_columns(self, names: Names, weights: str | None) -> np.ndarray:
        if weights is None:
            raise DesignError(
                f"{_option('replicates')} needs {_option('weights')}, the full sample's weights."
            )
        if isinstance(names, str):
            try:
                pattern = re.compile(names)
            except re.error as error:
                raise DesignError(
                    f"{_option('replicates', names)} is no regular expression: {error}."
                ) from error
            names = [name for name in self._frames[0] if pattern.search(name) and name != weights]
        columns = self._each_column("replicates", names)
        numbers = [
            read_numbers(values, "replicate weight", allow_zero=True, allow_negative=True)
            for values in columns
        ]
        return np.array(numbers).reshape(len(columns), len(self._frames[0])).T
