"""The subpopulations that get an estimate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints, Mask
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._formulas.expressions import Expression
from pysurvdml._samples.model_matrix import with_missing_level
from pysurvdml._samples.stacked import Specification, Stacked
from pysurvdml._survey.layout import nest
from pysurvdml._tables.columns import as_categories, is_missing

WHOLE = "all"
_MOST_DOMAINS = 200


@dataclass(frozen=True)
class Domains:
    """Each stacked row's domain (-1 for none), and which domains both samples reach."""

    labels: tuple[str, ...]
    codes: Ints
    estimable: Mask

    @property
    def estimable_rows(self) -> Mask:
        return np.append(self.estimable, False)[self.codes]


def find_domains(stacked: Stacked, spec: Specification, usable: Mask, remarks: Remarks) -> Domains:
    """Rows dropped for a missing covariate keep their domain, for `hajek` and for totals."""
    inside = stacked.inside == 1
    for sample, rows in stacked.samples.items():
        if spec.subset and not (inside & rows).any():
            raise DataError(
                f"The domain {spec.subset.text!r} is empty in the {sample}: no row meets the "
                "condition. Check it against that sample's codes."
            )
        if not (usable & rows).any():
            raise DataError(f"No row of the {sample} is left once missing values are dropped.")
    if not spec.by:
        label = spec.subset.text if spec.subset else WHOLE
        return Domains((label,), inside.astype(np.int8) - 1, np.array([True]))
    labels, codes = _levels(stacked, spec, inside, usable)
    estimable = np.ones(len(labels), dtype=bool)
    for sample, rows in stacked.samples.items():
        reached = np.bincount(codes[usable & rows], minlength=len(labels)) > 0
        if not reached.all():
            empty = listing(labels[code] for code in np.flatnonzero(~reached))
            remarks.note(
                f"Domain {empty} has no rows in the {sample}. It is left empty and unfitted."
            )
        estimable &= reached
    if not estimable.any():
        raise DataError(f"No level of by={listing(spec.by_columns)} has rows in both samples.")
    return Domains(labels, codes, estimable)


def _levels(
    stacked: Stacked, spec: Specification, inside: Mask, usable: Mask
) -> tuple[tuple[str, ...], Ints]:
    variables = [_categories(expression, stacked) for expression in spec.by]
    # A usable row can lack a level only under missing='category'.
    known = inside & (usable | ~np.logical_or.reduce([is_missing(values) for values in variables]))
    variables = [with_missing_level(values[known]) for values in variables]
    cell = np.zeros(known.sum(), dtype=np.intp)
    for values in variables:
        cell = nest(cell, values.codes)
    if cell.max() >= _MOST_DOMAINS:
        raise DataError(
            f"by={listing(spec.by_columns)} has {cell.max() + 1:,} levels, past the limit of "
            f"{_MOST_DOMAINS}. Group its values, for example with cut()."
        )
    first = pd.Series(cell).drop_duplicates().index.to_numpy()
    order = np.lexsort([values.codes[first] for values in reversed(variables)])
    codes = np.full(len(known), -1)
    codes[known] = np.argsort(order)[cell]
    return tuple(", ".join(values[row] for values in variables) for row in first[order]), codes


def _categories(expression: Expression, stacked: Stacked) -> pd.Categorical:
    values = expression.evaluate(stacked.columns)
    if values.ndim != 1:
        raise FormulaError(f"by={expression.text!r} gives several columns, where one is needed.")
    levels = as_categories(values)
    return (
        levels.rename_categories({"0": "False", "1": "True"}) if expression.is_condition else levels
    )
