"""Keeping some rows of a file, such as one year of a survey that covers many."""

from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.labels import as_number, as_text, sort_key
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import counted, listing
from pysurvdml._formulas.expressions import Expression, evaluate_on, parse_expression
from pysurvdml._loading.request import Source
from pysurvdml.files._codes import mask_codes
from pysurvdml.files._labels import as_levels, is_categorical, level_names
from pysurvdml.files._read import require_columns
from pysurvdml.files._table import Code, RawTable


def chosen_rows(
    source: Source,
    path: Path,
    table: RawTable,
    missing_codes: Mapping[str, list[Code]],
    note: Callable[[Message], object],
) -> Mask:
    """The rows that meet the source's condition. As in R's `subset`, an unknown is left out."""
    assert source.where is not None
    condition, setting = parse_expression(source.where, table.names), source.option("where")
    require_columns(path, table.names, condition.columns, setting)
    columns = {
        name: _as_compared(name, condition, source, table, missing_codes.get(name, []))
        for name in condition.columns
    }
    meets = evaluate_on(source.where, pd.DataFrame(columns), f"file {path}")
    if isinstance(meets.dtype, pd.CategoricalDtype) or not meets.dropna().isin([0, 1]).all():
        raise FormulaError(f"{setting} needs a condition, such as year == 2024: {source.where}")
    kept = (meets == 1).to_numpy()
    if not kept.any():
        held = " ".join(
            f"{name!r} holds {listing(_distinct(values), 12)}." for name, values in columns.items()
        )
        raise DataError(f"No row of {path} meets {source.where}. {held}")
    finding = f"{kept.sum():,} of the {counted(len(kept), 'row')} of {path} meet {source.where}."
    if unknown := int(meets.isna().sum()):
        finding += f" It is unknown for {counted(unknown, 'row')}."
    note(Message(f"{finding} The others were left out.", topic=Topic.DOMAINS))
    return kept


def _as_compared(
    name: str, condition: Expression, source: Source, table: RawTable, missing: list[Code]
) -> pd.Series:
    """A labelled column's labels if they are quoted or are numbers, and otherwise its codes."""
    labels = table.labels.get(name, {})
    values = mask_codes(table.frame[name], missing, labels)
    if not (source.reading.get("labels", True) and is_categorical(values, labels)):
        return values
    names = level_names(values.dropna().unique().tolist(), labels)
    is_quoted = any(
        column == name and as_number(label) is None for column, label in condition.compared_labels
    )
    are_numbers = None not in map(as_number, names.values())
    return as_levels(values, names) if is_quoted or are_numbers else values


def _distinct(values: pd.Series) -> list[str]:
    return sorted(map(as_text, values.dropna().unique().tolist()), key=sort_key)
