"""Carrying out `pysurvdml small-areas`, with the plan, the reading and the checks of `estimate`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

import pysurvdml as sd
from pysurvdml._base.atomic import write_text
from pysurvdml._base.errors import OptionError, SurvDMLError
from pysurvdml._base.messages import as_message
from pysurvdml._base.stored import plain
from pysurvdml._base.text_table import aligned
from pysurvdml._formulas.tokens import quote
from pysurvdml._running.executors import connected
from pysurvdml._small_areas.result import SmallAreas
from pysurvdml._small_areas.summary import seat_rows, summarise
from pysurvdml._version import __version__
from pysurvdml.cli._area_settings import AREA_OUTPUT, AREAS, REFUSED
from pysurvdml.cli._config import FILE, load_document, plan_from_document
from pysurvdml.cli._output import titled_table
from pysurvdml.cli._overrides import apply_flags, given_values, key_value_pairs, reading_value
from pysurvdml.cli._plan import Plan, Values, read_samples, require_coherent
from pysurvdml.cli._run import fit_arguments, shared_arguments
from pysurvdml.cli._sections import section
from pysurvdml.cli._settings import OUTPUT, READING, flag_of, format_of
from pysurvdml.cli._text import as_csv, emit
from pysurvdml.cli._wording import CommandLineWording, typed_flag
from pysurvdml.cli._writing import check_output, claim

FORMAT, FORMAT_VERSION = "pysurvdml.area_estimates", 1
_OWN = (*AREAS, *AREA_OUTPUT)


class _Wording(CommandLineWording):
    def option(self, name: str, of: str, value: Any, literal: str | None) -> str:
        if of in ("small_areas", "aggregate"):
            return typed_flag("aggregate" if of == "aggregate" else name, value)
        return super().option(name, of, value, literal)


_WORDING = _Wording()


def run(flags: Values) -> None:
    """Whatever can be checked before the long fits is checked first."""
    plan, own, reading = _plan(flags)
    output = {one.name: plan.settings.pop(one.name) for one in OUTPUT if one.name in plan.settings}
    _check_output(plan, own, output)
    try:
        areas = _fit(plan, own, reading)
        if "save" in output:  # First, so that a mistake in what follows does not cost the fit.
            areas.to_json(output["save"])
        tables = _tables(areas, plan, own)
    except SurvDMLError as error:
        raise type(error)(as_message(error).worded(_WORDING)) from error
    if "area_table" in own:
        write_text(own["area_table"], as_csv(areas.table()))
    if "report" in output:
        areas.report(output["report"])
    for path in filter(None, (output.get("save"), own.get("area_table"), output.get("report"))):
        click.echo(f"Wrote {path}", err=True)
    form = output.get("format") or format_of(output.get("output"))
    render = {"table": _as_table, "csv": _as_csv, "json": _as_json}[form]
    emit(render(areas, tables), form, output.get("output"))


def _plan(flags: Values) -> tuple[Plan, Values, Values]:
    """The plan of `estimate`, the areas' own settings, and how to read their file."""
    path = flags.get("config")
    document, folder = (load_document(path), path.expanduser().parent) if path else ({}, Path())
    own, reading = {}, {}
    try:
        if isinstance(document.get("area_data"), dict):
            reading = section(document.pop("area_data"), (FILE, *READING), "[area_data]", folder)
            own = {"area_data": reading.pop("path")} if "path" in reading else {}
        keys = {one.name: document.pop(one.name) for one in _OWN if one.name in document}
        own |= section(keys, _OWN, "the top level", folder)
        plan = plan_from_document(document, path)
    except OptionError as error:
        raise OptionError(f"In {path}: {as_message(error).template}") from None
    apply_flags(plan, flags)
    own |= given_values(flags, _OWN)
    typed = {
        key: reading_value(key, text) for key, text in key_value_pairs(flags, "area_data_option")
    }
    reading |= section(typed, READING, "--area-data-option", Path())
    given = {key for part in (plan.settings, *plan.fits.values()) for key in part}
    if refused := sorted(given & REFUSED):
        raise OptionError(f"pysurvdml small-areas cannot honour {refused[0]}. Take it out.")
    if len(plan.fits) > 1 or any("estimator" in each for each in plan.contrasts):
        raise OptionError(
            "pysurvdml small-areas runs one fit, with one learner, and contrasts its modelled "
            "estimates. Take out the other learners or [[fits]], and any contrast's estimator."
        )
    if "area" not in own:
        raise OptionError("Give --area, as a flag or in the --config file.")
    if "area_data" not in own and (reading or "aggregate" in own):
        raise OptionError(
            f"{'--area-data-option' if reading else '--aggregate'} needs --area-data."
        )
    require_coherent(plan, needs_formula=True)
    return plan, own, reading


def _check_output(plan: Plan, own: Values, output: Values) -> None:
    for key, ending in {"save": ".json", "area_table": ".csv"}.items():
        if (path := (output | own).get(key)) and path.suffix.lower() != ending:
            raise OptionError(f"{flag_of(key)} must end in {ending}, not {path.name!r}.")
    # `check_output` protects every path that a plan's samples hold.
    files = {"area_data": own.get("area_data")}
    taken = check_output(replace(plan, data=plan.data | files), output)
    if "area_table" in own:
        claim(flag_of("area_table"), own["area_table"], taken)


def _fit(plan: Plan, own: Values, reading: Values) -> SmallAreas:
    arguments = shared_arguments(plan.settings) | fit_arguments(*plan.fits.values())
    arguments |= {one.name: own[one.name] for one in AREAS if one.name in own}
    if "area_data" in own:
        arguments["area_data"] = sd.read(own["area_data"], **reading)
    # As a covariate would be, the area is read from both samples and matched by its codes.
    with_area = replace(plan, settings=plan.settings | {"covariates": quote(own["area"])})
    with connected(arguments.pop("scheduler", None), arguments.get("n_jobs")) as client:
        data, design = read_samples(with_area, every_column=False)
        return sd.small_areas(data=data, design=design, executor=client, **arguments)


def _tables(areas: SmallAreas, plan: Plan, own: Values) -> dict[str, pd.DataFrame]:
    tables = {"estimates": areas.tidy()}
    if plan.contrasts:
        tables["contrasts"] = pd.concat([areas.contrast(**each) for each in plan.contrasts])
    if "aggregate" in own:
        tables["aggregates"] = areas.aggregate(own["aggregate"])
    if own.get("seats"):
        tables |= {"leads": areas.leads(), "seats": areas.seats()}
    return tables


def _as_table(areas: SmallAreas, tables: dict[str, pd.DataFrame]) -> str:
    parts = [summarise(areas._record, _WORDING)]
    parts += [
        titled_table(key, tables[key].drop(columns=["df", "population"], errors="ignore"))
        for key in ("contrasts", "aggregates")
        if key in tables
    ]
    if "seats" in tables:
        lines = aligned(seat_rows(tables["seats"], areas._record.level), words=[0])
        parts.append("\n  ".join(["Seats", *lines]))
    return "\n\n".join(parts) + "\n"


def _as_csv(areas: SmallAreas, tables: dict[str, pd.DataFrame]) -> str:
    """CSV has no place for notes, so they follow the warnings to standard error."""
    for note in areas._record.notes:
        click.echo(f"Note: {note.worded(_WORDING)}", err=True)
    if len(tables) == 1:
        return as_csv(tables["estimates"])
    return as_csv(pd.concat(tables, names=["table"]).reset_index("table"))


def _as_json(areas: SmallAreas, tables: dict[str, pd.DataFrame]) -> str:
    content: Values = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__}
    content |= {key: rows.to_dict("records") for key, rows in tables.items()}
    content["settings"] = areas.settings
    for kind in ("notes", "warnings"):
        content[kind] = [one.worded(_WORDING) for one in getattr(areas._record, kind)]
    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"
