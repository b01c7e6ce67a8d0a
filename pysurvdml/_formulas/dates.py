"""R's functions of dates. A date is its days since 1970-01-01, and a duration its days."""

from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._columns.times import spell_days, spelt_days
from pysurvdml._formulas.values import Refusal, elementwise, number_list, shown, used_levels

_LAST_DAY = 2_932_897  # The end of the year 9999.
_PER_DAY = {"secs": 86_400, "mins": 1_440, "hours": 24, "days": 1}


def as_date(x: Any, format: Any = None, *, origin: Any = None) -> Any:
    if format is not None and not isinstance(format, str):
        raise Refusal("format= takes one text, such as '%d/%m/%Y'")
    if isinstance(x, list):
        return [as_date(item, format, origin=origin) for item in x]
    if isinstance(x, str | pd.Categorical):
        return np.asarray(np.floor(_days(x, format)))
    if format is not None:
        raise Refusal("format= reads text; write as.Date(as.character(x), format) for numbers")
    start = 0 if origin is None else _days(origin)
    return elementwise(lambda days, first: np.floor(days + first), x, start)


def cut_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """R cuts dates into intervals that hold their first day, and names them by it."""
    days = np.sort(number_list(given["breaks"], "breaks="))
    if len(days) < 2 or not (np.abs(days) < _LAST_DAY).all():
        raise Refusal("breaks= needs two or more dates, up to the year 9999")
    labels = spell_days(days[:-1]) if given.get("labels") is None else given["labels"]
    return {"right": False} | given | {"labels": labels}


def difftime(time1: Any, time2: Any, *, units: Any = "days") -> Any:
    return elementwise(lambda a, b: in_units(a - b, units), _days(time1), _days(time2))


def in_units(days: Floats, units: Any) -> Floats:
    """A duration in the units of R's difftime."""
    if units is None:
        return days
    known = [*_PER_DAY, "weeks"]
    found = [name for name in known if isinstance(units, str) and name.startswith(units)]
    if len(found) != 1:
        raise Refusal(f"units= takes one of {shown(known)}")
    if found == ["weeks"]:
        return days / 7
    # Rounded to the microsecond, so that 90 minutes is 90 and not a hair less.
    return np.round(days * 86_400, 6) / (86_400 / _PER_DAY[found[0]])


def _days(x: Any, pattern: str | None = None) -> Any:
    if isinstance(x, str):
        return np.asarray(_read(x, pattern))
    if not isinstance(x, pd.Categorical):
        return x
    days = {level: _read(level, pattern) for level in used_levels(x)}
    return np.array([*map(days.get, x.categories), None], dtype=float)[x.codes]


def _read(text: str, pattern: str | None) -> float:
    if pattern is None:
        if (days := spelt_days(text)) is not None:
            return days
        raise Refusal(f"{shown([text])} is not a date such as '2020-12-31'; give its format=")
    spelt_out = pattern.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    fields = [part[:1] for part in spelt_out.split("%")[1:]]
    whole = {"Y", "y"} & {*fields} and ("j" in fields or ("d" in fields and {*"mbB"} & {*fields}))
    if not whole or len(set(fields)) < len(fields) or not {*fields} <= {*"YymbBdjHIMSpaA"}:
        raise Refusal("format= needs a year, a month and a day, once each, as in '%d/%m/%Y'")
    try:
        return (datetime.strptime(text.strip(), spelt_out).date() - date(1970, 1, 1)).days
    except ValueError:
        raise Refusal(f"{shown([text])} is not a date of the format {shown([pattern])}") from None
