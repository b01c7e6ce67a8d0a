"""Which terms published margins support, and the population means of those terms' columns.

If a margin has the share s_c in cell c, and a term uses only that margin's variables, each of the
term's columns x has the population mean sum_c s_c x(c). Those means make the one row that stands
for the reference in the model matrix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.coded import with_first_row
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted, listing, nearest
from pysurvdml._columns.columns import Column, harmonise
from pysurvdml._designs.layout import nest
from pysurvdml._designs.margins import Margin, Margins
from pysurvdml._formulas.expressions import Expression, as_factor
from pysurvdml._formulas.formula import Terms
from pysurvdml._formulas.tokens import quote
from pysurvdml._preparation.coding import coded_matrix
from pysurvdml._preparation.model_matrix import Encoded, read_variables, without_collinear


def supporting(margins: Margins, variables: Sequence[Expression]) -> str | None:
    """The name of a margin that gives the total of the variables' product."""
    columns = {name for variable in variables for name in variable.columns}
    for table in sorted(margins.tables, key=lambda table: len(table.columns)):
        if columns <= set(table.columns):
            return table.name
    is_mean = len(variables) == 1 and variables[0].is_bare and columns <= margins.means.keys()
    return columns.pop() if is_mean else None


def every_margin(margins: Margins) -> str:
    """The right-hand side that uses them all."""
    tables = [" * ".join(map(quote, table.columns)) for table in margins.tables]
    return " + ".join([*tables, *map(quote, margins.means)])


def supported(terms: Terms, margins: Margins) -> dict[str, Expression]:
    """The variables, as categories where a margin lists their levels. Other terms are refused."""
    names = [*(table.name for table in margins.tables), *margins.means]
    for term in terms.terms:
        if supporting(margins, [terms.variables[key] for key in term]) is None:
            raise FormulaError(
                f"No margin gives the total of the term {terms.label(term)}. A mean supports its "
                "column as it is, and an interaction needs a joint margin. "
                + nearest(terms.label(term), names)
            )
    tabled = {name for table in margins.tables for name in table.columns}
    return {
        key: as_factor(variable) if variable.is_bare and variable.label in tabled else variable
        for key, variable in terms.variables.items()
    }


def encode(
    terms: Terms, panel: Mapping[str, Column], rows: int, margins: Margins, max_columns: int,
    remarks: Remarks,
) -> Encoded:  # fmt: skip
    """Encode the margins' cells above the panel's rows, then average them into one row."""
    source = {term: supporting(margins, [terms.variables[k] for k in term]) for term in terms.terms}
    tables = [_as_table(name, mean) for name, mean in margins.means.items()] + [*margins.tables]
    used = list({table.name: _occupied(table) for table in tables}.values())
    if idle := [table.name for table in used if table.name not in source.values()]:
        remarks.note(
            f"The formula has no term for the margin(s) {listing(idle)}, which go unused.",
            topic=Topic.MODELS,
        )
    used = [table for table in used if table.name in source.values()]
    owner = np.repeat([table.name for table in used], [len(table.shares) for table in used])
    shares = np.concatenate([np.empty(0), *(table.shares for table in used)])
    cells = len(shares)
    tabled = {name for table in margins.tables for name in table.columns}
    columns = {
        name: harmonise(
            name,
            {"margins": _cell_values(name, used), NONPROB: pd.Series(values, copy=False)},
            remarks,
            as_factor=name in tabled,
        )
        for name, values in panel.items()
    }
    variables = read_variables(terms, columns, cells, cells + rows, max_columns, remarks)
    for term, name in source.items():
        factors = [variables.values[key] for key in term]
        if all(isinstance(factor, pd.Categorical) for factor in factors):
            _require_same_levels(str(name), factors, owner == name)
    numbers = {key for key, one in variables.values.items() if isinstance(one, np.ndarray)}
    plain = {key for key in numbers if tabled.isdisjoint(terms.variables[key].columns)}
    matrix, owners = coded_matrix(variables, plain)
    means = [
        shares[owner == source[term]] @ part[owner == source[term]]
        for term, part in zip(owners, np.asarray(matrix.values[:cells]).T, strict=True)
    ]
    values = with_first_row(np.array(means), matrix.values[cells:])

    def distribution(name: str) -> tuple[Column, Floats]:
        table = next(table for table in used if name in table.columns)
        return columns[name], shares * (owner == table.name)

    collapsed = without_collinear(replace(matrix, values=values), variables, remarks)
    return Encoded(collapsed, {name: distribution(name) for name in columns})


def _as_table(name: str, mean: float) -> Margin:
    return Margin((name,), pd.DataFrame({name: [mean]}), np.ones(1))


def _occupied(table: Margin) -> Margin:
    return replace(
        table, cells=table.cells[table.shares > 0], shares=table.shares[table.shares > 0]
    )


def _cell_values(name: str, tables: list[Margin]) -> pd.Series:
    """A column over all the tables' cells. In a table that lacks it, any of its values will do."""
    filler = next(table for table in tables if name in table.columns).cells[name].iloc[0]
    parts = [
        table.cells[name].tolist() if name in table.columns else [filler] * len(table.shares)
        for table in tables
    ]
    return pd.Series([value for part in parts for value in part], dtype=object)


def _require_same_levels(margin: str, variables: list[pd.Categorical], in_margin: Mask) -> None:
    cell: Ints = np.zeros(len(variables[0]), dtype=np.intp)
    for values in variables:
        cell = nest(cell, values.codes) if len(variables) > 1 else values.codes
    cells = len(in_margin)
    listed = np.bincount(cell[:cells][in_margin], minlength=int(cell.max()) + 1) > 0
    counts = np.bincount(cell[cells:], minlength=len(listed))

    def names(wanted: Mask) -> str:
        rows = [int(np.argmax(cell == code)) for code in np.flatnonzero(wanted)[:6]]
        return listing(", ".join(values[row] for values in variables) for row in rows)

    faults = []
    if (lacking := listed & (counts == 0)).any():
        faults.append(f"has {names(lacking)}, which no row of the {NONPROB} has")
    if (unlisted := ~listed & (counts > 0)).any():
        rows = counted(int(counts[unlisted].sum()), "row")
        faults.append(f"has nobody in {names(unlisted)}, where the {NONPROB} has {rows}")
    if faults:
        raise DataError(
            f"The margin {margin!r} {', and '.join(faults)}. Spell the levels alike, or merge "
            "them in both."
        )
