"""The columns of a regression model, coded and named as R's `model.matrix` does it.

One coding serves every outcome and domain, so that a coefficient's name has one meaning. It is
chosen from the respondents: the nonprobability rows that are in some domain, have every regressor
and answer some outcome.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks, counted, listing
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import Column, is_missing
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.formula import Terms
from pysurvdml._formulas.syntax import unwrap
from pysurvdml._preparation.aliasing import Aliasing
from pysurvdml._preparation.model_matrix import unanswered, with_missing_level
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.stacked import Stacked

INTERCEPT = "(Intercept)"
_MOST_COEFFICIENTS = 200
_Coded = dict[str, Floats]


@dataclass(frozen=True)
class Regressors:
    """One column for each coefficient, on the stacked rows.

    A row is NaN where some regressor is unknown. It is zero, and so counts in no estimating
    equation, where it has a level that the coding leaves out.
    """

    names: tuple[str, ...]
    values: Floats
    shared: bool  # Whether the reference has them all.
    # The columns that may be dropped where earlier ones determine them, since that gives the
    # other coefficients the same meaning in every domain.
    redundant: Mask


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
    known = rows & ~_lacking_any(list(variables.values()), len(rows))
    respondents = _respondents(stacked, known, options)
    for key, values in variables.items():
        if isinstance(values, pd.Categorical):
            variables[key] = coded = _with_coded_levels(values, respondents)
            _note_coding(model.variables[key], values, coded, stacked, remarks)
    columns, terms = _columns(model, variables, len(rows))
    if not columns:
        raise FormulaError(f"The model {options.formula!r} has no coefficient to estimate.")
    names, values = tuple(columns), np.column_stack(list(columns.values()))
    values[_lacking_any(list(variables.values()), len(rows))] = 0
    values[~known] = np.nan
    constant = _constant_within_domains(variables, stacked, respondents)
    redundant = _aliased(names, values[respondents], remarks)
    redundant |= np.array([not constant.isdisjoint(terms[name]) for name in names])
    return Regressors(names, values, shared, redundant)


def _read(
    expression: Expression, stacked: Stacked, rows: Mask, options: Options, remarks: Remarks
) -> Column:
    values = stacked.evaluate(expression, rows)
    missing = unanswered(expression, values, stacked.columns) & rows
    as_category = options.missing == "category" and not stacked.spec.is_own(expression)
    if isinstance(values, pd.Categorical):
        if as_category and missing.any():
            values = with_missing_level(values)
            values[~rows] = np.nan
        _require_few(len(values.remove_unused_categories().categories), expression.label)
        return values
    if as_category and missing.any():
        raise DataError(
            f"The regressor {expression.label} is a number with missing values, which "
            f"{option('missing', 'category')} cannot fill without changing its coefficient. Drop "
            "those rows, or impute them."
        )
    faulty = ~np.isfinite(values).reshape(len(rows), -1).all(axis=1) & rows & ~missing
    if faulty.any():
        raise DataError(
            f"The regressor {expression.label} is infinite or undefined in "
            f"{counted(int(faulty.sum()), 'row')}. Correct the values, or change the term."
        )
    if values.ndim > 1:
        remarks.note(
            f"The columns of {expression.label} may depend on the rows in use, and its "
            "coefficients with them.",
            topic=Topic.MODELS,
        )
    return values


def _lacking_any(variables: list[Column], rows: int) -> Mask:
    lacking = np.zeros(rows, dtype=bool)
    for values in variables:
        lacking |= is_missing(values).reshape(rows, -1).any(axis=1)
    return lacking


def _respondents(stacked: Stacked, known: Mask, options: Options) -> Mask:
    spec, members = stacked.spec, stacked.inside_own == 1
    rows = known & members
    if options.excludes:  # Otherwise everyone in use has a level of by=.
        rows &= ~_lacking_any([stacked.evaluate(one, members) for one in spec.own_by], len(rows))
    if not rows.any():
        return rows
    skipped = [unanswered(y, stacked.evaluate(y, rows), stacked.columns) for y in spec.outcomes]
    return np.asarray(rows & ~np.logical_and.reduce(skipped))


def _with_coded_levels(values: pd.Categorical, respondents: Mask) -> pd.Categorical:
    """The factor without the levels that would spoil its coding, because no respondent has them.

    For an ordered factor that is any such level. Otherwise it is those before the first level that
    a respondent has. A later one stays if any row in use has it, and its coefficient is left empty.
    """
    values = values.remove_unused_categories()
    given = np.bincount(values.codes[respondents], minlength=len(values.categories)) > 0
    coded = given if values.ordered else np.logical_or.accumulate(given)
    return values.set_categories(values.categories[coded]) if coded.any() else values


def _note_coding(
    expression: Expression,
    values: pd.Categorical,
    coded: pd.Categorical,
    stacked: Stacked,
    remarks: Remarks,
) -> None:
    """Say so where the contrasts are not those that all the factor's levels would have."""
    every, levels = list(values.categories), list(coded.categories)
    if stacked.spec.subset:  # factor() has dropped the levels that lie outside it.
        with suppress(FormulaError):  # cut() need not cover those rows.
            whole = stacked.evaluate(expression, stacked.counts)
            if isinstance(whole, pd.Categorical) and set(every) <= set(whole.categories):
                every = list(whole.categories)
    if not levels:
        return
    if coded.ordered:
        absent = [level for level in every if level not in levels]
        consequence = f"its polynomial contrasts are those of {listing(levels, 12)}"
    else:
        absent = every[: every.index(levels[0])]
        consequence = f"its first level, the baseline of any contrasts, is {levels[0]!r}"
    if absent:
        remarks.note(
            f"Nobody in the analysis who answers has {listing(absent)} in {expression.label}, so "
            f"{consequence}.",
            topic=Topic.CODING,
        )


def _columns(
    model: Terms, variables: dict[str, Column], rows: int
) -> tuple[_Coded, dict[str, tuple[str, ...]]]:
    """Each coefficient's column, and the variables of its term."""
    columns: _Coded = {INTERCEPT: np.ones(rows)} if model.intercept else {}
    terms: dict[str, tuple[str, ...]] = dict.fromkeys(columns, ())
    present = {frozenset(term) for term in model.terms}
    has_constant = model.intercept
    for term in model.terms:
        products: _Coded = {"": np.ones(rows)}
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
        terms |= dict.fromkeys(products, term)
    return columns, terms


def _code(expression: Expression, values: Column, reduced: bool) -> _Coded:
    label = expression.label
    if not isinstance(values, pd.Categorical):
        if values.ndim > 1:
            return {f"{label}{j}": part for j, part in enumerate(values.T, 1)}
        inner = replace(expression, tree=unwrap(expression.tree))  # Within any I().
        return {f"{label}TRUE" if inner.is_condition else label: values}
    count, names = len(values.categories), list(values.categories)
    contrasts = np.eye(count)
    if reduced and values.ordered:  # R's contr.poly.
        scores = np.arange(count) - (count - 1) / 2
        basis, triangle = np.linalg.qr(scores[:, None] ** np.arange(count))
        contrasts = (basis * np.sign(triangle.diagonal())).round(15)
        names = ["", ".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))]
    coded = np.vstack([contrasts, np.full(count, np.nan)])[values.codes]
    return {f"{label}{names[j]}": coded[:, j] for j in range(1 if reduced else 0, count)}


def _constant_within_domains(
    variables: dict[str, Column], stacked: Stacked, respondents: Mask
) -> set[str]:
    """The variables that by= fixes, as it does `sex` in `y ~ sex + age` by sex."""
    if not stacked.spec.by or not respondents.any():
        return set()
    domains = [stacked.evaluate(one, respondents)[respondents] for one in stacked.spec.by]

    def is_constant(values: Column) -> bool:
        by_domain = pd.DataFrame(values[respondents]).groupby(domains, observed=True, dropna=False)
        return bool(by_domain.nunique().to_numpy().max() == 1)

    return {key for key, values in variables.items() if is_constant(values)}


def _aliased(names: tuple[str, ...], values: Floats, remarks: Remarks) -> Mask:
    """The columns, other than those of zeros, that earlier ones determine among all respondents."""
    aliasing = Aliasing.of(values.T)
    aliased = ~aliasing.kept & values.any(axis=0)
    if aliased.any():
        dropped, absorbing = np.array(names)[aliased], aliasing.confounded_with(aliased)
        remarks.warn(
            f"The answers cannot tell {listing(dropped)} apart from "
            f"{listing(np.array(names)[absorbing])}. As in svyglm, the former is left empty and "
            "the latter takes up its effect, which changes what it means.",
            "Remove a term, merge levels, or choose a baseline that every group has, by relevel().",
            topic=Topic.MODELS,
        )
    return np.asarray(aliased)


def _require_few(count: int, term: str) -> None:
    if count > _MOST_COEFFICIENTS:
        raise FormulaError(
            f"With {term}, the model has over {_MOST_COEFFICIENTS} coefficients, which is the "
            "limit. Merge levels, or use fewer terms."
        )
