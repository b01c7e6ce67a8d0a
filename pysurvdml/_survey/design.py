"""The reference survey and how it was drawn."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import DesignError
from pysurvdml._base.notes import REFERENCE, counted
from pysurvdml._survey.cluster_matching import add_frame
from pysurvdml._survey.cluster_variance import ClusterVariance
from pysurvdml._survey.design_variance import LONELY_PSU, DesignVariance
from pysurvdml._survey.layout import (
    Layout,
    build_layout,
    read_fpc,
    read_ids,
    read_numbers,
    read_probabilities,
)
from pysurvdml._survey.replicate_variance import ReplicateVariance
from pysurvdml._survey.replicates import replicate_weights
from pysurvdml._tables.frames import as_frames, column

LonelyPsu = Literal["fail", "remove", "certainty", "adjust", "average"]
Names = str | Sequence[str] | None


class Design:
    """A probability survey with its design, in the words of R's `survey` package.

    Parameters
    ----------
    data
        A pandas, Polars, Arrow or R data frame, or imputed copies of one (a list or a `mids`).
    weights
        The column of sampling weights. Without it, the weights follow from `fpc`, or are all 1.
    strata
        The column of strata.
    cluster
        The column of cluster ids, or one for each stage. Ids nest in strata. Without it, each
        row is a cluster.
    fpc
        The column of population counts, or of sampling fractions, for each stage.
    cluster_prob
        The column of each cluster's inclusion probability. It shapes the folds alone.
    frame
        All the population's clusters, under the names of `cluster`, `strata` and `cluster_prob`.
    replicates
        The columns of replicate weights, or a regular expression that finds them.
    lonely_psu
        The variance of a stratum with one cluster, as in R's `survey.lonely.psu`.
    replicate_type, scale, rscales, rho, mse, combined_weights
        As `type` and the other arguments of `survey::svrepdesign`.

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
        mse: bool = False,
        combined_weights: bool = True,
    ) -> None:
        require_choice("lonely_psu", lonely_psu, LONELY_PSU)
        self._frames = tuple(copy.copy() for copy in as_frames(data, REFERENCE))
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
                    "Replicate weights alone decide the variance, so fpc= and lonely_psu= cannot "
                    "be honoured. Put any correction into scale= or rscales=."
                )
            columns = self._replicate_columns(replicates, weights)
            spec = replicate_weights(columns, layout.weights, *settings, mse, combined_weights)
            layout = replace(layout, replicates=spec)
        elif any(setting is not None for setting in settings) or mse or not combined_weights:
            raise DesignError(
                "replicate_type, scale, rscales, rho, mse and combined_weights need replicates=."
            )
        self._layout = replace(layout, lonely_psu=lonely_psu)
        self._variance = _python_variance(self._layout)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the survey's data; of the first imputed copy, where there are several."""
        return self._frames[0].copy()

    @classmethod
    def from_r(cls, obj: Any, *, lonely_psu: LonelyPsu | None = None) -> Self:
        """Take a live `svydesign`, `svrepdesign` or calibrated design, held through rpy2.

        R's `survey` computes its variances, on that very object. `lonely_psu` defaults to the R
        session's `survey.lonely.psu` option.
        """
        from pysurvdml._survey.in_r import design_from_r

        return cls._from_imported(design_from_r(obj, lonely_psu))

    @classmethod
    def from_rds(cls, path: str | os.PathLike[str], *, lonely_psu: LonelyPsu | None = None) -> Self:
        """Like `from_r`, for a design saved with `saveRDS`."""
        from pysurvdml._survey.in_r import design_from_rds

        return cls._from_imported(design_from_rds(path, lonely_psu))

    def to_r(self) -> Any:
        """This design as an object of R's `survey` package, held through rpy2."""
        if self._is_from_r:
            return self._variance.handle  # type: ignore[attr-defined]
        from pysurvdml._survey.in_r import design_to_r

        return design_to_r(self._layout, self._frames)

    def __repr__(self) -> str:
        return f"<Design: {self._describe()}>"

    @property
    def _is_from_r(self) -> bool:
        return hasattr(type(self._variance), "handle")

    def _describe(self) -> str:
        layout = self._layout
        text = counted(len(layout.weights), "row")
        if layout.cluster_name is not None:
            text += f" in {counted(int(layout.cluster.max()) + 1, 'cluster')}"
        if layout.strata:
            text += f", {counted(len(layout.strata.labels), 'stratum', 'strata')}"
        total = layout.weights.sum()
        return f"{text}; weights sum to {total:{',.0f' if total >= 100 else '.3g'}}"

    @classmethod
    def _from_imported(cls, imported: Any) -> Self:
        design = cls.__new__(cls)
        design._frames = tuple(as_frames(imported.data, REFERENCE))
        weights = pd.Series(imported.weights, name="weights(design)")
        strata = None if imported.strata is None else read_ids(imported.strata, "strata")
        stages = [] if imported.cluster is None else [read_ids(imported.cluster, "cluster")]
        layout = build_layout(
            read_numbers(weights, "weight", allow_zero=True), strata, stages, imported.cluster_prob
        )
        design._layout = replace(layout, certain_in_r=imported.certain)
        design._variance = imported.variance
        design._columns = frozenset(ids.name for ids in (strata, *stages) if ids)
        return design

    def _column(self, argument: str, name: object) -> pd.Series:
        """A column that describes the design, which every imputed copy must share."""
        if not isinstance(name, str):
            raise DesignError(
                f"{argument}= takes a column's name, not {type(name).__name__}. Add the values "
                "to the data as a column."
            )
        first, *others = (column(frame, name, REFERENCE) for frame in self._frames)
        if not all(first.astype(object).equals(other.astype(object)) for other in others):
            raise DesignError(f"{name!r} differs between imputed copies. Pass a list of designs.")
        self._columns |= {name}
        return first

    def _each_column(self, argument: str, names: object) -> list[pd.Series]:
        if names is None:
            return []
        several = names if isinstance(names, list | tuple | pd.Index) else [names]
        return [self._column(argument, name) for name in several]

    def _replicate_columns(self, names: Names, weights: str | None) -> np.ndarray:
        if weights is None:
            raise DesignError("replicates= needs weights=, the full sample's weights.")
        if isinstance(names, str):
            try:
                pattern = re.compile(names)
            except re.error as error:
                raise DesignError(
                    f"replicates={names!r} is no regular expression: {error}."
                ) from error
            names = [name for name in self._frames[0] if pattern.search(name) and name != weights]
        columns = self._each_column("replicates", names)
        numbers = [read_numbers(values, "replicate weight", allow_zero=True) for values in columns]
        return np.array(numbers).reshape(len(columns), len(self._frames[0])).T


def _python_variance(layout: Layout) -> DesignVariance:
    if layout.replicates:
        return ReplicateVariance(layout.weights, layout.replicates)
    return ClusterVariance(layout)
