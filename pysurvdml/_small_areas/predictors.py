"""The columns of `area_data`, as the model between the areas takes them."""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import Column, harmonise, suspect_codes
from pysurvdml._columns.frames import column
from pysurvdml._formulas.expressions import Expression, of_column
from pysurvdml._formulas.formula import parse_terms
from pysurvdml._small_areas.areas import AREA_DATA, Areas
from pysurvdml._small_areas.model import CATEGORIES, NUMBERS, Predictors

_MOST_COLUMNS = 150
_PREDICTORS = option("predictors", of="small_areas")


def read_predictors(areas: Areas, area: str, text: str | None, remarks: Remarks) -> Predictors:
    """Numbers are standardised. Each level of a category has a column, so no level is the base."""
    blocks: dict[str, Floats] = {}
    batches: list[int] = []
    for expression in _expressions(areas.data, area, text, remarks):
        values = _evaluated(expression, areas, remarks)
        if isinstance(values, pd.Categorical):
            codes = np.unique(values.codes, return_inverse=True)[1]
            width, batch = int(codes.max()) + 1, CATEGORIES
            is_useful = 1 < width < len(codes)
        else:
            values = values.reshape(len(values), -1)
            values = values[:, np.ptp(values, axis=0) > 0]
            width, batch = values.shape[1], NUMBERS
            is_useful = width > 0
        if not is_useful:
            remarks.note_about(
                repr(expression.label),
                "Left out of the area predictors, as a constant or as each area's own label: {}.",
                topic=Topic.MODELS,
            )
            continue
        batches += [batch] * width
        if len(batches) > _MOST_COLUMNS:
            raise FormulaError(
                f"With {expression.label!r}, the area predictors pass the limit of {_MOST_COLUMNS} "
                f"columns. Choose among them with {_PREDICTORS}, or merge levels."
            )
        blocks[expression.label] = (
            np.eye(width)[codes]
            if isinstance(values, pd.Categorical)
            else (values - values.mean(axis=0)) / values.std(axis=0)
        )
    x = np.hstack([np.empty((len(areas.codes), 0)), *blocks.values()])
    return Predictors(list(blocks), x, np.array(batches, dtype=np.intp))


def _expressions(
    data: pd.DataFrame | None, area: str, text: str | None, remarks: Remarks
) -> list[Expression]:
    if data is None:
        if text is not None:
            raise FormulaError(f"{_PREDICTORS} needs {option('area_data', of='small_areas')}.")
        return []
    others = [name for name in data.columns if name != area]
    if text is None:
        return list(map(of_column, sorted(others)))
    if not isinstance(text, str):
        raise FormulaError(f"{_PREDICTORS} takes text, such as 'last_share + region'.")
    terms = parse_terms(text, others, remarks, columns=set(data.columns))
    if crossed := [terms.label(term) for term in terms.terms if len(term) > 1]:
        raise FormulaError(
            f"{_PREDICTORS} takes no interaction such as {crossed[0]}. Write a product of numbers "
            "as I(a * b), or add a column that crosses the categories."
        )
    return list(terms.variables.values())


def _evaluated(expression: Expression, areas: Areas, remarks: Remarks) -> Column:
    assert areas.data is not None
    columns = {
        name: harmonise(
            name,
            {AREA_DATA: column(areas.data, name, AREA_DATA)},
            remarks,
            as_factor=name in expression.factor_columns,
        )
        for name in expression.columns
    }
    values = expression.evaluate(columns)
    if isinstance(values, pd.Categorical):
        lacking = values.codes < 0
    else:
        lacking = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if expression.is_bare and (codes := suspect_codes(values)):
            remarks.warn(
                f"The area predictor {expression.label!r} holds {listing(map(int, codes))}, apart "
                "from its other values, and that is being used as a number.",
                "If it is a code for a missing value, fill it in.",
                topic=Topic.CODING,
            )
    if lacking.any():
        names = [areas.labels[area] for area in np.flatnonzero(lacking)]
        raise DataError(
            f"The area predictor {expression.label!r} is missing or undefined for "
            f"{listing(names, 10)}. Fill it in (with 0, say, where a party did not stand), or "
            f"choose other columns with {_PREDICTORS}."
        )
    return values.astype(float) if isinstance(values, np.ndarray) else values
