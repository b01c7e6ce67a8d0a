"""Results and their tables, as the R package holds them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from pysurvdml._base.errors import StorageError
from pysurvdml._bridge.frames import frame_to_r
from pysurvdml._from_r.wire import Classed
from pysurvdml._from_r.wording import R
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.summary import summarise, title
from pysurvdml._result import Result
from pysurvdml._small_areas import summary as areas_summary
from pysurvdml._small_areas.record import SMALL_AREA
from pysurvdml._small_areas.result import SmallAreas

_POSITIONS = ("row", "fold", "repeat", "imputation")  # Python counts these from 0, and R from 1.
_MOST_COVARIANCES = 1000  # For more estimates than this, R asks for the matrix when it is wanted.


def describe_result(result: Result) -> dict[str, Any]:
    """All that R needs to print a result and give its estimates, with no further help."""
    record = result._record
    covariances = None
    if len(record.entries) <= _MOST_COVARIANCES:
        with suppress(StorageError):  # A large stored result keeps only parts of the matrix.
            covariances = result.vcov().to_numpy()
    return {
        "title": title(record),
        "estimator": "dr2",
        "estimates": for_r(result.tidy(details=True)),
        "labels": _names(record),
        "vcov": covariances,
        "summary": summarise(record, R),
        "settings": result.settings,
        "notes": [note.worded(R) for note in record.notes],
        "warnings": [warning.worded(R) for warning in record.warnings],
        "json": result.to_json(),
    }


def describe_areas(areas: SmallAreas) -> dict[str, Any]:
    """As `describe_result`. Small areas have no covariance matrix to give."""
    record = areas._record
    return {
        "title": areas_summary.title(record),
        "estimator": SMALL_AREA,
        "estimates": for_r(areas.tidy()),
        "labels": _names(record.by_area),
        "vcov": None,
        "summary": areas_summary.summarise(record, R),
        "settings": areas.settings,
        "notes": [note.worded(R) for note in record.notes],
        "warnings": [warning.worded(R) for warning in record.warnings],
        "json": areas.to_json(),
    }


def _names(record: Record) -> list[str]:
    """The names for `coef`. They are the labels of `vcov`, which may be too large to form."""
    labels = pd.DataFrame(record.labels)
    varying = labels.loc[:, [len(record.outcomes) > 1, len(record.domains) > 1, record.has_terms]]
    return [":".join(filter(None, parts)) or record.outcomes[0] for parts in varying.to_numpy()]


def for_r(value: Any) -> Any:
    """A method's value, with each of its tables as an R data frame."""
    if isinstance(value, pd.DataFrame):
        content = {"frame": frame_to_r(_flat(value)), "attributes": for_r(value.attrs)}
        return Classed("survdml_table", content)
    if isinstance(value, Mapping):
        return {name: for_r(item) for name, item in value.items()}
    return value


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """One row of headings, a named index as columns, and positions counted from 1."""
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([":".join(map(str, parts)) for parts in table.columns], axis=1)
    table = table.reset_index(drop=not any(table.index.names))
    counted = [name for name in _POSITIONS if name in table and table[name].dtype.kind in "iu"]
    return table.assign(**{name: table[name] + 1 for name in counted})
