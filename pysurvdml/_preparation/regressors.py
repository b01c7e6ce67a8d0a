"""The columns of a regression model, coded and named as R's `model.matrix` does it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.notes import Remarks, counted
from pysurvdml._columns.columns import Column
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.formula import Terms
from pysurvdml._formulas.syntax import unwrap
from pysurvdml._preparation.model_matrix import unanswered, with_missing_level
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.stacked import Stacked

INTERCEPT = "(Intercept)"
_MOST_COEFFICIENTS = 200
_Coded = dict[str, Floats]


@dataclass(frozen=True)
class Regressors:
    """One column for each coefficient, on the stacked rows. It is NaN where it is unknown."""

    names: tuple[str, ...]
    values: Floats
    shared: bool  # Whether the reference has them all.


def read_regressors(
    model: Terms, stacked: Stacked, rows: Mask, options: Options, remarks: Remarks
) -> Regressors:
    shared = not any(map(stacked.spec.is_own, model.variables.values()))
    if not shared:
        rows = rows & ~stacked.in_reference
    variables = {
        key: _read(expression, stacked, rows, options, remarks)
        for key, expression in model.variables.items()
    }
    columns: _Coded = {INTERCEPT: np.ones(len(rows))} if model.intercept else {}
    present = {frozenset(term) for term in model.terms}
    has_constant = model.intercept
    for term in model.terms:
        products: _Coded = {"": np.ones(len(rows))}
        for key in term:
            # A factor loses a level where the term without it is in the model too.
            reduced = frozenset(term) - {key} in present if len(term) > 1 else has_constant
            has_constant |= len(term) == 1 and isinstance(variables[key], pd.Categorical)
            coded = _code(model.variables[key], variables[key], reduced)
            _require_few(len(columns) + len(products) * len(coded), model.label(term))
            products = {
                f"{stem}:{name}" if stem else name: left * right
                for name, right in coded.items()
                for stem, left in products.items()
            }
        columns |= products
    if not columns:
        raise FormulaError(f"The model {options.formula!r} has no coefficient to estimate.")
    values = np.column_stack(list(columns.values()))
    values[~rows | np.isnan(values).any(axis=1)] = np.nan
    return Regressors(tuple(columns), values, shared)


def _read(
    expression: Expression, stacked: Stacked, rows: Mask, options: Options, remarks: Remarks
) -> Column:
    values = stacked.evaluate(expression, rows)
    gaps = unanswered(expression, values, stacked.columns) & rows
    as_category = options.missing == "category" and not stacked.spec.is_own(expression)
    if isinstance(values, pd.Categorical):
        if as_category and gaps.any():
            values = with_missing_level(values)
            values[~rows] = np.nan
        _require_few(len(values.remove_unused_categories().categories), expression.label)
        return values.remove_unused_categories()
    if as_category and gaps.any():
        raise DataError(
            f"The regressor {expression.label} is a number with gaps, which missing='category' "
            "cannot fill without changing its coefficient. Drop those rows, or impute them."
        )
    faulty = ~np.isfinite(values).reshape(len(rows), -1).all(axis=1) & rows & ~gaps
    if faulty.any():
        raise DataError(
            f"The regressor {expression.label} is infinite or undefined in "
            f"{counted(int(faulty.sum()), 'row')}. Correct the values, or change the term."
        )
    if values.ndim > 1:
        remarks.note(
            f"The columns of {expression.label} may depend on the rows in use, and its "
            "coefficients with them."
        )
    return values


def _code(expression: Expression, values: Column, reduced: bool) -> _Coded:
    label = expression.label
    if not isinstance(values, pd.Categorical):
        if values.ndim > 1:
            return {f"{label}{j}": part for j, part in enumerate(values.T, 1)}
        inner = replace(expression, tree=unwrap(expression.tree))  # Within any I().
        return {label + "TRUE" * inner.is_condition: values}
    count, names = len(values.categories), list(values.categories)
    contrasts = np.eye(count)
    if reduced and values.ordered:
        scores = np.arange(count) - (count - 1) / 2
        basis, triangle = np.linalg.qr(scores[:, None] ** np.arange(count))
        contrasts = basis * np.sign(triangle.diagonal())
        names = ["", ".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
    coded = np.vstack([contrasts, np.full(count, np.nan)])[values.codes]
    return {f"{label}{names[j]}": coded[:, j] for j in range(reduced, count)}


def _require_few(count: int, term: str) -> None:
    if count > _MOST_COEFFICIENTS:
        raise FormulaError(
            f"With {term}, the model has over {_MOST_COEFFICIENTS} coefficients, which is the "
            "limit. Merge levels, or use fewer terms."
        )
