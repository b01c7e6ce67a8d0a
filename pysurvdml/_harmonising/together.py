"""What `estimate` borrows from `compare`: a check of the coding, and a list of every mismatch."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

import pandas as pd

from pysurvdml._base.errors import DataError, SurvDMLError
from pysurvdml._base.messages import as_message
from pysurvdml._base.wording import method, option
from pysurvdml._designs.design import Design
from pysurvdml._harmonising.codes import yes_coded_zero
from pysurvdml._harmonising.compare import compare
from pysurvdml._harmonising.findings import coding_doubt
from pysurvdml._harmonising.sides import panel_side, reference_side

_OBSTACLES = ("absent", "name", "type", "stray text", "labels", "levels", "infinite", "empty")
_PROPOSALS = ("name", "labels")
_MOST_LISTED = 20


@contextmanager
def with_every_mismatch(
    data: pd.DataFrame, design: Design, columns: list[str], recorded: Collection[str] = ()
) -> Iterator[None]:
    """Make an error about one column list the other columns' mismatches too.

    `columns` are those that both samples must have. `recorded` adds any others that are taken from
    both, such as an outcome that the reference has too.
    """
    _require_clear_coding(data, design, sorted({*columns, *recorded}))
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
            f"{method('compare')} sets the two samples side by side, and proposes maps of names "
            "and labels."
        )
        opening = [as_message(error).template, "Comparing the samples also shows:"]
        raise DataError("\n".join([*opening, *lines, advice])) from None


def _require_clear_coding(data: pd.DataFrame, design: Design, names: list[str]) -> None:
    """Refuse a yes that one file codes as 0 beside the other's bare 0s and 1s."""
    frames = (data, design._frames[0])
    suspects = [name for name in names if any(yes_coded_zero(frame, name) for frame in frames)]
    if not suspects:
        return
    panel, reference = panel_side(data), reference_side(design)
    for name in suspects:
        is_shared = name in panel.names and name in reference.names
        if is_shared and (doubt := coding_doubt(panel.profile(name), reference.profile(name))):
            raise DataError(
                f"{name!r} cannot be matched. {doubt} If both use the same codes, read the "
                f"labelled file with {option('labels', False, of='read')}. Otherwise write the "
                "numbers as yes and no."
            )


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
