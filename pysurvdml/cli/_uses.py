"""Which columns a plan uses. No other is read, so each setting that names one belongs here."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass

from pysurvdml._base.errors import FormulaError
from pysurvdml._base.notes import Remarks
from pysurvdml._formulas.expressions import Expression, parse_expression, quote
from pysurvdml._formulas.formula import parse_terms, split_formula
from pysurvdml.cli._config import Plan

_DATA_SETTINGS = ("data_cluster", "data_weights", "data_groups")
_DESIGN_SETTINGS = ("weights", "strata", "cluster", "fpc", "cluster_prob")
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
    outcomes, right = split_formula(settings["formula"]) if "formula" in settings else ([], None)
    sides = [right, settings.get("covariates"), *(f.get("selection") for f in plan.fits.values())]
    terms = [parse_terms(side, shared, Remarks()) for side in sides if side is not None]
    return Uses(
        outcomes=outcomes,
        benchmarks=[e for text in _listed(settings, "benchmarks") for e in _named(text, names)],
        subset=[parse_expression(text) for text in _listed(settings, "subset")],
        groups=[e for text in _listed(settings, "by") for e in _named(text, names)],
        covariates=[variable for each in terms for variable in each.variables.values()],
    )


def has_dot(plan: Plan) -> bool:
    """Whether a `.` stands for all the shared columns."""
    return STAND_IN[0] in columns_of(uses_of(plan, (), STAND_IN).covariates)


def design_columns(plan: Plan, sample: str, names: Iterable[str]) -> set[str]:
    """The ids and weights of the "data" or the "reference" sample, whose file has `names`."""
    if sample == "data":
        return {name for key in _DATA_SETTINGS for name in _listed(plan.settings, key)}
    found = {name for key in _DESIGN_SETTINGS for name in _listed(plan.design, key)}
    patterns = _listed(plan.design, "replicates")
    if len(patterns) != 1:
        return found | set(patterns)
    with suppress(re.error):  # Design explains it.
        if matching := set(filter(re.compile(patterns[0]).search, names)):
            return found | matching
    return found | set(patterns)


def recode_inputs(recodes: Iterable[str | float]) -> list[Expression]:
    """The recodes that are not constants."""
    return [parse_expression(recode) for recode in recodes if isinstance(recode, str)]


def columns_of(expressions: Iterable[Expression]) -> set[str]:
    """The columns that the expressions read."""
    return {name for expression in expressions for name in expression.columns}


def _named(text: str, names: Collection[str]) -> list[Expression]:
    """A column's name, which needs no backticks here, or else an expression."""
    if text not in names:
        with suppress(FormulaError):  # It may be a name in the other file; if not, the fit says so.
            return [parse_expression(text)]
    return [parse_expression(quote(text))] if text else []


def _listed(settings: dict[str, str | list[str]], key: str) -> list[str]:
    value = settings.get(key, [])
    return [value] if isinstance(value, str) else list(value)
