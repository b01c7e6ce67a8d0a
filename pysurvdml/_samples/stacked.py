"""The variables of an analysis, with the reference rows above the nonprobability rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks
from pysurvdml._formulas.expressions import Expression, parse_expression, quote
from pysurvdml._formulas.formula import Terms, parse_terms, split_formula
from pysurvdml._formulas.functions import truth
from pysurvdml._samples.options import Options
from pysurvdml._tables.columns import Column, harmonise
from pysurvdml._tables.frames import column


def _columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


@dataclass(frozen=True)
class Specification:
    """The parsed formulas and domains."""

    outcomes: list[Expression]
    outcome_terms: Terms
    selection_terms: Terms
    subset: Expression | None
    by: list[Expression]

    @property
    def variables(self) -> list[Expression]:
        """The variables of both right-hand sides."""
        return [*self.outcome_terms.variables.values(), *self.selection_terms.variables.values()]

    @property
    def covariates(self) -> list[str]:
        return _columns_of(self.variables)

    @property
    def outcome_columns(self) -> list[str]:
        return _columns_of(self.outcomes)

    @property
    def by_columns(self) -> list[str]:
        return _columns_of(self.by)

    @property
    def subset_columns(self) -> list[str]:
        return self.subset.columns if self.subset else []

    @property
    def factor_columns(self) -> set[str]:
        """The columns that are declared to be categories."""
        expressions = [*self.outcomes, *self.variables, *self.by, *filter(None, [self.subset])]
        return {name for expression in expressions for name in expression.factor_columns}

    @property
    def shared_columns(self) -> list[str]:
        """The columns that both samples must have."""
        return list(dict.fromkeys(self.covariates + self.by_columns + self.subset_columns))


@dataclass(frozen=True)
class Stacked:
    """Every input row of both samples. An outcome that the reference lacks is missing there."""

    columns: dict[str, Column]
    in_reference: Mask
    counts: Mask  # False for a zero weight.
    subset: Expression | None

    @cached_property
    def inside(self) -> Floats:
        """1 for a row that counts and meets the subset, NaN where that is unknown, else 0."""
        if self.subset is None:
            return self.counts.astype(float)
        try:
            return np.where(self.counts, truth(self.subset.evaluate(self.columns)), 0)
        except FormulaError:
            raise
        except ValueError as error:
            raise FormulaError(f"subset={self.subset.text!r} is no condition: {error}.") from error

    @property
    def samples(self) -> dict[str, Mask]:
        return {REFERENCE: self.in_reference, NONPROB: ~self.in_reference}


def specify(
    options: Options,
    reference: pd.DataFrame,
    nonprob: pd.DataFrame,
    design_columns: frozenset[str],
    remarks: Remarks,
) -> Specification:
    """Parse the formulas and domains against the columns that the samples have."""
    outcomes, right = split_formula(options.formula)
    shared = set(reference.columns) & set(nonprob.columns)
    shared -= {*design_columns, options.cluster, *_columns_of(outcomes)}
    terms = parse_terms(right, shared, remarks)

    def grouping(text: str) -> Expression:
        if text not in reference.columns and text not in nonprob.columns:
            return parse_expression(text)
        logical = pd.api.types.is_bool_dtype(column(nonprob, text, NONPROB))
        return parse_expression(quote(text) + " == TRUE" * logical)

    return Specification(
        outcomes,
        terms,
        terms if options.selection is None else parse_terms(options.selection, shared, remarks),
        None if options.subset is None else parse_expression(options.subset),
        [grouping(text) for text in options.by],
    )


def stack(
    spec: Specification,
    reference: pd.DataFrame,
    nonprob: pd.DataFrame,
    weights: Floats,
    remarks: Remarks,
) -> Stacked:
    """Read each variable from both samples."""
    shared, factors = spec.shared_columns, spec.factor_columns
    columns = {}
    for name in dict.fromkeys(spec.outcome_columns + shared):
        if name in shared or name in reference.columns:
            in_reference = column(reference, name, REFERENCE)
        else:
            in_reference = pd.Series(np.full(len(reference), np.nan))
        parts = {REFERENCE: in_reference, NONPROB: column(nonprob, name, NONPROB)}
        columns[name] = harmonise(name, parts, remarks, as_factor=name in factors)
    return Stacked(
        columns,
        in_reference=np.arange(len(reference) + len(nonprob)) < len(reference),
        counts=np.append(weights > 0, np.ones(len(nonprob), dtype=bool)),
        subset=spec.subset,
    )
