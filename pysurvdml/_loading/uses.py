"""Which columns an analysis uses. No other is read."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import Remarks
from pysurvdml._formulas.expressions import Expression, of_column, parse_expression
from pysurvdml._formulas.formula import parse_groups, parse_terms, split_formula
from pysurvdml._loading.request import Analysis, Request, Source
from pysurvdml._preparation.specification import EVERY_COVARIATE

_DESIGN_SETTINGS = ("weights", "strata", "cluster", "fpc", "cluster_prob", "count")
STAND_IN = ("any shared column",)  # What `.` stands for until both files are open.


@dataclass(frozen=True)
class Uses:
    """The expressions, by their part in the analysis."""

    outcomes: list[Expression]
    benchmarks: list[Expression]
    subset: list[Expression]
    groups: list[Expression]
    covariates: list[Expression]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.outcomes, *self.benchmarks, *self.subset, *self.groups, *self.covariates]

    @property
    def answers(self) -> set[str]:
        """The columns in which a code for no answer would go straight into an estimate."""
        return columns_of([*self.outcomes, *self.benchmarks, *self.subset])


def uses_of(analysis: Analysis, names: Collection[str], shared: Collection[str]) -> Uses:
    """`names` are the known columns, and `.` stands for those in `shared`."""
    outcomes: list[Expression] = []
    sides = analysis.covariates
    if analysis.formula is not None:
        outcomes, right = _split(analysis.formula, names)
        sides = [right, *sides]
    terms = [parse_terms(side, shared, Remarks(), model=True, columns=names) for side in sides]
    benchmarks = [text for text in analysis.benchmarks if text in names or text != EVERY_COVARIATE]
    return Uses(
        outcomes=outcomes,
        benchmarks=[each for text in benchmarks for each in _named(text, names)],
        subset=[parse_expression(text, names) for text in analysis.subset],
        groups=[each for text in analysis.by for each in _named(text, names)],
        covariates=[variable for each in terms for variable in each.variables.values()],
    )


def has_dot(analysis: Analysis, names: Collection[str]) -> bool:
    """Whether a `.` stands for all the shared columns."""
    return STAND_IN[0] in columns_of(uses_of(analysis, names, STAND_IN).covariates)


def design_columns(request: Request, source: Source, names: Collection[str]) -> set[str]:
    """The ids and weights in a file that has `names`, and the columns that choose its rows."""
    found = set(parse_expression(source.where, names).columns if source.where else ())
    if source.role == "data":
        return found | set(request.analysis.columns)
    found |= {name for key in _DESIGN_SETTINGS for name in _names_in(request.design.get(key))}
    found |= request.margin_columns
    replicates = request.design.get("replicates")
    if isinstance(replicates, str):
        with suppress(re.error):  # Design explains it.
            if matching := set(filter(re.compile(replicates).search, names)):
                return found | matching
    return found | set(_names_in(replicates))


def recode_inputs(recodes: Mapping[str, str | float], names: Iterable[str]) -> list[Expression]:
    """The recodes that are not constants. They may read `names`, and each other."""
    known = {*names, *recodes}
    return [parse_expression(text, known) for text in recodes.values() if isinstance(text, str)]


def columns_of(expressions: Iterable[Expression]) -> set[str]:
    """The columns that the expressions read."""
    return {name for expression in expressions for name in expression.columns}


def _split(formula: str, names: Collection[str]) -> tuple[list[Expression], str]:
    try:
        return split_formula(formula, names)
    except FormulaError:  # An outcome named T is no constant, though this file lacks it.
        return split_formula(formula)


def _named(text: str, names: Collection[str]) -> list[Expression]:
    """A column's name, which needs no backticks here, or else what `by=` takes."""
    if text not in names:
        with suppress(FormulaError):  # It may be a name in the other file; if not, the fit says so.
            return parse_groups(text, names)
    return [of_column(text)]


def _names_in(value: object) -> list[str]:
    """The columns in a setting of the design: one, a list, or a dict of lists."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [name for each in value for name in _names_in(each)]
    return [value] if isinstance(value, str) else []
