"""Whatever table a user holds, as pandas data frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.notes import counted, listing, nearest


def as_frames(table: Any, sample: str) -> list[pd.DataFrame]:
    """One frame, or one for each imputed copy. Rows are numbered by position."""
    if any(kind.__module__.startswith("rpy2") for kind in type(table).__mro__):
        from pysurvdml._bridge.frames import frames_from_r

        table = frames_from_r(table)
    if not isinstance(table, list | tuple):
        return [_as_frame(table, sample)]
    frames = [frame for copy in table for frame in as_frames(copy, sample)]
    if len({len(frame) for frame in frames}) != 1:
        raise DataError(
            f"Imputed copies of the {sample} must be one or more frames with the same rows; "
            f"their row counts are [{listing(map(len, frames))}]."
        )
    return frames


def _as_frame(table: Any, sample: str) -> pd.DataFrame:
    if hasattr(table, "collect") and hasattr(table, "collect_schema"):
        table = table.collect()  # A lazy Polars frame.
    if not isinstance(table, pd.DataFrame):
        if hasattr(table, "to_pandas"):
            table = table.to_pandas()
        elif isinstance(table, Mapping):
            try:
                table = pd.DataFrame(dict(table))
            except ValueError as error:
                raise DataError(f"The {sample} is not a table: {error}.") from error
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"The {sample} must be a pandas, Polars, Arrow or R data frame, not "
            f"{type(table).__name__}. To open a file, use pysurvdml.read(path)."
        )
    if not len(table):
        raise DataError(f"The {sample} has no rows.")
    frame = table.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    frame.columns = pd.Index([str(name) for name in frame.columns])
    return frame


def column(frame: pd.DataFrame, name: str, sample: str) -> pd.Series:
    """A column by name, or an error that offers the nearest one."""
    if name not in frame.columns:
        raise DataError(f"The {sample} has no column {name!r}. {nearest(name, frame.columns)}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The {sample} has several columns named {name!r}. Keep one.")
    return values


def describe_rows(faulty: Mask) -> str:
    """How many rows are at fault, and the first positions."""
    rows = np.flatnonzero(faulty)
    first = ", ".join(map(str, rows[:5]))
    return f"{counted(len(rows), 'row')} (first at position {first}, counting from 0)"
