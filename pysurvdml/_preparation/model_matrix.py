"""One model matrix for both samples."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

import formulaic
import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.coded import Matrix, with_columns
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.linear import independent_columns
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, counted, listing
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import Column, in_sorted_order, is_missing
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.formula import Terms
from pysurvdml._preparation.optional_terms import with_optional_terms
from pysurvdml._preparation.overlap import check_levels, check_range

MISSING_LEVEL = "(missing)"
_MOST_BYTES = 4e9
_FIRST_INDICATOR = 10**6  # Indicators of missing values have keys beyond those of any formula.
# formulaic's name for a variable's column: its key, and any level's or basis column's number.
_COLUMN_NAME = re.compile(r"(v\d+)(?:\[(?:T\.)?(\d+)\])?")


@stable_id("ModelMatrix")
@dataclass(frozen=True)
class ModelMatrix:
    """Reference rows, then nonprobability rows. There is no intercept column."""

    values: Matrix
    names: tuple[str, ...]


@dataclass(frozen=True)
class Encoded:
    """A model matrix, and its covariates, each with the weights of its reference rows."""

    matrix: ModelMatrix
    covariates: dict[str, tuple[Column, Floats]]


def model_matrix(
    terms: Terms,
    columns: Mapping[str, Column],
    weights: Floats,
    rows: int,
    max_columns: int,
    remarks: Remarks,
) -> ModelMatrix:
    """Encode the terms. `weights` has one entry for each reference row, and these come first."""
    variables = read_variables(terms, columns, len(weights), rows, max_columns, remarks)
    for key, values in variables.values.items():
        label = variables.labels[key]
        variables.values[key] = check_levels(values, label, weights, remarks)
        check_range(variables.values[key], label, weights, remarks)
    matrix = without_collinear(variables.encode()[0], variables, remarks)
    if not (optional := _evaluate_optional(terms, columns)):
        return matrix
    is_census = terms.optional.reference_is_census
    values, names = with_optional_terms(
        np.asarray(matrix.values), optional, len(weights), is_census, max_columns, remarks
    )
    return ModelMatrix(values, (*matrix.names, *names))


def _evaluate_optional(terms: Terms, columns: Mapping[str, Column]) -> list[Mapping[str, Column]]:
    """A benchmark takes a covariate out of the models, and with it the terms that read it."""
    covariates = {name for variable in terms.variables.values() for name in variable.columns}

    def evaluate(variable: Expression) -> Column:
        values = variable.evaluate(columns)
        return with_missing_level(values) if isinstance(values, pd.Categorical) else values

    usable = [
        term
        for term in terms.optional.terms
        if all(covariates.issuperset(variable.columns) for variable in term)
    ]
    values = {one: evaluate(one) for one in {variable for term in usable for variable in term}}
    return [{variable.label: values[variable] for variable in term} for term in usable]


@dataclass(frozen=True)
class Variables:
    """The terms' variables, evaluated, and with any missing values filled."""

    products: list[tuple[str, ...]]
    values: dict[str, Column]
    labels: dict[str, str]
    rows: int

    def encode(self, chosen: Ints | None = None) -> tuple[ModelMatrix, list[frozenset[str]]]:
        """The matrix, and the variables of each column's term.

        `chosen` picks some rows, which must hold every level between them.
        """
        if chosen is None:
            return _encode(self, slice(None), self.rows)
        return _encode(self, chosen, len(chosen))


def read_variables(
    terms: Terms,
    columns: Mapping[str, Column],
    reference_rows: int,
    rows: int,
    max_columns: int,
    remarks: Remarks,
) -> Variables:
    products = list(terms.terms)
    variables, labels = {}, {}
    for key, expression in terms.variables.items():
        values, labels[key] = expression.evaluate(columns), expression.label
        missing = unanswered(expression, values, columns)
        if isinstance(values, pd.Categorical):
            values = in_sorted_order(values)  # So that no fit depends on the order of levels.
        else:
            _require_finite(values, missing, expression.label, reference_rows)
        variables[key], was_missing = _fill_missing(values, missing, expression.label, remarks)
        if was_missing is not None:
            indicator = f"v{_FIRST_INDICATOR + len(products)}"
            variables[indicator], labels[indicator] = was_missing, f"is.na({expression.label})"
            products.append((indicator,))
    _check_size(products, variables, labels, rows, max_columns)
    return Variables(products, variables, labels, rows)


def without_collinear(matrix: ModelMatrix, variables: Variables, remarks: Remarks) -> ModelMatrix:
    keep = independent_columns(matrix.values)
    constant = [variables.labels[k] for k, values in variables.values.items() if not _width(values)]
    if dropped := constant + list(compress(matrix.names, ~keep)):
        names = listing(dict.fromkeys(dropped), 10)
        remarks.note(f"Dropped as constant or collinear: {names}.", topic=Topic.MODELS)
    if keep.all():
        return matrix
    return ModelMatrix(with_columns(matrix.values, keep), tuple(compress(matrix.names, keep)))


def unanswered(expression: Expression, values: Column, columns: Mapping[str, Column]) -> Mask:
    """The rows without a value. log(-1) and the like are not missing, but faults to refuse."""
    lacking = np.asarray(is_missing(values).reshape(len(values), -1).any(axis=1))
    if expression.writes_na or isinstance(values, pd.Categorical) or not lacking.any():
        return lacking
    return lacking & np.logical_or.reduce([is_missing(columns[n]) for n in expression.columns])


def with_missing_level(values: pd.Categorical) -> pd.Categorical:
    """The categories, with a level for missing values if there are any."""
    if not is_missing(values).any():
        return values
    if MISSING_LEVEL not in values.categories:
        values = values.add_categories(MISSING_LEVEL)
    return values.fillna(MISSING_LEVEL)


def _require_finite(values: Floats, missing: Mask, label: str, reference_rows: int) -> None:
    faulty = ~np.isfinite(values).reshape(len(values), -1).all(axis=1) & ~missing
    if faulty.any():
        in_a, in_b = (int(part.sum()) for part in np.split(faulty, [reference_rows]))
        raise DataError(
            f"{label} is infinite or undefined in {counted(in_a, 'row')} of the {REFERENCE} and "
            f"{in_b:,} of the {NONPROB}. Correct the values, or change the term."
        )


def _fill_missing(
    values: Column, missing: Mask, label: str, remarks: Remarks
) -> tuple[Column, Floats | None]:
    """Under missing='category': a level of its own, or the median and an indicator."""
    if not missing.any():
        return values, None
    if missing.all():
        raise DataError(f"{label} is missing in every row. Remove it from the formula.")
    if isinstance(values, pd.Categorical):
        remarks.note(
            f"{label} is missing in {counted(int(missing.sum()), 'row')}, which form a category.",
            topic=Topic.MISSING,
        )
        return with_missing_level(values), None
    remarks.note(
        f"{label} is missing in {counted(int(missing.sum()), 'row')}, which get its median and an "
        "indicator.",
        topic=Topic.MISSING,
    )
    filled = values.copy()
    filled[missing] = np.median(values[~missing], axis=0)
    return filled, missing.astype(float)


def _level_counts(values: pd.Categorical) -> np.ndarray:
    return np.bincount(values.codes, minlength=len(values.categories))


def _width(values: Column, *, every_level: bool = False) -> int:
    """The number of a variable's columns. A factor's baseline has none, unless `every_level`."""
    if isinstance(values, pd.Categorical):
        # Nearly always, the first rows show that every level is present.
        first = _level_counts(values[:10_000])
        counts = first if first.all() else _level_counts(values)
        levels = int(np.count_nonzero(counts))
        return levels if every_level else levels - 1
    return math.prod(values.shape[1:])


def _check_size(
    products: list[tuple[str, ...]],
    variables: dict[str, Column],
    labels: dict[str, str],
    rows: int,
    max_columns: int,
) -> None:
    present = {frozenset(term) for term in [(), *products]}
    full = {key: _width(values, every_level=True) for key, values in variables.items()}
    reduced = {key: _width(values) for key, values in variables.items()}
    # A factor loses a level where the term without it is also in the model.
    widths = {
        term: math.prod(
            reduced[key] if frozenset(term) - {key} in present else full[key] for key in term
        )
        for term in products
    }
    total = sum(widths.values())
    if total > max_columns:
        widest = max(widths, key=widths.__getitem__)
        raise FormulaError(
            f"The formula would expand to {total:,} columns, past the limit of {max_columns:,}; "
            f"its widest term is {':'.join(labels[key] for key in widest)} ({widths[widest]:,}). "
            f"Remove ids, merge levels, or raise {option('max_columns')}."
        )
    if 8 * total * rows > _MOST_BYTES:
        raise FormulaError(
            f"The model matrix of {rows:,} rows and {total:,} columns would take "
            f"{8 * total * rows / 1e9:.1f} GB, past the limit of {_MOST_BYTES / 1e9:g} GB. Use "
            "fewer terms or levels."
        )


def _encode(
    variables: Variables, chosen: slice | Ints, rows: int
) -> tuple[ModelMatrix, list[frozenset[str]]]:
    products, labels = variables.products, variables.labels
    vectors, matrices, levels = {}, {}, {}
    for key, values in variables.values.items():
        if isinstance(values, pd.Categorical):
            # The most common level is the baseline: it is the least likely to miss a training fold.
            counts = _level_counts(values)
            order = np.argsort(-counts, kind="stable")
            levels[key] = values.categories[order]
            codes = np.argsort(order).astype(values.codes.dtype)[values.codes[chosen]]
            vectors[key] = pd.Categorical.from_codes(codes, range(np.count_nonzero(counts)))
        elif values.ndim == 1:
            vectors[key] = values[chosen]
        else:
            matrices[key] = values[chosen]
    if matrices or any(len(term) > 1 for term in products):
        encoded = formulaic.Formula(" + ".join(["1", *map(":".join, products)])).get_model_matrix(
            pd.DataFrame(vectors, index=pd.RangeIndex(rows), copy=False),
            context=matrices,
            na_action="ignore",
        )
        columns, matrix = list(encoded.columns[1:]), encoded.to_numpy(dtype=float)[:, 1:]
    else:
        columns, matrix = _main_effects({key: vectors[key] for (key,) in products}, rows)

    def readable(match: re.Match[str]) -> str:
        key, index = match.groups()
        if index is None:
            return labels[key]
        return f"{labels[key]}[{levels[key][int(index)] if key in levels else int(index) + 1}]"

    names = tuple(_COLUMN_NAME.sub(readable, name) for name in columns)
    keys = [frozenset(key for key, _ in _COLUMN_NAME.findall(n)) for n in columns]
    return ModelMatrix(np.asfortranarray(matrix), names), keys


def _main_effects(vectors: Mapping[str, Column], rows: int) -> tuple[list[str], Floats]:
    """What formulaic would give, without its copies of the matrix."""
    matrix, names = np.empty((rows, sum(map(_width, vectors.values()))), order="F"), list[str]()
    for key, values in vectors.items():
        if isinstance(values, pd.Categorical):
            for level in range(1, len(values.categories)):
                np.equal(values.codes, level, out=matrix[:, len(names)])
                names.append(f"{key}[T.{level}]")
        else:
            matrix[:, len(names)] = values
            names.append(key)
    return names, matrix
