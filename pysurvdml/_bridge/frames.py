"""Data frames between R and pandas, column by column, with no type guessed."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pysurvdml._base.errors import DataError, RError
from pysurvdml._base.labels import as_text
from pysurvdml._bridge.convert import NA_INTEGER
from pysurvdml._bridge.session import Handle, call, require

_EXACT = 2**53  # R's doubles hold every integer up to here.


def frames_from_r(obj: Any) -> list[pd.DataFrame]:
    """An R data frame as one frame; a mids, imputationList or list of frames as its copies."""
    return [read_frame(description) for description in call("describe_frames", obj)]


def read_rds(path: str | os.PathLike[str]) -> Handle:
    """Whatever a file written by `saveRDS` holds."""
    file = Path(path).expanduser().absolute()
    if not file.is_file():
        raise DataError(f"There is no file {file}.")
    require()
    try:
        return call("read_rds", str(file))
    except RError as error:
        raise DataError(
            f"Cannot read {file}, which must have been written by saveRDS, not save. {error}"
        ) from None


def read_frame(description: dict[str, Any]) -> pd.DataFrame:
    """The frame that `describe_frame` in frames.R described."""
    columns = {j: read_column(column) for j, column in enumerate(description["columns"] or [])}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(int(description["rows"][0])))
    frame.columns = pd.Index(description["names"])
    return frame


def read_column(column: dict[str, Any]) -> pd.Series:
    """The column that `describe_column` in frames.R described."""
    kind, values = column["kind"][0], column["values"]
    if kind == "double":
        return pd.Series(np.where(np.isnan(values), np.nan, values))
    if kind == "duration":
        return _from_seconds(values, "m8[us]")
    if kind == "time":
        times = _from_seconds(values, "M8[us]")
        return times.dt.tz_localize("UTC") if column["zoned"][0] else times
    if kind == "integer64":
        values = values.view(np.int64)
    missing = values == np.iinfo(values.dtype).min
    if kind == "logical":
        return pd.Series(pd.arrays.BooleanArray(values == 1, missing))
    if kind in ("integer", "integer64"):
        values = values.astype(np.int64)
        return pd.Series(pd.arrays.IntegerArray(values, missing) if missing.any() else values)
    codes = np.where(missing, 0, values) - 1
    if kind == "text":
        return pd.Series(np.array([*column["levels"], None], dtype=object)[codes])
    return pd.Series(pd.Categorical.from_codes(codes, column["levels"], ordered=kind == "ordered"))


def _from_seconds(seconds: np.ndarray, dtype: str) -> pd.Series:
    """Microseconds reach every year that a survey holds, which nanoseconds do not."""
    known = np.abs(seconds) < 9e12
    ticks = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
    return pd.Series(ticks.view(dtype)).where(known)


def frame_to_r(frame: pd.DataFrame) -> Handle:
    """A plain R data frame with the same columns, without the index."""
    columns = [_describe(values) for _, values in frame.items()]
    return call("build_frame", [str(name) for name in frame.columns], columns, len(frame))


def _describe(values: pd.Series) -> dict[str, Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        kind = "ordered" if values.cat.ordered else "factor"
        return _coded(kind, values.cat.codes.to_numpy(), values.cat.categories)
    if values.dtype == object:
        values = values.convert_dtypes()
    missing = values.isna().to_numpy()
    if types.is_datetime64_any_dtype(values):
        since = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
        return {"kind": "time", "values": since.dt.total_seconds().to_numpy(dtype=float)}
    if values.dtype.kind == "m":
        seconds = values.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
        return {"kind": "duration", "values": seconds}
    if types.is_numeric_dtype(values) or types.is_bool_dtype(values):
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        largest = np.abs(numbers[~missing]).max(initial=0)
        if types.is_bool_dtype(values) or (types.is_integer_dtype(values) and largest < 2**31):
            kind = "logical" if types.is_bool_dtype(values) else "integer"
            return {"kind": kind, "values": np.where(missing, NA_INTEGER, numbers).astype(np.int32)}
        if not types.is_integer_dtype(values) or largest < _EXACT:
            return {"kind": "double", "values": numbers}
    texts = pd.Series([as_text(value) for value in values.astype(object)], dtype=object)
    return _coded("text", *pd.factorize(texts.mask(missing)))


def _coded(kind: str, codes: np.ndarray, labels: Any) -> dict[str, Any]:
    """Codes from 1. Labels that print alike are merged, since a factor's levels must differ."""
    merged, levels = pd.factorize(np.array([as_text(label) for label in labels], dtype=object))
    values = np.append(merged + 1, NA_INTEGER)[codes].astype(np.int32)
    return {"kind": kind, "values": values, "levels": list(levels)}
