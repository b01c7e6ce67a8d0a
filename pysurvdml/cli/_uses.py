"""Which columns a plan uses. No other is read, so each setting that names one belongs here."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import Remarks
from pysurvdml._formulas.expressions import Expression, of_column, parse_expression
from pysurvdml._formulas.formula import parse_groups, parse_terms, split_formula
from pysurvdml._preparation.specification import EVERY_COVARIATE
from pysurvdml.cli._plan import Plan

_DATA_SETTINGS = ("data_cluster", "data_weights", "data_groups")
_DESIGN_SETTINGS = ("weights", "strata", "cluster", "fpc", "cluster_prob", "count")
STAND_IN = ("any shared column",)  # What `.` stands for until both files are open.


@dataclass(frozen=True)
class Uses:
    """The expressions of a plan, by their part in the analysis."""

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


def uses_of(plan: Plan, names: Collection[str], shared: Collection[str]) -> Uses:
    """`names` are the known columns, and `.` stands for those in `shared`."""
    settings = plan.settings
    outcomes, right = _split(settings["formula"], names) if "formula" in settings else ([], None)
    sides = [right, settings.get("covariates"), *(f.get("selection") for f in plan.fits.values())]
    terms = [
        parse_terms(side, shared, Remarks(), model=True, columns=names)
        for side in sides
        if side is not None
    ]
    benchmarks = [b for b in _listed(settings, "benchmarks") if b in names or b != EVERY_COVARIATE]
    return Uses(
        outcomes=outcomes,
        benchmarks=[each for text in benchmarks for each in _named(text, names)],
        subset=[parse_expression(text, names) for text in _listed(settings, "subset")],
        groups=[each for text in _listed(settings, "by") for each in _named(text, names)],
        covariates=[variable for each in terms for variable in each.variables.values()],
    )


def has_dot(plan: Plan, names: Collection[str]) -> bool:
    """Whether a `.` stands for all the shared columns."""
    return STAND_IN[0] in columns_of(uses_of(plan, names, STAND_IN).covariates)


def design_columns(plan: Plan, sample: str, names: Iterable[str]) -> set[str]:
    """The ids and weights of the "data" or the "reference" sample, whose file has `names`."""
    if sample == "data":
        return {name for key in _DATA_SETTINGS for name in _listed(plan.settings, key)}
    found = {name for key in _DESIGN_SETTINGS for name in _listed(plan.design, key)}
    found |= plan.margin_columns
    patterns = _listed(plan.design, "replicates")
    if len(patterns) != 1:
        return found | set(patterns)
    with suppress(re.error):  # Design explains it.
        if matching := set(filter(re.compile(patterns[0]).search, names)):
            return found | matching
    return found | set(patterns)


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


def _listed(settings: dict[str, str | list[str]], key: str) -> list[str]:
    value = settings.get(key, [])
    return [value] if isinstance(value, str) else list(value)
