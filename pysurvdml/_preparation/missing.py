"""Item nonresponse: finding it, and refusing it or dropping its rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._columns.columns import is_missing, suspect_codes
from pysurvdml._formulas.expressions import Expression
from pysurvdml._preparation.model_matrix import unanswered
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.skipped import check_skipped_answers
from pysurvdml._preparation.specification import columns_of
from pysurvdml._preparation.stacked import Stacked


@dataclass(frozen=True)
class Gap:
    """Rows on which an expression has no value, and the column that is to blame."""

    name: str
    rows: Mask
    role: str  # "answer", "subset" or "covariate".


def usable_rows(stacked: Stacked, options: Options, remarks: Remarks) -> Mask:
    """The rows of the domain that the fits can use."""
    policy = options.missing if isinstance(options.missing, str) else "raise"
    candidates = stacked.inside != 0
    check_skipped_answers(stacked, options, remarks)
    gaps = find_gaps(stacked, options)
    if policy == "category":
        gaps = [gap for gap in gaps if gap.role != "covariate"]
    if not gaps:
        return candidates
    by_column = gaps_by_column(gaps)
    counts = "; ".join(
        f"{sample}: " + ", ".join(f"{name!r} ({count:,})" for name, count in found.items())
        for sample, rows in stacked.samples.items()
        if (found := {n: int(gap[rows].sum()) for n, gap in by_column.items() if gap[rows].any()})
    )
    if policy == "category":
        raise DataError(
            f"missing='category' serves covariates, but outcomes or the subset have missing "
            f"values ({counts}). {_advice(gaps, stacked)}"
        )
    if policy != "drop":
        raise DataError(f"Values are missing ({counts}). {_advice(gaps, stacked)}")
    lost = np.logical_or.reduce(list(by_column.values()))
    shares = " and ".join(
        f"{(lost & rows).sum():,} of {(candidates & rows).sum():,} rows of the {sample}"
        for sample, rows in stacked.samples.items()
    )
    remarks.note(
        f"Dropped for missing values: {shares} ({counts}). The design stays whole; the estimate "
        "describes the part of the population that would answer in full."
    )
    return candidates & ~lost


def _advice(gaps: list[Gap], stacked: Stacked) -> str:
    """A category for gaps that one sample alone has would link to nothing in the other."""
    in_both = all(
        gap.role == "covariate" and all(gap.rows[rows].any() for rows in stacked.samples.values())
        for gap in gaps
    )
    category = ", missing='category'" * in_both
    advice = f"Choose missing='drop'{category} or missing=pysurvdml.r.Mice()."
    if any(gap.role == "answer" for gap in gaps):
        advice += " missing_outcomes='exclude' estimates each outcome among those who answer it."
    return advice


def find_gaps(stacked: Stacked, options: Options) -> list[Gap]:
    """Where a missing value matters: where it is still missing once the formula has read it."""
    spec, candidates = stacked.spec, stacked.inside != 0
    gaps: list[Gap] = []

    def look(expressions: list[Expression], rows: Mask, role: str) -> None:
        for expression in expressions:
            if _may_lack_values(expression, stacked, rows):
                values = stacked.evaluate(expression, rows)
                lacking = unanswered(expression, values, stacked.columns)
                gaps.extend(_blame(expression, lacking & rows, role, stacked))

    members = stacked.inside_own != 0
    if not options.excludes:
        look([*spec.outcomes, *filter(spec.is_own, spec.regressors)], members, "answer")
        if spec.own_subset:
            gaps.extend(_blame(spec.own_subset, np.isnan(stacked.inside_own), "answer", stacked))
        look(spec.own_by, members, "covariate" if options.missing == "category" else "answer")
    if spec.subset:
        gaps.extend(_blame(spec.subset, np.isnan(stacked.inside), "subset", stacked))
    shared_regressors = [one for one in spec.regressors if not spec.is_own(one)]
    look([*spec.variables, *spec.shared_by, *shared_regressors], candidates, "covariate")
    return gaps


def gaps_by_column(gaps: list[Gap]) -> dict[str, Mask]:
    merged: dict[str, Mask] = {}
    for gap in gaps:
        merged[gap.name] = gap.rows | merged.get(gap.name, False)
    return merged


def _may_lack_values(expression: Expression, stacked: Stacked, rows: Mask) -> bool:
    if not rows.any():
        return False
    return not expression.is_bare or bool(
        is_missing(stacked.columns[expression.columns[0]])[rows].any()
    )


def _blame(expression: Expression, lacking: Mask, role: str, stacked: Stacked) -> Iterator[Gap]:
    if not lacking.any():
        return
    unexplained = lacking.copy()
    for name in expression.columns:
        if (rows := lacking & is_missing(stacked.columns[name])).any():
            unexplained &= ~rows
            yield Gap(name, rows, role)
    if unexplained.any():
        yield Gap(expression.text, unexplained, role)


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
                f"{name!r} holds {listing(map(int, codes))}, apart from its other values. If that "
                "is a code for a missing answer, recode it: it is being used as a number."
            )
