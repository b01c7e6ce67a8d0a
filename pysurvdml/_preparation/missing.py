"""Item nonresponse: finding it, and refusing it or dropping its rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._base.wording import Code, option
from pysurvdml._columns.columns import is_missing, suspect_codes
from pysurvdml._formulas.expressions import Expression
from pysurvdml._preparation.model_matrix import unanswered
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.skipped import check_skipped_answers
from pysurvdml._preparation.specification import columns_of
from pysurvdml._preparation.stacked import Stacked

Role = Literal["answer", "subset", "covariate"]


@dataclass(frozen=True)
class MissingValues:
    """Rows on which an expression has no value, and the column that is to blame."""

    name: str
    rows: Mask
    role: Role


def usable_rows(stacked: Stacked, options: Options, remarks: Remarks) -> Mask:
    """The rows of the domain that the fits can use."""
    policy = options.missing if isinstance(options.missing, str) else "raise"
    candidates = stacked.inside != 0
    check_skipped_answers(stacked, options, remarks)
    missing = find_gaps(stacked, options)
    if policy == "category":
        missing = [one for one in missing if one.role != "covariate"]
    if not missing:
        return candidates
    by_column = gaps_by_column(missing)
    counts = _counts(by_column, stacked)
    if policy == "category":
        raise DataError(
            f"{option('missing', 'category')} serves covariates, but outcomes or the subset have "
            f"missing values ({counts}). {_advice(missing, stacked)}"
        )
    if policy != "drop":
        raise DataError(f"Values are missing ({counts}). {_advice(missing, stacked)}")
    lost = np.logical_or.reduce(list(by_column.values()))
    shares = " and ".join(
        f"{(lost & rows).sum():,} of {(candidates & rows).sum():,} rows of the {sample}"
        for sample, rows in stacked.samples.items()
    )
    remarks.note(
        f"Dropped for missing values: {shares} ({counts}). The design stays whole; the estimate "
        "describes the part of the population that would answer in full.",
        topic=Topic.MISSING,
    )
    return candidates & ~lost


def _counts(by_column: dict[str, Mask], stacked: Stacked) -> str:
    """Such as "reference sample: 'age' (3); nonprobability sample: 'age' (12), 'y' (40)"."""
    parts = []
    for sample, rows in stacked.samples.items():
        counts = {name: int(lacking[rows].sum()) for name, lacking in by_column.items()}
        if listed := [f"{name!r} ({count:,})" for name, count in counts.items() if count]:
            parts.append(f"{sample}: {', '.join(listed)}")
    return "; ".join(parts)


def _advice(missing: list[MissingValues], stacked: Stacked) -> str:
    """The options that would work. A category needs missing values in both samples to link them."""
    in_both = all(
        one.role == "covariate" and all(one.rows[rows].any() for rows in stacked.samples.values())
        for one in missing
    )
    category = f", {option('missing', 'category')}" if in_both else ""
    impute = option("missing", Code("pysurvdml.r.Mice()"))
    advice = f"Choose {option('missing', 'drop')}{category} or {impute}."
    if any(one.role == "answer" for one in missing):
        exclude = option("missing_outcomes", "exclude")
        advice += f" {exclude} estimates each outcome among those who answer it."
    return advice


def find_gaps(stacked: Stacked, options: Options) -> list[MissingValues]:
    """Where a missing value matters: where it is still missing once the formula has read it."""
    spec, candidates = stacked.spec, stacked.inside != 0
    missing: list[MissingValues] = []

    def look(expressions: list[Expression], rows: Mask, role: Role) -> None:
        for expression in expressions:
            if _may_lack_values(expression, stacked, rows):
                values = stacked.evaluate(expression, rows)
                lacking = unanswered(expression, values, stacked.columns)
                missing.extend(_blame(expression, lacking & rows, role, stacked))

    members = stacked.inside_own != 0
    if not options.excludes:
        look([*spec.outcomes, *filter(spec.is_own, spec.regressors)], members, "answer")
        if spec.own_subset:
            missing.extend(_blame(spec.own_subset, np.isnan(stacked.inside_own), "answer", stacked))
        look(spec.own_by, members, "covariate" if options.missing == "category" else "answer")
    if spec.subset:
        missing.extend(_blame(spec.subset, np.isnan(stacked.inside), "subset", stacked))
    shared_regressors = [one for one in spec.regressors if not spec.is_own(one)]
    look([*spec.variables, *spec.shared_by, *shared_regressors], candidates, "covariate")
    return missing


def gaps_by_column(missing: list[MissingValues]) -> dict[str, Mask]:
    merged: dict[str, Mask] = {}
    for one in missing:
        merged[one.name] = one.rows | merged.get(one.name, False)
    return merged


def _may_lack_values(expression: Expression, stacked: Stacked, rows: Mask) -> bool:
    if not rows.any():
        return False
    return not expression.is_bare or bool(
        is_missing(stacked.columns[expression.columns[0]])[rows].any()
    )


def _blame(
    expression: Expression, lacking: Mask, role: Role, stacked: Stacked
) -> Iterator[MissingValues]:
    """Name the columns that are missing on those rows, or else the expression itself."""
    if not lacking.any():
        return
    unexplained = lacking.copy()
    for name in expression.columns:
        if (rows := lacking & is_missing(stacked.columns[name])).any():
            unexplained &= ~rows
            yield MissingValues(name, rows, role)
    if unexplained.any():
        yield MissingValues(expression.text, unexplained, role)


def warn_of_codes(stacked: Stacked, remarks: Remarks) -> None:
    """Point out numbers that look like undeclared missing-value codes."""
    spec, rows = stacked.spec, stacked.inside != 0
    categories = spec.factor_columns
    for name in columns_of([*spec.outcomes, *spec.variables, *spec.regressors, *spec.conditions]):
        values = stacked.columns[name]
        if isinstance(values, pd.Categorical) or name in categories:
            continue
        if codes := suspect_codes(values if rows.all() else values[rows]):
            remarks.warn(
                f"{name!r} holds {listing(map(int, codes))}, apart from its other values, and it "
                "is being used as a number.",
                "If that is a code for a missing answer, recode it.",
                topic=Topic.MISSING,
            )
