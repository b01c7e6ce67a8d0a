"""Outcomes as numbers, with the kind of model that each one takes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError, FormulaError, OptionError
from pysurvdml._base.labels import as_truth
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, counted, listing
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.functions import numbers
from pysurvdml._samples.options import Options
from pysurvdml._samples.stacked import Stacked
from pysurvdml._tables.columns import Column, is_missing


@dataclass(frozen=True)
class Outcome:
    """One outcome's values."""

    name: str
    y: Floats  # On the nonprobability rows in use.
    reference_y: Floats | None  # On every row of the design, NaN where unknown.
    binomial: bool  # Whether its model has a logistic link.
    logistic_targeting: bool
    proportion: bool  # Whether its mean lies in [0, 1] by nature.


def read_outcome(
    expression: Expression, stacked: Stacked, used: Mask, options: Options, remarks: Remarks
) -> Outcome:
    """Evaluate an outcome on the rows in use, and on the reference rows of the domain."""
    name = expression.label
    in_a, in_b = stacked.in_reference & (stacked.inside == 1), used & ~stacked.in_reference
    raw = expression.evaluate(stacked.columns)
    if raw.ndim != 1:
        raise FormulaError(f"The outcome {name} gives several columns, where one is needed.")
    values = _as_numbers(raw, in_a | in_b, name, remarks)
    unanswered = np.logical_or.reduce([is_missing(stacked.columns[n]) for n in expression.columns])
    for sample, rows in ((NONPROB, in_b), (REFERENCE, in_a & ~unanswered)):
        if count := int((~np.isfinite(values) & rows).sum()):
            raise DataError(
                f"The outcome {name} is infinite or undefined in {counted(count, 'row')} of the "
                f"{sample}. Correct the values, or change the expression."
            )
    y = values[in_b]
    reference_y = np.where(in_a & ~unanswered, values, np.nan)[stacked.in_reference]
    observed = reference_y[~np.isnan(reference_y)]
    if 0 < len(observed) < in_a.sum():
        remarks.note(
            f"{name} is missing in {counted(int(in_a.sum()) - len(observed), 'row')} of the "
            f"{REFERENCE}. That affects only hajek, ht and combined, which use the others."
        )
    bounded = bool(y.min() >= 0 and y.max() <= 1)
    if bounded and len(observed) and _binary(y) and np.ptp(y) > 0 and not _binary(observed):
        strays = listing(np.setdiff1d(observed, (0, 1)).tolist())
        raise DataError(
            f"{name} is 0 or 1 in the {NONPROB}, but also {strays} in the {REFERENCE}. Code it "
            "alike in both, or drop the column from the reference sample."
        )
    for option, value in (("family", "binomial"), ("fluctuation", "logistic")):
        if getattr(options, option) == value and not bounded:
            raise OptionError(f"{option}={value!r} needs an outcome in [0, 1], and {name} is not.")
    if bounded and _binary(y) and not isinstance(raw, pd.Categorical):
        remarks.note(f"{name} is binary: the estimate is the share for which it is 1 (True).")
    elif not bounded and ((y == y.min()) | (y == y.max())).all() and np.ptp(y) > 0:
        remarks.note(
            f"{name} takes only the values {y.min():g} and {y.max():g}, and their mean is "
            f"estimated. For a share, write I({expression.text} == {y.min():g})."
        )
    binomial = bounded and options.family != "gaussian"
    logistic = binomial if options.fluctuation == "auto" else options.fluctuation == "logistic"
    proportion = (
        bounded and (binomial or _binary(y)) and bool(np.all((observed >= 0) & (observed <= 1)))
    )
    return Outcome(name, y, reference_y if len(observed) else None, binomial, logistic, proportion)


def _binary(values: Floats) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _as_numbers(values: Column, rows: Mask, name: str, remarks: Remarks) -> Floats:
    if not isinstance(values, pd.Categorical):
        return values
    relevant = pd.Categorical.from_codes(np.where(rows, values.codes, -1), values.categories)
    relevant = relevant.remove_unused_categories()
    levels = list(relevant.categories)
    try:
        converted = numbers(relevant)
    except ValueError:
        raise DataError(
            f"The outcome {name} must be numeric or yes/no, but holds {listing(levels, 8)}. Recode "
            f"non-answers as missing, or name the level that counts: I({name} == {levels[-1]!r})."
        ) from None
    if all(as_truth(level) is not None for level in levels):
        ones = [level for level in levels if as_truth(level)]
        remarks.note(f"{name} is binary: {listing(ones or ['yes'])} counts as 1.")
    return converted
