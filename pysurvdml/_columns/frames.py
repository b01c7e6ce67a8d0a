"""Whatever table a user holds, as pandas data frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import plain, sort_key
from pysurvdml._base.notes import counted, listing, nearest
from pysurvdml._bridge.convert import NA_INTEGER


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
            table = _to_pandas(table)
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


def _to_pandas(table: Any) -> Any:
    frame = table.to_pandas()
    if type(table).__module__.startswith("polars") and isinstance(frame, pd.DataFrame):
        # Only an Enum declares an order. A Categorical's levels come as the rows brought them.
        for name, values in frame.items():
            if isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered:
                levels = sorted(values.dropna().unique(), key=sort_key)
                frame[name] = values.cat.set_categories(levels)
    return frame


def without_r_na(values: pd.Series) -> pd.Series:
    """The column, missing where 32-bit integers hold the one that R uses for NA."""
    if values.dtype.kind != "i" or "32" not in str(values.dtype):
        return values
    missing = (values == NA_INTEGER).to_numpy(dtype=bool, na_value=False)
    return values.astype("Int64").mask(missing) if missing.any() else values


def column(frame: pd.DataFrame, name: str, sample: str) -> pd.Series:
    """A column by name, or an error that offers the nearest one."""
    if name not in frame.columns:
        alike = {other for other in frame.columns if plain(str(other)) == plain(str(name))}
        if len(alike) != 1:
            raise DataError(f"The {sample} has no column {name!r}. {nearest(name, frame.columns)}")
        name = alike.pop()
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The {sample} has several columns named {name!r}. Keep one.")
    return without_r_na(values)


def describe_rows(faulty: Mask) -> str:
    """How many rows are at fault, and the first positions."""
    rows = np.flatnonzero(faulty)
    first = ", ".join(map(str, rows[:5]))
    return f"{counted(len(rows), 'row')} (first at position {first}, counting from 0)"
