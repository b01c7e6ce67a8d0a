"""The reference's `Design`, from its files and the settings that describe it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from pysurvdml._base.errors import OptionError
from pysurvdml._designs.design import Design
from pysurvdml._loading.advice import about
from pysurvdml._loading.request import (
    Request,
    Source,
    own_option,
    require_known_keys,
    table_source,
)
from pysurvdml._loading.rows import chosen_rows
from pysurvdml.files import read
from pysurvdml.files._table import RawTable


def _arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    """The names of its arguments after the first, which is the table."""
    return tuple(inspect.signature(function).parameters)[1:]


_SURVEY = _arguments(Design)
_CELLS = _arguments(Design.from_cells)
_MARGINS = ("margins", *_arguments(Design.from_margins))
_FROM_R = ("design_rds", *_arguments(Design.from_rds))
_CALIBRATION = ("calibrate", "calibration_method", "calibration_bounds", "population_size")


def require_one_reference(request: Request) -> None:
    """Refuse settings that belong to different kinds of reference, since some would be ignored."""
    settings, source = request.design, request.reference
    require_known_keys(settings, "design", {*_SURVEY, *_CELLS, *_MARGINS, *_FROM_R, *_CALIBRATION})

    def others(*allowed: str) -> list[str]:
        return [own_option(key) for key in settings if key not in allowed]

    reference = [] if source == Source("reference") else [own_option("reference")]
    if "design_rds" in settings:
        refused = others(*_FROM_R) + reference
        if request.cleaning.recodes or any(request.cleaning.missing_codes.values()):
            refused.append("recodes and missing codes, other than the panel's own")
        kind = f"{own_option('design_rds')} holds the survey and its design as R made them"
        advice = "Make such changes in R."
    elif "margins" in settings:
        refused = others(*_MARGINS) + reference
        kind = f"{own_option('margins')} is the whole reference"
        advice = f"To adjust a survey's weights to margins, give them as {own_option('calibrate')}."
    elif not source.paths:
        raise OptionError(f"Give {own_option('reference')}, or {own_option('margins')}.")
    elif "count" in settings:
        refused = others(*_CELLS, *_CALIBRATION)
        if len(source.paths) > 1:
            refused.append("imputed copies")
        kind = f"{own_option('count')} makes the reference a census table"
        advice = f"For a survey, give {own_option('weights')}."
    else:
        refused, kind = others(*_SURVEY, *_CALIBRATION), "The reference is a survey"
        advice = f"For a census table, give {own_option('count')}."
    if refused:
        raise OptionError(f"{kind}, so it cannot honour: {', '.join(refused)}. {advice}")
    for key in _CALIBRATION:
        if key in settings and not settings.keys() & {"calibrate", "margins"}:
            raise OptionError(f"{own_option(key)} needs {own_option('calibrate')}.")


def read_table(request: Request, role: str) -> pd.DataFrame:
    """The file of margins or of clusters that the design's key `role` names."""
    source = table_source(request.design[role], role)
    with about(source):
        frame = read(source.paths[0], **source.reading)
    if source.where is None:
        return frame
    rows = chosen_rows(source, source.paths[0], RawTable(frame, list(frame)), {}, request.note)
    return frame[rows].reset_index(drop=True)


def margins_design(request: Request, margins: pd.DataFrame) -> Design:
    """The margins as a reference, whether they are that or only calibrate it."""
    role = "margins" if "margins" in request.design else "calibrate"
    with about(table_source(request.design[role], role)):
        return Design.from_margins(margins, **_only(request.design, _MARGINS[1:]))


def design_of(request: Request, frames: list[pd.DataFrame], margins: pd.DataFrame | None) -> Design:
    """A survey or a census table, calibrated if there are margins."""
    settings = request.design
    with about(request.reference):
        if "count" in settings:
            design = Design.from_cells(frames[0], **_only(settings, _CELLS))
        else:
            arguments = _only(settings, _SURVEY)
            if "frame" in arguments:
                arguments["frame"] = read_table(request, "frame")
            design = Design(frames, **arguments)
    if margins is None:
        return design
    return design.calibrate(
        margins,
        settings.get("calibration_method", "raking"),
        settings.get("calibration_bounds"),
        population_size=settings.get("population_size"),
    )


def _only(settings: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key in keys}
