"""A data frame saved by R's saveRDS() or save(), read without R."""

import numpy as np
import pandas as pd

from pysurvdml._base.errors import DataError
from pysurvdml._base.wording import method
from pysurvdml._bridge.convert import NA_INTEGER
from pysurvdml.files._r_objects import Kind, RObject, unserialize
from pysurvdml.files._table import (
    Doubt,
    RawTable,
    ReadOptions,
    impossible_dates,
    read_option,
    repeated_names,
)

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_FARTHEST_SECOND = 253_402_300_800  # The end of the year 9999.
_UNDECODED = f"Set {read_option('encoding')}, such as 'cp1252'."


def read_r(content: bytes, options: ReadOptions) -> RawTable:
    """Read the one data frame in an uncompressed .rds or .RData file."""
    saved = unserialize(content, options.encoding)
    objects = saved.values if saved and content.startswith(b"RD") else [saved]
    frames = [x for x in objects if isinstance(x, RObject) and "data.frame" in x.attribute("class")]
    if len(frames) != 1:
        raise DataError(
            f"It holds {len(frames) or 'no'} data frames, not one. In R, write the sample with "
            f"saveRDS(frame, path). A saved survey design is read by {method('Design.from_rds')}."
        )
    return _table(frames[0], options)


def _table(frame: RObject, options: ReadOptions) -> RawTable:
    if _has_undecoded(frame.attribute("names")):
        raise DataError(f"Its column names cannot be decoded. {_UNDECODED}")
    names = [name or f"unnamed_{j + 1}" for j, name in enumerate(frame.attribute("names"))]
    vectors = dict(zip(names, frame.values, strict=True))
    table = RawTable(pd.DataFrame(), names, doubts=repeated_names(names))
    # foreign::read.spss and read.dta keep the variable labels on the frame, and haven on columns.
    wording = frame.attribute("variable.labels") or frame.attribute("var.labels")
    on_frame = dict(zip(names, wording, strict=True)) if len(wording) == len(names) else {}
    rows, columns = _count_rows(frame), {}
    for name in options.chosen(names):
        vector = vectors[name]
        if fault := _fault(name, vector, rows):
            table.doubts.append(fault)
            columns[name] = pd.Series(np.full(rows, np.nan))
            continue
        columns[name] = _column(name, vector, table)
        label = next(iter(vector.attribute("label")), on_frame.get(name))
        if label and isinstance(label, str):
            table.variable_labels[name] = label
    table.frame = pd.DataFrame(columns, copy=False)
    return table


def _count_rows(frame: RObject) -> int:
    """R stores the row names 1 to n as the pair NA, -n."""
    row_names = frame.attribute("row.names")
    is_pair = len(row_names) == 2 and row_names[0] == NA_INTEGER
    return abs(int(row_names[1])) if is_pair else len(row_names)


def _fault(name: str, vector: RObject | None, rows: int) -> Doubt | None:
    """Why the column cannot be read, if it cannot. A matrix of one column, from scale(), can."""
    if vector is None or vector.kind in (Kind.LIST, Kind.PAIRLIST) or len(vector.values) != rows:
        advice = f"Flatten it, or set {read_option('columns')} without it."
        return Doubt(f"Column {name!r} is a list or a matrix.", advice, name, fatal=True)
    labels = vector.attributes.get("labels")
    texts = (vector.values, vector.attribute("levels"), labels.attribute("names") if labels else [])
    if any(map(_has_undecoded, texts)):
        finding = f"The text of column {name!r} cannot be decoded."
        return Doubt(finding, _UNDECODED, name, fatal=True)
    return None


def _has_undecoded(values: list[object] | np.ndarray) -> bool:
    return isinstance(values, list) and bytes in set(map(type, values))


def _column(name: str, vector: RObject, table: RawTable) -> pd.Series:
    """The column's values. Its value labels, and any doubt, are added to `table`."""
    classes = set(vector.attribute("class"))
    if "integer64" in classes:  # bit64 keeps integers in the bits of doubles.
        whole = vector.values.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if "factor" in classes:
        return _factor(vector, ordered="ordered" in classes)
    values = _plain(vector)
    if "haven_labelled" in classes:
        return _labelled(name, vector, values, table)
    if classes & {"Date", "POSIXct", "difftime"}:
        if (times := _times(vector, values, classes)) is not None:
            return times
        table.doubts.append(impossible_dates(name))
    return values


def _plain(vector: RObject) -> pd.Series:
    values = vector.values
    if vector.kind == Kind.DOUBLE:
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, at which numpy warns.
            return pd.Series(np.where(np.isnan(values), np.nan, values))
    if vector.kind not in (Kind.LOGICAL, Kind.INTEGER):
        return pd.Series(values)
    missing = values == NA_INTEGER
    if vector.kind == Kind.LOGICAL:
        truth = values != 0
        return pd.Series(pd.arrays.BooleanArray(truth, missing) if missing.any() else truth)
    return pd.Series(np.where(missing, np.nan, values) if missing.any() else values.astype(int))


def _factor(vector: RObject, *, ordered: bool) -> pd.Series:
    """Unused levels stay. A level that is NA, from addNA(), is missing."""
    positions, levels = pd.factorize(_plain(vector.attributes["levels"]))
    codes = np.append(-1, positions)[np.maximum(vector.values, 0)]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=ordered))


def _labelled(name: str, vector: RObject, values: pd.Series, table: RawTable) -> pd.Series:
    """A column from the haven package, with SPSS's declared missing values if it has any."""

    def is_declared_missing(codes: pd.Series) -> pd.Series:
        found = codes.isin(list(vector.attribute("na_values")))
        limits = vector.attribute("na_range")
        return found | codes.between(*limits) if len(limits) else found

    if labels := vector.attributes.get("labels"):
        codes = _plain(labels)
        pairs = zip(codes.tolist(), labels.attribute("names"), strict=True)
        table.labels[name] = {code: text for code, text in pairs if text and pd.notna(code)}
        table.declared_missing[name] = codes[is_declared_missing(codes)].tolist()
    return values.mask(is_declared_missing(values))


def _times(vector: RObject, values: pd.Series, classes: set[str]) -> pd.Series | None:
    """Dates, date-times or durations; None if one of them is impossible."""
    is_duration = "difftime" in classes
    unit = vector.attribute("units")[0] if is_duration else "days" if "Date" in classes else "secs"
    seconds = values.to_numpy(float) * _SECONDS_IN[unit]
    if (np.abs(seconds) >= _FARTHEST_SECOND).any():
        return None
    times = pd.Series(np.round(seconds * 1e6).astype("m8[us]" if is_duration else "M8[us]"))
    return times.dt.tz_localize("UTC") if "POSIXct" in classes else times
