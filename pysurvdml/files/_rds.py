"""A data frame saved by R's saveRDS() or save(), read without R."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DataError
from pysurvdml.files._table import (
    Code,
    Doubt,
    RawTable,
    ReadOptions,
    impossible_dates,
    repeated_names,
)

Attributes = Mapping[str, Any]


class _Labelled(NamedTuple):
    values: pd.Series
    labels: dict[Code, str]


class _ImpossibleDates(NamedTuple):
    values: pd.Series


def read_r(content: bytes, options: ReadOptions) -> RawTable:
    """Read the one data frame in an uncompressed .rds or .RData file."""
    import rdata

    constructors: dict[str | bytes, Any] = {
        "data.frame": _data_frame,
        "factor": _factor,
        "haven_labelled": _labelled,
        "Date": lambda days, _: _dates(days, unit="D"),
        "POSIXct": lambda seconds, _: _dates(seconds, unit="s", utc=True),
        "integer64": _integer64,
    }
    is_workspace = content.startswith(b"RD")
    with warnings.catch_warnings():
        # A tibble is a data frame, and other classes leave a vector's values as they are.
        warnings.filterwarnings("ignore", "Missing constructor")
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        saved = rdata.conversion.convert(
            parsed,
            constructors,
            default_encoding=options.encoding or parsed.extra.encoding or "utf-8",
        )
    tables = [x for x in (saved.values() if is_workspace else [saved]) if isinstance(x, RawTable)]
    if len(tables) != 1:
        raise DataError(
            f"It holds {len(tables) or 'no'} data frames, not one. In R, write the sample with "
            "saveRDS(frame, path). A saved survey design is read by Design.from_rds(path), or "
            "--design-rds on the command line."
        )
    table = tables[0]
    return replace(table, frame=table.frame[options.chosen(table.names)])


def _data_frame(columns: Mapping[str, Any], attributes: Attributes) -> RawTable:
    names = list(map(str, attributes["names"]))
    values, labels, doubts = {}, {}, repeated_names(names)
    for name, column in zip(map(str, columns), columns.values(), strict=True):
        if isinstance(column, _Labelled):
            column, labels[name] = column
        elif isinstance(column, _ImpossibleDates):
            column = column.values
            doubts.append(impossible_dates(name))
        if isinstance(column, RawTable | dict | list) or np.squeeze(column).ndim > 1:
            text = f"Column {name!r} is a list or a matrix. Flatten it, or set columns= without it."
            doubts.append(Doubt(text, column=name, fatal=True))
            column = np.array([])
        values[name] = _series(column)
    return RawTable(pd.DataFrame(values), names, labels, doubts)


def _dates(vector: Any, **how: Any) -> pd.Series | _ImpossibleDates:
    try:
        return pd.to_datetime(_series(vector), **how)
    except (OverflowError, ValueError, FloatingPointError):
        return _ImpossibleDates(_series(vector))


def _series(vector: Any) -> pd.Series:
    if isinstance(vector, pd.Series | pd.DatetimeIndex):
        return pd.Series(vector)
    array = np.ma.asarray(getattr(vector, "data", vector) if hasattr(vector, "dims") else vector)
    array = array.ravel()
    series = pd.Series(array.data.tolist() if array.dtype.kind in "OU" else array.data)
    if series.dtype == float:
        return series.where(series.notna())  # R's NA is a signalling NaN, at which numpy warns.
    if not np.ma.is_masked(array):
        return series
    return series.astype("boolean" if series.dtype == bool else float).mask(array.mask)


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    levels = _series(attributes["levels"])
    values = levels.reindex(_series(codes) - 1).to_numpy()
    ordered = "ordered" in attributes["class"]
    return pd.Series(pd.Categorical(values, levels.dropna(), ordered=ordered))


def _labelled(vector: Any, attributes: Attributes) -> _Labelled:
    """A column from the haven package, with SPSS's declared missing values if it has any."""
    values = _series(vector)
    if "na_values" in attributes:
        values = values.mask(values.isin(_series(attributes["na_values"])))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"]))
    codes = attributes.get("labels")
    if codes is None:
        return _Labelled(values, {})
    names = map(str, codes[codes.dims[0]].values)
    return _Labelled(values, dict(zip(_series(codes), names, strict=True)))


def _integer64(vector: Any, _: Attributes) -> pd.Series:
    """bit64 keeps integers in the bits of doubles."""
    whole = np.asarray(vector, dtype=np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
