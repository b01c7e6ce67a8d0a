"""The area of each row of both samples, and of `area_data`, matched by the users' own codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints, Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import as_text
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, counted, listing, nearest
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import as_categories, harmonise
from pysurvdml._columns.frames import column, describe_rows

AREA_DATA = "table of area predictors"


@dataclass(frozen=True)
class Areas:
    """Areas are numbered by their place in `labels`. A row in no area has -1."""

    codes: list[Any]  # As `area_data` holds them, or else the reference.
    of_reference: Ints
    of_panel: Ints
    data: pd.DataFrame | None  # A row for each area.

    @cached_property
    def labels(self) -> list[str]:
        return [as_text(code) for code in self.codes]

    def only(self, kept: Mask) -> "Areas":
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Areas(
            [code for code, is_kept in zip(self.codes, kept, strict=True) if is_kept],
            numbers[self.of_reference],
            numbers[self.of_panel],
            None if self.data is None else self.data[kept].reset_index(drop=True),
        )


def match_areas(
    name: str,
    references: Sequence[pd.DataFrame],
    panels: Sequence[pd.DataFrame],
    area_data: pd.DataFrame | None,
    remarks: Remarks,
    *,
    is_census: bool,
) -> Areas:
    """Every area of the reference. The frames are each sample's imputed copies."""
    parts = {
        REFERENCE: _same_in_every_copy(name, references, REFERENCE),
        NONPROB: _same_in_every_copy(name, panels, NONPROB),
    }
    if area_data is not None:
        parts[AREA_DATA] = column(area_data, name, AREA_DATA)
    values = as_categories(harmonise(name, parts, remarks, as_factor=True))
    ends = np.cumsum([len(part) for part in parts.values()])
    codes = dict(zip(parts, np.split(values.codes.astype(np.intp), ends[:-1]), strict=True))
    present = np.setdiff1d(codes[REFERENCE], [-1])

    def lacking(source: str, holder: str) -> list[str]:
        """The areas that `source` has and `holder` has not, as `source` spells them."""
        rows = (codes[source] >= 0) & ~np.isin(codes[source], codes[holder])
        return list(dict.fromkeys(map(as_text, parts[source][rows].unique())))

    def message(source: str, holder: str) -> str:
        unknown = lacking(source, holder)
        number = counted(len(unknown), "area")
        return f"The {holder} lacks {number} of the {source}: {listing(unknown, 10)}."

    if unknown := lacking(NONPROB, REFERENCE):
        known = [as_text(value) for value in parts[REFERENCE].dropna().unique()]
        raise DataError(
            f"{message(NONPROB, REFERENCE)} {nearest(unknown[0], known)} Correct the codes in "
            f"{name!r}, merge areas, or remove those rows."
        )
    source = REFERENCE if area_data is None else AREA_DATA
    if area_data is not None:
        _require_one_row_each(name, parts[AREA_DATA], codes[AREA_DATA])
        if lacking(REFERENCE, AREA_DATA):
            raise DataError(
                f"{message(REFERENCE, AREA_DATA)} Give {option('area_data', of='small_areas')} a "
                f"row for each, or correct the codes in {name!r}."
            )
        if lacking(AREA_DATA, REFERENCE):
            advice = f"Correct the codes in {name!r}, or remove those rows of the predictors."
            if is_census:
                raise DataError(f"{message(AREA_DATA, REFERENCE)} {advice}")
            finding = f"{message(AREA_DATA, REFERENCE)} They get no estimate."
            remarks.warn(finding, advice, topic=Topic.DOMAINS)
    found, first = np.unique(codes[source], return_index=True)
    rows = first[np.isin(found, present)]
    of_reference, of_panel = (
        np.where(codes[sample] < 0, -1, np.searchsorted(present, codes[sample]))
        for sample in (REFERENCE, NONPROB)
    )
    data = None if area_data is None else area_data.iloc[rows].reset_index(drop=True)
    own = [_storable(code) for code in parts[source].iloc[rows].tolist()]
    return Areas(own, of_reference, of_panel, data)


def _storable(code: object) -> object:
    """A number or a text stays as it is. JSON could not hold anything else."""
    return code if isinstance(code, int | float | str) else as_text(code)


def _same_in_every_copy(name: str, copies: Sequence[pd.DataFrame], sample: str) -> pd.Series:
    first, *others = (column(frame, name, sample) for frame in copies)
    if not all(first.astype(object).equals(other.astype(object)) for other in others):
        raise DataError(
            f"The area {name!r} differs between the imputed copies of the {sample}. An imputed "
            "area says nothing about that area: leave it missing."
        )
    return first


def _require_one_row_each(name: str, values: pd.Series, codes: Ints) -> None:
    if (codes < 0).any():
        raise DataError(
            f"In the {AREA_DATA}, {name!r} is missing in {describe_rows(codes < 0)}. Remove them."
        )
    if (repeated := pd.Series(codes).duplicated().to_numpy()).any():
        names = listing(map(as_text, values[repeated].unique()))
        raise DataError(
            f"The {AREA_DATA} has several rows for {names}. Give one row for each area, with a "
            "column for each predictor."
        )
