"""Dates and durations as days, whatever type and unit hold them."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from pysurvdml._base.arrays import Floats

DATES, DURATIONS, CLOCK_TIMES = "dates", "durations", "times of day"
SCALES = {
    DATES: "days since 1970-01-01 (UTC)",
    DURATIONS: "days",
    CLOCK_TIMES: "days since midnight",
}
_EPOCH = dt.datetime(1970, 1, 1)
_DAY = dt.timedelta(days=1)
_ISO = re.compile(r"([0-9]{4})([-/])([0-9]{1,2})\2([0-9]{1,2})([ T].+)?")


@dataclass(frozen=True)
class Times:
    """`kind` is a key of `SCALES`."""

    kind: str
    days: Floats


def read_times(values: pd.Series) -> Times | None:
    """The days in a column whose type is one of time."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind not in "mM":
        return None
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pa.array(values).to_pandas(date_as_object=False)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    return _from_numpy(values.to_numpy())


def from_objects(values: list[object]) -> Times | None:
    """The days of Python's or numpy's time objects, if all are of one kind."""
    found = []
    for value in values:
        if (each := _from_object(value)) is None:
            return None
        found.append(each)
    kinds = {kind for kind, _ in found}
    return Times(kinds.pop(), np.array([days for _, days in found])) if len(kinds) == 1 else None


def spelt_days(text: str) -> float | None:
    """The days of a date such as 2020-12-31 or 2020/12/31 14:30, if the text is one."""
    if not (found := _ISO.fullmatch(text.strip())):
        return None
    year, _, month, day, clock = found.groups("")
    try:
        return _days_of(dt.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{clock}"))
    except ValueError:
        return None


def spell_days(days: Floats) -> list[str]:
    """Dates as text, with the time of day where there is one."""
    moments = np.round(days * 86_400e6).astype("M8[us]")
    texts = [text.replace("T", " ") for text in np.datetime_as_string(moments).tolist()]
    return [text.removesuffix(".000000").removesuffix(" 00:00:00") for text in texts]


def _days_of(moment: dt.datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or dt.timedelta())) / _DAY


def _from_numpy(values: np.ndarray) -> Times:
    # Through microseconds, so that one moment gives one number from every unit.
    is_date = values.dtype.kind == "M"
    ticks = values.astype("M8[us]" if is_date else "m8[us]").astype(np.int64)
    days = np.where(np.isnat(values), np.nan, ticks / 86_400e6)
    return Times(DATES if is_date else DURATIONS, days)


def _from_object(value: object) -> tuple[str, float] | None:
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        value = value.to_numpy()
    if isinstance(value, np.datetime64 | np.timedelta64):
        times = _from_numpy(np.array([value]))
        return times.kind, float(times.days[0])
    if isinstance(value, dt.datetime):
        return DATES, _days_of(value)
    if isinstance(value, dt.date):
        return DATES, float((value - _EPOCH.date()).days)
    if isinstance(value, dt.time):
        return CLOCK_TIMES, _days_of(dt.datetime.combine(_EPOCH, value))
    return (DURATIONS, value / _DAY) if isinstance(value, dt.timedelta) else None
