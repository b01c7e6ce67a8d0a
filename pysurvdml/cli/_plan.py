"""What a command was asked to do, and whether its parts go together."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pysurvdml as sd
from pysurvdml._base.errors import OptionError
from pysurvdml._designs.design import Design
from pysurvdml.cli._settings import flag_of
from pysurvdml.cli._wording import show

Values = dict[str, Any]
_PANEL_COLUMNS = ("data_cluster", "data_weights", "data_groups")
# With one of these, the reference may give the population's size itself.
_COUNTS_PEOPLE = {"count", "margins", "calibrate"}
# Each of these settings means nothing without another, or without that one's value.
_NEEDS: dict[str, tuple[str, str | None]] = {
    "probs": ("estimand", "quantile"),
    "covariates": ("estimand", "regression"),
    "widened": ("benchmarks", None),
    "trim": ("augment", None),
}


@dataclass
class Plan:
    """A whole run. Only settings that the user gave are present.

    The first four are arguments of `read_samples`. `cleaning` has those for both samples.
    """

    data: Values
    reference: Values
    design: Values
    cleaning: Values
    settings: Values
    fits: dict[str, Values]
    contrasts: list[Values]
    config: Path | None

    @property
    def inputs(self) -> list[Path]:
        """The files that the run reads."""
        return list(_paths_in([self.data, self.reference, self.design, self.config]))


def read_samples(plan: Plan, *, every_column: bool) -> tuple[Any, Design]:
    """The plan's panel, or its imputed copies, and its design."""
    settings = plan.settings
    design = {key: without_list_of_one(value) for key, value in plan.design.items()}
    if design.keys() & {"margins", "calibrate"}:
        design["population_size"] = settings.get("population_size")
    sides = [settings.get("covariates"), *(fit.get("selection") for fit in plan.fits.values())]
    return sd.read_samples(
        plan.data,
        plan.reference or None,
        design,
        formula=settings.get("formula"),
        covariates=[side for side in sides if side is not None],
        by=settings.get("by"),
        subset=settings.get("subset"),
        benchmarks=settings.get("benchmarks"),
        columns=[settings[key] for key in _PANEL_COLUMNS if key in settings],
        every_column=every_column,
        on_note=lambda note: show("Note", note),
        **plan.cleaning,
    )


def without_list_of_one(value: Any) -> Any:
    """A flag that may repeat gives a list, where Python takes a single value."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def require_coherent(plan: Plan, *, needs_formula: bool) -> None:
    """Refuse a plan that lacks something, or has a setting that would be ignored."""
    needs = {
        "--data": plan.data.get("path") or plan.data.get("stack"),
        "--reference": plan.reference.get("path") or plan.design.keys() & {"design_rds", "margins"},
        "--formula": plan.settings.get("formula") or not needs_formula,
    }
    if absent := [flag for flag, value in needs.items() if not value]:
        raise OptionError(f"Give {' and '.join(absent)}, as flags or in the --config file.")
    given = plan.settings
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
    may_know_size = "population_size" in given or plan.design.keys() & _COUNTS_PEOPLE
    if given.get("totals") and not may_know_size:
        raise OptionError("--totals needs --population-size, or a reference that counts people.")


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(each)
