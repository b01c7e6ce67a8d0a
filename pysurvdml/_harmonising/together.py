"""Making an error about one column list the other columns' mismatches too."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pandas as pd

from pysurvdml._base.errors import DataError, SurvDMLError
from pysurvdml._designs.design import Design
from pysurvdml._harmonising.compare import compare

_OBSTACLES = ("absent", "name", "type", "stray text", "labels", "levels", "infinite", "empty")
_PROPOSALS = ("name", "labels")
_MOST_LISTED = 20


@contextmanager
def with_every_mismatch(data: pd.DataFrame, design: Design, columns: list[str]) -> Iterator[None]:
    """`columns` are those that both samples must have."""
    try:
        yield
    except DataError as error:
        further: list[str] = []
        with suppress(SurvDMLError):
            further = _further_mismatches(str(error), data, design, columns)
        if not further:
            raise
        lines = [f"  - {line}" for line in further[:_MOST_LISTED]]
        advice = (
            "compare() sets the two samples side by side, and proposes maps of names and labels."
        )
        message = "\n".join([str(error), "Comparing the samples also shows:", *lines, advice])
        raise DataError(message) from None


def _further_mismatches(
    said: str, data: pd.DataFrame, design: Design, columns: list[str]
) -> list[str]:
    known = {*data.columns, *design._frames[0].columns}
    if design._margins:
        known.update(design._margins.means, *(table.columns for table in design._margins.tables))
    found = [(name, "absent", "Neither sample has it.") for name in columns if name not in known]
    if present := [name for name in columns if name in known]:
        found += compare(data, design, present).mismatches.itertuples(index=False)

    def is_said(name: str) -> bool:
        return repr(name) in said or said.startswith((f"{name} ", f"factor({name})"))

    return [
        f"{name}: {detail}"
        for name, kind, detail in found
        if kind in _OBSTACLES and (kind in _PROPOSALS or not is_said(name))
    ]
