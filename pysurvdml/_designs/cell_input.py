"""A census table as it was published, made into one row for each cell."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import DesignError
from pysurvdml._base.labels import factorize
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import listing, nearest
from pysurvdml._base.wording import option
from pysurvdml._columns.frames import as_frames, column, describe_rows
from pysurvdml._designs.layout import read_numbers
from pysurvdml._designs.total_labels import may_name_a_total
from pysurvdml._designs.total_rows import find_total_rows
from pysurvdml._designs.units import check_shares_within_groups, refuse_ambiguous_decimals

_TABLE = "table of cells"
_SEX = re.compile(
    r"\b(m|f|w|(fe)?males?|(wo)?men|männer|frauen|männlich|weiblich|hommes|femmes|hombres|mujeres"
    r"|maschi|femmine|mannen|vrouwen)\b"
)

Count = str | Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class CellTable:
    """One row for each cell, with no totals."""

    frames: tuple[pd.DataFrame, ...]  # One for each imputed copy.
    count: str
    counts: Floats
    notes: list[Message]
    warnings: list[Message]
    suspects: list[tuple[str, str]]  # Columns and levels that only the panel can show as totals.


def read_cells(table: Any, count: Count) -> CellTable:
    """Fill merged labels, put a variable that is spread across columns into rows, drop totals."""
    if isinstance(table, pd.Series) and isinstance(count, str):
        table = table.rename(count).reset_index()
    first, *others = copies = [
        _read_copy(frame.copy(), count) for frame in as_frames(table, _TABLE)
    ]
    if not all(np.array_equal(first.counts, other.counts) for other in others):
        raise DesignError(
            f"{first.count!r} differs between imputed copies, and so would their designs. Pass a "
            "list of designs, one for each copy."
        )
    frames = tuple(copy.frames[0] for copy in copies)
    return replace(first, frames=frames)


def _read_copy(frame: pd.DataFrame, count: Count) -> CellTable:
    variable, names = _count_columns(frame, count)
    for name in names:
        refuse_ambiguous_decimals(frame, column(frame, name, _TABLE), "count")
    numbers = [read_numbers(column(frame, n, _TABLE), "count", allow_zero=True) for n in names]
    names = [str(column(frame, name, _TABLE).name) for name in names]
    notes: list[Message] = []
    warnings = [] if variable else _doubt_one_of_several(frame, names[0])
    merged = _fill_merged_labels(frame, names, notes, warnings)
    name, counts = names[0], numbers[0]
    if variable:
        frame, name = _lengthen(frame, variable, names, numbers, notes)
        counts = frame[name].to_numpy()
    if frame.shape[1] < 2:
        raise DesignError(
            f"The {_TABLE} has no column but {name!r}. It needs one for each variable; if they "
            "are in its index, use reset_index()."
        )
    variables = _variables(frame, [name])
    totals = find_total_rows(variables, counts, f"The {_TABLE}")
    if not totals.kept.all():
        frame, variables = (one[totals.kept].reset_index(drop=True) for one in (frame, variables))
        _refuse_hierarchy_of_percentages(counts, totals.kept, name)
        counts = counts[totals.kept]
        for label, values in frame.items():  # So that "Total" is no level without people.
            if isinstance(values.dtype, pd.CategoricalDtype):
                frame[label] = values.cat.remove_unused_categories()
    for label in merged:
        _refuse_merged(frame[label])
    warnings += check_shares_within_groups(variables, counts, f"The count column {name!r}")
    notes, warnings = notes + totals.notes, warnings + totals.warnings
    return CellTable((frame,), name, counts, notes, warnings, totals.suspects)


def _count_columns(frame: pd.DataFrame, count: object) -> tuple[str | None, list[str]]:
    """The variable that is spread across columns, if there is one, and the columns of counts."""
    if isinstance(count, str):
        if count not in frame.columns and (advice := spread_advice(frame, count)):
            raise DesignError(
                f"The {_TABLE} has no column {count!r}. {nearest(count, frame.columns)} {advice}"
            )
        return None, [count]
    pairs = list(count.items()) if isinstance(count, Mapping) else []
    if len(pairs) != 1 or not isinstance(pairs[0][1], list | tuple | pd.Index):
        example = option("count", {"sex": ["Male", "Female"]}, of="from_cells")
        raise DesignError(
            f"{option('count', of='from_cells')} takes a column's name, or one variable with the "
            f"columns that it is spread across, as in {example}; not {count!r:.80}."
        )
    variable, names = str(pairs[0][0]), [str(name) for name in pairs[0][1]]
    if len(set(names)) < max(len(names), 2):
        raise DesignError(f"{variable!r} needs two or more different columns, not {names}.")
    if variable in frame.columns:
        raise DesignError(
            f"The {_TABLE} has a column {variable!r} already. Give the variable that is spread "
            "across columns another name."
        )
    return variable, names


def _lengthen(
    frame: pd.DataFrame, variable: str, names: list[str], numbers: list[Floats],
    notes: list[Message],
) -> tuple[pd.DataFrame, str]:  # fmt: skip
    """A row for each row and column of counts, and the name of the new column of counts."""
    rest = frame.drop(columns=names)
    total = np.sum(numbers, axis=0)
    if sums := [name for name, values in _numeric(rest).items() if _adds_up(values, total)]:
        finding = f"The column {listing(sums)} is the total of {listing(names)}, and was left out."
        notes.append(Message(finding, topic=Topic.WEIGHTS))
        rest = rest.drop(columns=sums)
    count = "count"
    while count in rest.columns or count == variable:
        count += "_"
    long = rest.loc[rest.index.repeat(len(names))].reset_index(drop=True)
    long[variable], long[count] = names * len(frame), np.column_stack(numbers).ravel()
    return long, count


def _numeric(frame: pd.DataFrame) -> dict[str, Floats]:
    return {
        str(name): values.to_numpy(dtype=float, na_value=np.nan)
        for name, values in frame.items()
        if values.dtype.kind in "iuf"
    }


def _adds_up(total: Floats, summed: Floats) -> bool:
    return bool(np.abs(total - summed).sum() < 0.01 * total.sum())


def _spread_columns(frame: pd.DataFrame) -> tuple[list[str], bool]:
    """The columns that may be one variable's counts, and whether more than their type says so."""
    numbers = {name: values for name, values in _numeric(frame).items() if values.min() >= 0}
    if len(sexes := [name for name in numbers if _SEX.search(name.casefold())]) == 2:
        return sexes, True
    # Ages and codes step by one, or repeat. Counts do neither.
    names = [n for n, v in numbers.items() if 2 * len(np.unique(v)) > len(v) or len(v) < 3]
    names = [n for n in names if len(frame) < 3 or np.median(np.abs(np.diff(numbers[n]))) != 1]
    for total in names:
        parts = [name for name in names if name != total]
        if len(parts) > 1 and _adds_up(numbers[total], np.sum([numbers[n] for n in parts], axis=0)):
            return parts, True
    return [name for name in names if not may_name_a_total(name)], False


def spread_advice(frame: pd.DataFrame, wanted: str | None = None) -> str:
    """How to read a table whose columns may be the levels of a variable, such as `wanted`."""
    names, _ = _spread_columns(frame)
    if len(names) < 2:
        return ""
    are_sexes = all(_SEX.search(name.casefold()) for name in names)
    is_count = wanted is None or wanted.casefold() in ("n", "count") or may_name_a_total(wanted)
    variable = ("sex" if are_sexes else "variable") if is_count else str(wanted)
    return (
        "If one variable is spread across its columns, give that variable's name and those "
        f"columns: {option('count', {variable: names}, of='from_cells')}."
    )


def _doubt_one_of_several(frame: pd.DataFrame, count: str) -> list[Message]:
    names, is_clear = _spread_columns(frame)
    if not (is_clear and count in names):
        return []
    others = listing(name for name in names if name != count)
    finding = f"Only the people in the column {count!r} are counted, and not those in {others}."
    return [Message(finding, spread_advice(frame), Topic.WEIGHTS)]


def _variables(frame: pd.DataFrame, counts: Sequence[str]) -> pd.DataFrame:
    """The columns that may tell cells apart, unlike a figure for each, such as its share."""
    kept = {}
    for name, values in frame.loc[:, ~frame.columns.duplicated()].items():
        try:
            levels = values.nunique()
        except (TypeError, NotImplementedError):  # Lists and the like.
            continue
        is_figure = False
        if values.dtype.kind in "iuf" and levels > max(len(frame) / 2, 2):
            numbers = values.to_numpy(dtype=float, na_value=0)
            is_figure = bool((numbers % 1).any()) or np.median(np.diff(np.unique(numbers))) > 10
        if name not in counts and not is_figure:
            kept[name] = values
    return pd.DataFrame(kept, index=frame.index)


def _fill_merged_labels(
    frame: pd.DataFrame, counts: Sequence[str], notes: list[Message], warnings: list[Message]
) -> list[str]:
    """Fill the columns whose cells were merged, and return their names.

    A spreadsheet's merged cell is saved as a label in its first row, and blanks below it.
    """
    variables = _variables(frame, counts)
    codes = {str(name): factorize(values)[0] for name, values in variables.items()}
    # Merged labels head a block of rows, which a column further right tells apart.
    complete = [place for place, one in enumerate(codes.values()) if one.min() >= 0 < one.max()]
    outer = list(codes)[: max(complete, default=0)]
    is_needed = any(one.min() < 0 for one in codes.values()) and variables.duplicated().any()
    merged = [name for name in outer if _looks_merged(codes[name], is_outer=True)]
    if not is_needed:  # The blanks of a figure for each area are missing values.
        merged = [name for name in merged if frame[name].dtype.kind not in "iufb"]
    elif not merged:
        merged = [name for name in codes if _looks_merged(codes[name], is_outer=False)]
    filled = variables.copy()
    new_block = np.zeros(len(frame), dtype=bool)  # Where this or an earlier column has a label.
    for name in merged:
        new_block |= codes[name] >= 0
        source = np.maximum.accumulate(np.where(new_block, np.arange(len(frame)), 0))
        filled[name] = variables[name].iloc[source].set_axis(frame.index)
    if not merged or (is_needed and filled.duplicated().any()):
        return [name for name in merged if name in outer]
    frame[merged] = filled[merged]
    finding = (
        f"The blank labels in {listing(merged)} of the {_TABLE} were taken for merged cells, "
        "and given the label above them."
    )
    notes.append(Message(finding, topic=Topic.MISSING))
    if not is_needed:
        advice = "If they are missing values, give them a label such as 'unknown'."
        warnings.append(Message(finding, advice, Topic.MISSING))
    return merged


def _looks_merged(codes: Ints, *, is_outer: bool) -> bool:
    """Whether most labels have a blank below them, or an outer column has each label once."""
    labelled = codes >= 0
    followed = (labelled[:-1] & ~labelled[1:]).sum()
    are_unique = is_outer and followed > 0 and labelled.sum() == codes.max() + 1
    return bool(codes.max() > 0 and (2 * followed > labelled.sum() or are_unique))


def _refuse_merged(labels: pd.Series) -> None:
    """Blanks that were neither filled nor totals must not pass for missing values."""
    if (blank := factorize(labels)[0] < 0).any():
        raise DesignError(
            f"{labels.name!r} is blank in {describe_rows(blank)} of the {_TABLE}, as if its cells "
            "were merged, but the label above each blank does not fit. Repeat the label in every "
            "row that it covers, or give missing values a label such as 'unknown'."
        )


def _refuse_hierarchy_of_percentages(counts: Floats, kept: Mask, name: str) -> None:
    if (counts[~kept] == 100).all() and counts[kept].sum() > 150:
        raise DesignError(
            f"The count column {name!r} sums to 100 within each group of rows. Shares within "
            "groups do not say how large the groups are. Multiply each number by the size of its "
            "group, or by that group's share of the population."
        )
