"""The variables of an analysis, with the reference rows above the nonprobability rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import Column, harmonise
from pysurvdml._columns.frames import column
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.functions import truth
from pysurvdml._preparation.references import Reference
from pysurvdml._preparation.specification import Specification, columns_of


@dataclass(frozen=True)
class Stacked:
    """Every input row of both samples. A column that the reference lacks is missing there."""

    spec: Specification
    columns: dict[str, Column]
    in_reference: Mask
    counts: Mask  # False for a zero weight.
    base_weights: Floats | None  # On the panel's rows.
    declared: frozenset[str]  # The columns that a sample holds as categories, not as text.

    @cached_property
    def inside(self) -> Floats:
        """1 for a row that counts and meets the subset, NaN where that is unknown, else 0."""
        return self._meets(self.spec.subset, self.counts)

    @cached_property
    def inside_own(self) -> Floats:
        """Likewise for the part of the subset that only nonprobability rows can meet."""
        return self._meets(self.spec.own_subset, (self.inside != 0) & ~self.in_reference)

    @property
    def samples(self) -> dict[str, Mask]:
        return {REFERENCE: self.in_reference, NONPROB: ~self.in_reference}

    def evaluate(self, expression: Expression, rows: Mask) -> Column:
        """An expression as these rows alone give it. It is missing on the others."""
        if rows.all():
            return expression.evaluate(self.columns)
        values = expression.evaluate(
            {name: self.columns[name][rows] for name in expression.columns}
        )
        if isinstance(values, pd.Categorical):
            codes = np.full(len(rows), -1, dtype=values.codes.dtype)
            codes[rows] = values.codes
            return pd.Categorical.from_codes(codes, dtype=values.dtype)
        padded = np.full((len(rows), *values.shape[1:]), np.nan)
        padded[rows] = values
        return padded

    def _meets(self, condition: Expression | None, rows: Mask) -> Floats:
        if condition is None or not rows.any():
            return rows.astype(float)
        try:
            return np.where(rows, truth(self.evaluate(condition, rows)), 0)
        except FormulaError:
            raise
        except ValueError as error:
            raise FormulaError(
                f"{option('subset', condition.text)} is no condition: {error}."
            ) from error


def stack(
    spec: Specification, reference: Reference, nonprob: pd.DataFrame, base_weights: Floats | None,
    remarks: Remarks,
) -> Stacked:  # fmt: skip
    """Read each variable from both samples."""
    weights, shared, factors = reference.layout.weights, spec.shared_columns, spec.factor_columns
    columns, declared = {}, set()
    for name in columns_of(spec.expressions):
        if name in shared:
            in_reference = reference.values(name, nonprob)
        elif name in spec.recorded:
            in_reference = column(reference.frame, name, REFERENCE)
        else:
            in_reference = pd.Series(np.full(len(weights), np.nan))
        parts = {REFERENCE: in_reference, NONPROB: column(nonprob, name, NONPROB)}
        columns[name] = harmonise(name, parts, remarks, as_factor=name in factors)
        if any(map(_is_declared, parts.values())):
            declared.add(name)
    return Stacked(
        spec,
        columns,
        in_reference=np.arange(len(weights) + len(nonprob)) < len(weights),
        counts=np.append(weights, np.ones(len(nonprob)) if base_weights is None else base_weights)
        > 0,
        base_weights=base_weights,
        declared=frozenset(declared),
    )


def _is_declared(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) or "dictionary" in str(values.dtype)
