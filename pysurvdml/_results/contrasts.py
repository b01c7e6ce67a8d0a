"""Differences and ratios between a result's outcomes and domains."""

from itertools import combinations
from typing import Any

import pandas as pd
from scipy.special import stdtr

from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_text
from pysurvdml._base.notes import listing
from pysurvdml._estimation.inference import contrast_tables, infer
from pysurvdml._estimation.variance import Table
from pysurvdml._results.record import TIDY_COLUMNS, Record


def contrasts(
    record: Record, tables: list[Table], estimator: str, first: Any, second: Any, *, ratio: bool
) -> pd.DataFrame:
    """What `Result.contrast` returns, from the `tables` of `estimator`."""
    cells, rows = record.cells, []
    for one, other in _pairs(record, first, second):
        names = [
            a if a == b else f"{a} {'/' if ratio else '-'} {b}"
            for a, b in zip(cells[one], cells[other], strict=True)
        ]
        numbers = infer(contrast_tables(tables, one, other, ratio=ratio), record.rule)
        rows.append([*names, estimator, *(numbers[key][0] for key in TIDY_COLUMNS[3:])])
    return with_p_value(pd.DataFrame(rows, columns=TIDY_COLUMNS), null=float(ratio))


def with_p_value(rows: pd.DataFrame, null: float) -> pd.DataFrame:
    """Tidy rows, with the two-sided test that each estimate is `null`."""
    statistic = ((rows["estimate"] - null) / rows["std_error"]).abs()
    return rows.assign(p_value=2 * stdtr(rows["df"].clip(upper=1e10), -statistic))


def as_names(wanted: Any) -> tuple[str, ...]:
    """A value, or a tuple of them, as a result spells its outcomes and levels."""
    return tuple(
        str(name) if isinstance(name, bool) else as_text(name)
        for name in (wanted if isinstance(wanted, tuple) else [wanted])
    )


def _pairs(record: Record, first: Any, second: Any) -> list[tuple[int, int]]:
    if len(record.cells) == 1:
        raise OptionError("A contrast needs several outcomes, or several domains from by=.")
    if first is None and second is None:
        shared = 0 if len(record.domains) > 1 else 1
        pairs = combinations(enumerate(record.cells), 2)
        return [(i, j) for (i, one), (j, other) in pairs if one[shared] == other[shared]]
    (first_part, ones), (second_part, others) = _select(record, first), _select(record, second)
    if first_part != second_part:
        raise OptionError("Contrast two domains, two outcomes, or two (outcome, domain) pairs.")
    return list(zip(ones, others, strict=True))


def _select(record: Record, wanted: Any) -> tuple[str, list[int]]:
    """What kind of name `wanted` is, and the entries that it picks."""
    key = as_names(wanted)
    for part, span in {"domain": slice(1, 2), "outcome": slice(0, 1), "pair": slice(2)}.items():
        if found := [index for index, cell in enumerate(record.cells) if cell[span] == key]:
            return part, found
    raise OptionError(
        f"{wanted!r} is neither a domain ({listing(record.domains, 12)}) nor an outcome "
        f"({listing(record.outcomes, 12)}) of this fit."
    )
