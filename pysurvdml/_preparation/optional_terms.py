"""The terms of a regression, as further columns of both nuisance models where the data allow.

A selection model has no solution if one sample lacks a combination of levels that the model singles
out, and erratic weights if that combination is nearly absent. So a term joins only if its own
columns give no row a leverage, z'(Z'Z)^-1 z, above 0.1 in either sample. For an interaction of
factors, that asks for ten rows of each sample in every combination that occurs.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import independent_columns
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._columns.columns import Column, in_sorted_order

_MOST_LEVERAGE = 0.1 + 1e-9
_MOST_COLUMNS = 100  # That are added in all.
_MOST_VALUES = 5e7  # In the columns that are added.
_RIDGE = 1e-12  # It gives a huge leverage, and no error, to a row unlike any in the sample.


def with_optional_terms(
    x: Floats,
    terms: list[Mapping[str, Column]],
    reference_rows: int,
    is_census: bool,
    max_columns: int,
    remarks: Remarks,
) -> tuple[Floats, list[str]]:
    """The model matrix x with the terms' columns, and the names of those that are new.

    Each term holds its variables' values, by their labels.
    """
    room = min(_MOST_COLUMNS, max_columns - x.shape[1], int(_MOST_VALUES / len(x)))
    names: list[str] = []
    joined = []
    for term in terms:
        if math.prod(map(_width, term.values())) > room - len(names):
            continue
        columns = _crossed(term)
        z = np.column_stack(list(columns.values()))
        if not np.isfinite(z).all() or not _is_well_supported(z, reference_rows, is_census):
            continue
        if (new := independent_columns(np.column_stack([x, z]))[x.shape[1] :]).any():
            x = np.column_stack([x, z[:, new]])
            names += [name for name, is_new in zip(columns, new, strict=True) if is_new]
            joined.append(":".join(term))
    if joined:
        remarks.note(
            f"The regression needs {listing(joined, 12)}, which joins the covariates.",
            topic=Topic.MODELS,
        )
    return np.asfortranarray(x), names


def _width(values: Column) -> int:
    """The number of a variable's columns, with a constant."""
    if isinstance(values, pd.Categorical):
        return len(values.remove_unused_categories().categories)
    return 1 + math.prod(values.shape[1:])


def _crossed(term: Mapping[str, Column]) -> dict[str, Floats]:
    """The columns of `a * b * ...`, the first of which is constant."""
    products: dict[str, Floats] = {"": np.ones(len(next(iter(term.values()))))}
    for label, values in term.items():
        products |= {
            f"{stem}:{name}" if stem else name: left * right
            for name, right in _coded(label, values).items()
            for stem, left in products.items()
        }
    return products


def _coded(label: str, values: Column) -> dict[str, Floats]:
    """A coding that depends neither on the order of levels nor on the origin of a number."""
    if isinstance(values, pd.Categorical):
        values = in_sorted_order(values.remove_unused_categories())
        commonest_first = np.argsort(-np.bincount(values.codes), kind="stable")
        return {
            f"{label}[{values.categories[code]}]": (values.codes == code).astype(float)
            for code in commonest_first[1:]
        }
    with np.errstate(invalid="ignore"):
        centred = values - values.mean(axis=0)
    if values.ndim == 1:
        return {label: centred}
    return {f"{label}[{j}]": column for j, column in enumerate(centred.T, 1)}


def _is_well_supported(z: Floats, reference_rows: int, is_census: bool) -> bool:
    """A census cell stands for many people, so there it is enough that the combination occurs."""
    independent = independent_columns(z)
    independent[0] = True  # The constant.
    z = np.linalg.qr(z[:, independent])[0]

    def greatest_leverage(sample: Floats) -> float:
        inverse = np.linalg.inv(sample.T @ sample + _RIDGE * np.eye(z.shape[1]))
        return float(np.max(np.sum(z @ inverse * z, axis=1)))

    in_reference, in_panel = map(greatest_leverage, np.split(z, [reference_rows]))
    return in_panel <= _MOST_LEVERAGE and in_reference <= (1.001 if is_census else _MOST_LEVERAGE)
