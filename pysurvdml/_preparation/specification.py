"""The parsed formulas and domains, and which sample has the columns of each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations

import pandas as pd

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, listing
from pysurvdml._base.wording import method, option
from pysurvdml._columns.frames import column
from pysurvdml._formulas.expressions import (
    Expression,
    all_of,
    as_factor,
    of_column,
    parse_expression,
)
from pysurvdml._formulas.formula import (
    OptionalTerms,
    Terms,
    parse_groups,
    parse_terms,
    split_formula,
)
from pysurvdml._formulas.tokens import quote
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.references import Reference, Totals

EVERY_COVARIATE = "covariates"
_FEWEST_IN_MARGIN_CELL = 10


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


@dataclass(frozen=True)
class Specification:
    """What an analysis asks for, as parsed expressions.

    An expression is "own" if it reads a column that only the nonprobability sample has, and
    "shared" if both samples can evaluate it.
    """

    outcomes: list[Expression]
    outcome_terms: Terms
    selection_terms: Terms
    model: Terms | None  # The right-hand side of a regression.
    subset: Expression | None  # The part of the condition that both samples can test.
    own_subset: Expression | None  # The rest of it.
    subset_text: str | None
    by: list[Expression]
    recorded: frozenset[str]  # The columns whose values the reference holds, row by row.

    def is_own(self, expression: Expression) -> bool:
        return not self.recorded.issuperset(expression.columns)

    @property
    def variables(self) -> list[Expression]:
        """The variables of both nuisance models."""
        both = [*self.outcome_terms.variables.values(), *self.selection_terms.variables.values()]
        return list({variable.text: variable for variable in both}.values())

    @property
    def regressors(self) -> list[Expression]:
        return list(self.model.variables.values()) if self.model else []

    @property
    def covariates(self) -> list[str]:
        return columns_of(self.variables)

    @property
    def shared_by(self) -> list[Expression]:
        return [expression for expression in self.by if not self.is_own(expression)]

    @property
    def own_by(self) -> list[Expression]:
        return list(filter(self.is_own, self.by))

    @property
    def conditions(self) -> list[Expression]:
        return [condition for condition in (self.subset, self.own_subset) if condition]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.outcomes, *self.variables, *self.regressors, *self.by, *self.conditions]

    @property
    def factor_columns(self) -> set[str]:
        """The columns that are declared to be categories."""
        return {name for expression in self.expressions for name in expression.factor_columns}

    @property
    def shared_columns(self) -> list[str]:
        """The columns that both samples must have."""
        subset = [self.subset] if self.subset else []
        return columns_of([*self.variables, *self.shared_by, *subset])


def specify(
    options: Options, reference: Reference, nonprob: pd.DataFrame, remarks: Remarks
) -> Specification:
    """Parse the formulas and domains against the columns that the samples have."""
    reference.check(options)
    columns = {*nonprob.columns, *reference.covariates}
    outcomes, right = split_formula(options.formula, columns)
    excluded = {options.cluster, options.data_weights, options.data_groups, *columns_of(outcomes)}
    available = (
        set(nonprob.columns) - excluded - set(columns_of(named_benchmarks(options, columns)))
    )
    model = None
    if options.estimand == "regression":
        shared = reference.covariates & available
        model = parse_terms(right, shared, remarks, model=True, columns=columns)
        right = options.covariates or "1"
    terms = reference.terms(right, available, columns, remarks)
    by = [one for text in options.by for one in _by_variables(text, columns, nonprob)]
    condition = None if options.subset is None else parse_expression(options.subset, columns)
    spec = Specification(
        outcomes=outcomes,
        outcome_terms=terms,
        selection_terms=terms
        if options.selection is None
        else reference.terms(options.selection, available, columns, remarks),
        model=model,
        subset=condition,
        own_subset=None,
        subset_text=condition.text if condition else None,
        by=by,
        recorded=frozenset(),
    )
    spec = replace(spec, recorded=reference.recorded(columns_of(spec.expressions)))
    spec = _with_own_subset(spec)
    _note_own_columns(spec, reference, remarks)
    domains = [as_factor(one) for one in by]
    spec = _joining(spec, domains, "defines the domains", Topic.DOMAINS, reference, remarks)
    spec = _joining(spec, spec.regressors, "is a regressor", Topic.MODELS, reference, remarks)
    if model and options.covariates is None and not spec.variables:
        raise FormulaError(
            "The reference has none of the regressors, so nothing would be adjusted for. Name "
            f"what both samples have, as in {option('covariates', 'age + sex', of='regress')}."
        )
    if model is None:
        return spec
    if isinstance(reference, Totals):
        return _with_joint_margins(spec, reference, nonprob, remarks)
    return _with_regression_terms(spec, reference, options)


def named_benchmarks(options: Options, columns: set[str]) -> list[Expression]:
    """The benchmarks, other than the word that stands for all the covariates."""
    return [
        of_column(text) if text in columns else parse_expression(text, columns)
        for text in options.benchmarks
        if text in columns or text != EVERY_COVARIATE
    ]


def _by_variables(text: str, columns: set[str], nonprob: pd.DataFrame) -> list[Expression]:
    groups = [of_column(text)] if text in columns else parse_groups(text, columns)

    def labelled(group: Expression) -> Expression:
        """Logical values and dates name their domains in words, not by their numbers."""
        if not group.is_bare:
            return group
        values = column(nonprob, group.label, NONPROB)
        if pd.api.types.is_bool_dtype(values):
            return parse_expression(f"{quote(group.label)} == TRUE")
        is_date = values.dtype.kind == "M" or pd.api.types.infer_dtype(values).startswith("date")
        return as_factor(group) if is_date else group

    return list(map(labelled, groups))


def _with_own_subset(spec: Specification) -> Specification:
    """Divide the parts of the subset that `&` joins into the shared ones and the others."""
    if spec.subset is None or not spec.is_own(spec.subset):
        return spec
    shared = [part for part in spec.subset.conjuncts if not spec.is_own(part)]
    own = list(filter(spec.is_own, spec.subset.conjuncts))
    return replace(spec, subset=all_of(shared) if shared else None, own_subset=all_of(own))


def _note_own_columns(spec: Specification, reference: Reference, remarks: Remarks) -> None:
    defining = columns_of([*spec.by, *spec.conditions])
    if own := [name for name in defining if not reference.knows(of_column(name))]:
        alike = {name.casefold(): name for name in reference.covariates - set(own)}
        for name in (name for name in own if name.casefold() in alike):
            remarks.warn(
                f"The reference lacks {name!r} but has {alike[name.casefold()]!r}.",
                "If they are one variable, give them one name.",
                topic=Topic.CODING,
            )
        remarks.note(
            f"Only the {NONPROB} has {listing(own)}, so the make-up of each domain is estimated "
            "too. Joining that sample must not depend on it, given the covariates.",
            topic=Topic.DOMAINS,
        )


def _joining(
    spec: Specification,
    wanted: list[Expression],
    reason: str,
    topic: Topic,
    reference: Reference,
    remarks: Remarks,
) -> Specification:
    """Add to each model the variables that it lacks, and that the reference knows."""

    def extended(terms: Terms) -> Terms:
        present = set(columns_of(terms.variables.values()))
        for variable in wanted:
            if reference.knows(variable) and not present.issuperset(variable.columns):
                terms = terms.including(variable)
                remarks.note(
                    f"{listing(variable.columns)} {reason}, so it joins the covariates of both "
                    "models.",
                    topic=topic,
                )
        return terms

    outcome_terms = extended(spec.outcome_terms)
    same = spec.selection_terms is spec.outcome_terms
    selection_terms = outcome_terms if same else extended(spec.selection_terms)
    return replace(spec, outcome_terms=outcome_terms, selection_terms=selection_terms)


def _shared_parts(spec: Specification, available: frozenset[str]) -> list[tuple[Expression, ...]]:
    """Each term of the regression, less its variables that need other columns than these."""
    assert spec.model is not None
    terms = [[spec.model.variables[key] for key in term] for term in spec.model.terms]
    parts = [tuple(one for one in term if available.issuperset(one.columns)) for term in terms]
    return list(dict.fromkeys(part for part in parts if part))


def _with_regression_terms(
    spec: Specification, reference: Reference, options: Options
) -> Specification:
    """Offer the nuisance models the regression's terms, alone and within each domain.

    A selection formula that the user wrote gains none, so it is a way out if they cannot be fitted.
    """
    parts, by = _shared_parts(spec, spec.recorded), [as_factor(one) for one in spec.shared_by]
    plain = {one.text for one in spec.variables}
    wanted = [part for part in parts if len(part) > 1 or part[0].text not in plain]
    if by:
        wanted += [(*by, *part) for part in [(), *parts] if len(by) + len(part) > 1]
    optional = OptionalTerms(tuple(wanted), reference.layout.census)
    terms = replace(spec.outcome_terms, optional=optional)
    selection_terms = terms if options.selection is None else spec.selection_terms
    return replace(spec, outcome_terms=terms, selection_terms=selection_terms)


def _with_joint_margins(
    spec: Specification, reference: Totals, nonprob: pd.DataFrame, remarks: Remarks
) -> Specification:
    """Calibrate to each term of the regression that a margin gives, and name the others."""
    terms, unsupported = spec.outcome_terms, []
    for part in _shared_parts(spec, reference.covariates):
        if _is_calibrated(part, terms):
            continue
        if len(part) == 1 and reference.knows(part[0]):
            terms = terms.including(part[0])
        elif _fills_a_margin(columns_of(part), reference, nonprob):
            present = {variable.label: variable for variable in terms.variables.values()}
            variables = [present.get(variable.label, variable) for variable in part]
            for order in range(1, len(variables) + 1):
                for product in combinations(variables, order):
                    terms = terms.including(*product)
        else:
            unsupported.append(":".join(one.label for one in part))
    if unsupported:
        remarks.warn(
            f"The weights are not calibrated to {listing(unsupported)}, since no margin gives its "
            f"total or the {NONPROB} has too few rows in some of its cells. The coefficients may "
            "be biased if joining depends on it and the regression model is not true.",
            f"A joint margin, or census cells from {method('Design.from_cells')}, can supply it.",
            topic=Topic.MODELS,
        )
    return replace(spec, outcome_terms=terms, selection_terms=terms)


def _is_calibrated(part: tuple[Expression, ...], terms: Terms) -> bool:
    """Whether some term has each of these variables, or else the factor that it is made from."""
    for term in terms.terms:
        variables = [terms.variables[key] for key in term]
        labels = {one.label for one in variables}
        factors = {one.label for one in variables if one.declares_categories}
        if all(one.label in labels or factors.issuperset(one.columns) for one in part):
            return True
    return False


def _fills_a_margin(names: list[str], reference: Totals, nonprob: pd.DataFrame) -> bool:
    """Whether a margin crosses these columns, and the panel has enough rows in all its cells."""
    tables = [table for table in reference.margins.tables if set(names) <= set(table.columns)]
    if not tables:
        return False
    cells = tables[0].cells.loc[tables[0].shares > 0, names].drop_duplicates()
    counts = pd.DataFrame({name: column(nonprob, name, NONPROB) for name in names}).value_counts()
    counts = counts[counts > 0]
    return len(counts) == len(cells) and bool(counts.min() >= _FEWEST_IN_MARGIN_CELL)
