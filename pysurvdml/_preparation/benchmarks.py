"""The further analyses that `benchmarks=` asks for.

Each benchmark is estimated as if it were an outcome, over the whole subset, and then compared with
the reference's own estimate. A benchmark that is a covariate would be reproduced by construction,
so it gets an analysis of its own, whose models leave it out.
"""

from dataclasses import dataclass, replace

import pandas as pd

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import NONPROB, REFERENCE, listing
from pysurvdml._base.wording import method, option
from pysurvdml._columns.frames import column
from pysurvdml._formulas.expressions import Expression, as_factor, of_column
from pysurvdml._formulas.formula import Terms
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.references import Reference
from pysurvdml._preparation.specification import Specification, columns_of, named_benchmarks


@dataclass(frozen=True)
class Benchmarking:
    """An analysis whose outcomes both samples have."""

    spec: Specification
    options: Options
    left_out: bool  # Whether its outcome is a covariate, left out of the models.


def plan_benchmarks(
    spec: Specification, options: Options, reference: Reference, nonprob: pd.DataFrame
) -> list[Benchmarking]:
    """One analysis for the questions that the models lack, and one for each covariate named."""
    wanted = named_benchmarks(options, {*nonprob.columns, *reference.covariates})
    if len(wanted) < len(options.benchmarks):  # The word "covariates" was among them.
        wanted += map(of_column, spec.covariates)
    wanted = [_as_the_models_read_it(one, spec) for one in wanted]
    wanted = list({one.label: one for one in wanted}.values())
    _check(wanted, spec, reference, nonprob)
    whole = replace(
        spec,
        model=None,
        own_subset=None,
        subset_text=spec.subset.text if spec.subset else None,
        by=[],
        banners={},
        recorded=spec.recorded.union(columns_of(wanted)),
    )
    means = replace(
        options, estimand="mean", family="auto", fluctuation="auto", missing_outcomes="exclude",
        by=(), banner=(), domain_size=None,
    )  # fmt: skip
    covariates = [one for one in wanted if not set(spec.covariates).isdisjoint(one.columns)]
    questions = [one for one in wanted if one not in covariates]
    planned = []
    if questions:
        planned.append(Benchmarking(replace(whole, outcomes=questions), means, left_out=False))
    for one in covariates:
        outcome_terms, selection_terms = (
            _without(terms, one.columns) for terms in (spec.outcome_terms, spec.selection_terms)
        )
        rest = replace(
            whole, outcomes=[one], outcome_terms=outcome_terms, selection_terms=selection_terms
        )
        planned.append(Benchmarking(rest, means, left_out=True))
    return planned


def _as_the_models_read_it(benchmark: Expression, spec: Specification) -> Expression:
    """A numeric code that the formula puts inside factor() is a factor as a benchmark too."""
    is_code = benchmark.is_bare and benchmark.columns[0] in spec.factor_columns
    return as_factor(benchmark) if is_code else benchmark


def _check(
    wanted: list[Expression], spec: Specification, reference: Reference, nonprob: pd.DataFrame
) -> None:
    if wanted and not reference.has_rows:
        raise OptionError(
            f"{option('benchmarks')} needs a reference with rows, which margins lack. Leave a "
            "margin out of the formula, estimate its column as an outcome, and compare the two."
        )
    for name in columns_of(wanted):
        column(nonprob, name, NONPROB)
        if column(reference.frame, name, REFERENCE).isna().all():
            raise DataError(f"The benchmark {name!r} has no value in the {REFERENCE}.")
    if outcomes := [name for name in columns_of(wanted) if name in columns_of(spec.outcomes)]:
        raise OptionError(
            f"{listing(outcomes)} is an outcome, so it cannot be a benchmark too. "
            f"{method('agreement')} compares an outcome that both samples have."
        )


def _without(terms: Terms, columns: list[str]) -> Terms:
    kept = tuple(
        term
        for term in terms.terms
        if all(set(columns).isdisjoint(terms.variables[key].columns) for key in term)
    )
    used = {key for term in kept for key in term}
    variables = {key: variable for key, variable in terms.variables.items() if key in used}
    return replace(terms, terms=kept, variables=variables)
