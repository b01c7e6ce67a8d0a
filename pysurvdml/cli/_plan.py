"""What a command was asked to do, and whether its parts go together."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pysurvdml._base.errors import OptionError
from pysurvdml.cli._settings import flag_of
from pysurvdml.files._table import Code

Values = dict[str, Any]
CALIBRATION = ("calibrate", "calibration_method", "calibration_bounds")
# Each of these settings means nothing without another, or without that one's value.
_NEEDS: dict[str, tuple[str, str | None]] = {
    "probs": ("estimand", "quantile"),
    "covariates": ("estimand", "regression"),
    "calibration_method": ("calibrate", None),
    "calibration_bounds": ("calibrate", None),
    "totals": ("population_size", None),
    "widened": ("benchmarks", None),
    "trim": ("augment", None),
}


@dataclass
class Cleaning:
    """What to do to columns before the fit. A recode is an expression, or a constant."""

    missing_codes: dict[str, list[Code]] = field(default_factory=dict)
    valid_codes: dict[str, list[Code]] = field(default_factory=dict)
    recodes: dict[str, str | float] = field(default_factory=dict)


@dataclass
class Source:
    """One sample's file, or its imputed copies."""

    key: str  # "data" or "reference".
    paths: list[Path]
    reading: Values
    cleaning: Cleaning
    rename: dict[str, str] = field(default_factory=dict)  # From the file's name to ours.
    levels: dict[str, dict[str, str]] = field(default_factory=dict)  # By column, old to new.


@dataclass
class Plan:
    """A whole run. Only settings that the user gave are present."""

    data: Source
    reference: Source
    cleaning: Cleaning  # For both samples.
    design: Values
    settings: Values
    fits: dict[str, Values]
    contrasts: list[Values]
    config: Path | None
    margin_columns: set[str] = field(default_factory=set)  # Known once their file is read.


def require_coherent(plan: Plan, *, needs_formula: bool) -> None:
    """Refuse a plan that lacks something, or has a setting that would be ignored."""
    needs = {
        "--data": plan.data.paths,
        "--reference": plan.reference.paths or plan.design.keys() & {"design_rds", "margins"},
        "--formula": plan.settings.get("formula") or not needs_formula,
    }
    if absent := [flag for flag, value in needs.items() if not value]:
        raise OptionError(f"Give {' and '.join(absent)}, as flags or in the --config file.")
    given = plan.settings | plan.design
    for name, (other, value) in _NEEDS.items():
        is_met = other in given and value in (None, given[other])
        if given.get(name, False) is not False and not is_met:
            needed = flag_of(other) + (f" {value}" if value else "")
            raise OptionError(f"{flag_of(name)} needs {needed}.")
    for name in ("totals", "widened"):
        if given.get(name) and given.get("estimand", "mean") != "mean":
            raise OptionError(
                f"{flag_of(name)} is for means and shares, not a {given['estimand']}."
            )
    _require_one_reference(plan)


def _require_one_reference(plan: Plan) -> None:
    def others(*allowed: str) -> list[str]:
        return [key for key in plan.design if key not in allowed]

    reference = ["reference"] * (plan.reference != Source("reference", [], {}, Cleaning()))
    if "design_rds" in plan.design:
        refused = others("design_rds", "lonely_psu") + reference
        if plan.cleaning.recodes or any(plan.cleaning.missing_codes.values()):
            refused.append("recodes and missing codes, other than those under [data]")
        kind = "design_rds holds the survey and its design as R made them"
        advice = "Make such changes in R."
    elif "margins" in plan.design:
        refused, kind = others("margins") + reference, "margins is the whole reference"
        advice = "To adjust a survey's weights to margins, give them as --calibrate."
    elif "count" in plan.design:
        refused = others("count", *CALIBRATION) + ["imputed copies"] * (
            len(plan.reference.paths) > 1
        )
        kind, advice = "count makes the reference a census table", "For a survey, give --weights."
    else:
        return
    if refused:
        raise OptionError(f"{kind}, so it cannot honour: {', '.join(refused)}. {advice}")
