"""From a plan's files to the two samples: reading, missing codes and recodes."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from pysurvdml._base.errors import DataError, OptionError, SurvDMLError
from pysurvdml._base.labels import as_text
from pysurvdml._base.notes import Remarks, listing, nearest
from pysurvdml._formulas.expressions import evaluate_on, parse_expression
from pysurvdml._formulas.formula import parse_terms, split_formula
from pysurvdml._survey.design import Design
from pysurvdml.cli._config import Cleaning, Plan, Source
from pysurvdml.files import read
from pysurvdml.files._codes import likely_missing_codes, mask_codes
from pysurvdml.files._read import finish, load, require_columns
from pysurvdml.files._table import RawTable, ReadOptions

Recodes = Mapping[str, str | float]


def prepare(plan: Plan) -> tuple[list[pd.DataFrame], Design]:
    """The nonprobability sample, one frame for each imputed copy, and the design."""
    design = None
    sources = (plan.data, plan.reference)
    files = [(source, path, _load(source, path)) for source in sources for path in source.paths]
    tables = [table for *_, table in files]
    if "design_rds" in plan.design:
        design = Design.from_rds(
            plan.design["design_rds"], lonely_psu=plan.design.get("lonely_psu")
        )
        tables.append(RawTable(design.data))
    recoded = {name for source in sources for name in _merged(plan, source).recodes}
    shared = set.intersection(*({*map(str, table.frame), *recoded} for table in tables))
    used = _answers(plan) | _covariates(plan, shared)

    frames: dict[str, list[pd.DataFrame]] = {"data": [], "reference": []}
    for source, path, table in files:
        frames[source.key].append(_clean(plan, source, path, table, used))
    if design is not None:
        _refuse_undeclared_codes(
            tables[-1], _answers(plan), plan.cleaning, plan.design["design_rds"]
        )
    _require_somewhere(plan.cleaning, [*frames["data"], *frames["reference"], tables[-1].frame])
    return frames["data"], design or _design(plan.design, frames["reference"])


@contextmanager
def _with_reading_advice(source: Source) -> Iterator[None]:
    """Say how an option of `read` that a message names is given on the command line."""
    try:
        yield
    except SurvDMLError as error:
        if re.search(r"\w=", str(error)):
            error.add_note(
                f"Give such an option as --{source.key}-option KEY=VALUE, or under [{source.key}] "
                "in the --config file."
            )
        raise


def _load(source: Source, path: Path) -> RawTable:
    with _with_reading_advice(source):
        return load(path, ReadOptions(source.cleaning.missing_codes, **source.reading))


def _merged(plan: Plan, source: Source) -> Cleaning:
    """A file's own recodes come first, and its own codes replace those given for both files."""
    both, own = plan.cleaning, source.cleaning
    return Cleaning(
        both.missing_codes | own.missing_codes,
        both.valid_codes | own.valid_codes,
        own.recodes
        | {name: text for name, text in both.recodes.items() if name not in own.recodes},
    )


def _inputs(recode: str | float) -> list[str]:
    return parse_expression(recode).columns if isinstance(recode, str) else []


def _answers(plan: Plan) -> set[str]:
    """The columns that define the outcomes and the domain."""
    outcomes, _ = split_formula(plan.settings["formula"])
    names = {name for outcome in outcomes for name in outcome.columns}
    return names | set(_inputs(plan.settings.get("subset", 0)))


def _covariates(plan: Plan, shared: set[str]) -> set[str]:
    sides = [split_formula(plan.settings["formula"])[1]]
    sides += [fit["selection"] for fit in plan.fits.values() if "selection" in fit]
    terms = [parse_terms(side, shared, Remarks()) for side in sides]
    names = {name for each in terms for used in each.variables.values() for name in used.columns}
    return names | set(plan.settings.get("by", ()))


def _design_columns(plan: Plan, source: Source, frame: pd.DataFrame) -> set[str]:
    if source.key == "data":
        return {plan.settings["data_cluster"]} if "data_cluster" in plan.settings else set()
    design = plan.design
    names = {design[key] for key in ("weights", "strata", "cluster_prob") if key in design}
    names.update(design.get("cluster", ()), design.get("fpc", ()))
    for pattern in design.get("replicates", ()):
        with suppress(re.error):  # Design explains it.
            names.update(filter(re.compile(pattern).search, map(str, frame)))
    return names


def _clean(plan: Plan, source: Source, path: Path, table: RawTable, used: set[str]) -> pd.DataFrame:
    cleaning = _merged(plan, source)
    inputs = {name for recode in cleaning.recodes.values() for name in _inputs(recode)}
    ids = _design_columns(plan, source, table.frame)
    wanted = used | inputs | ids | cleaning.missing_codes.keys()
    table = _match_case(table, wanted - (cleaning.recodes.keys() - inputs), path)
    for key in ("missing_codes", "valid_codes"):
        require_columns(path, table.frame, getattr(source.cleaning, key), key)
    _refuse_undeclared_codes(table, _answers(plan) | inputs, cleaning, path)

    # Naming a column's valid codes settles it as much as naming its missing ones.
    codes: dict[str, Any] = dict.fromkeys(cleaning.valid_codes, ()) | cleaning.missing_codes
    with _with_reading_advice(source):
        present = [name for name in table.frame if name in wanted]
        frame = finish(path, table, ReadOptions(codes, **source.reading), present)
    return _recode(frame, cleaning.recodes, source.cleaning.recodes, path)


def _match_case(table: RawTable, wanted: set[str], path: Path) -> RawTable:
    """SAS and SPSS ignore the case of names, and some exports change it."""
    names = {}
    for name in sorted(wanted.difference(table.frame)):
        alike = [other for other in table.frame if str(other).casefold() == name.casefold()]
        if len(alike) == 1 and alike[0] not in wanted:
            names[alike[0]] = name
    if names:
        _note(f"In {path}, {listing(names)} stood for {listing(names.values())}.")
    return RawTable(
        table.frame.rename(columns=names),
        {names.get(name, name): labels for name, labels in table.labels.items()},
        [replace(doubt, column=names.get(doubt.column, doubt.column)) for doubt in table.doubts],
    )


def _refuse_undeclared_codes(
    table: RawTable, names: set[str], cleaning: Cleaning, path: Path
) -> None:
    """Stop a condition such as `partners > 0` from counting 999, a refusal, as yes."""
    for name in sorted(names.intersection(table.frame)):
        declared = cleaning.missing_codes.get(name)
        if declared == []:
            continue
        labels = table.labels.get(name, {})
        settled = [*(declared or ()), *cleaning.valid_codes.get(name, ())]
        values = mask_codes(table.frame[name], settled, labels)
        if suspects := sorted(likely_missing_codes(values, labels), key=str):
            shown = [as_text(c) + (f" ({labels[c]})" if c in labels else "") for c in suspects]
            codes = ",".join(map(as_text, [*(declared or ()), *suspects]))
            raise DataError(
                f"{name!r} in {path} holds {', '.join(shown)}, which may stand for no answer but "
                "would be counted as real. Check the codebook, then give --missing-codes "
                f"'{name}={codes}' or list them under [missing_codes]. Real answers go in "
                "--valid-codes or [valid_codes]; an empty list of missing codes says that all are."
            )


def _recode(
    frame: pd.DataFrame, recodes: Recodes, own: Collection[str], path: Path
) -> pd.DataFrame:
    for name, recode in recodes.items():
        absent = [column for column in _inputs(recode) if column not in frame]
        if not isinstance(recode, str):
            frame[name] = recode
        elif re.search(r"\bscale\s*\(", recode):
            raise OptionError(
                f"The recode {name!r} would scale the files differently. Put it in the formula."
            )
        elif absent and name not in own and name not in frame:
            # Often the outcome, which the survey need not have. The fit says if it is needed.
            _note(f"{path} has no {listing(absent)}, so {name!r} was not made there.")
        else:
            try:
                frame[name] = evaluate_on(recode, frame, f"file {path}")
            except SurvDMLError as error:
                error.add_note(
                    f"This is the recode {name!r} in {path}. A labelled column holds its labels; "
                    "the file's option labels=false keeps its codes."
                )
                raise
    return frame


def _require_somewhere(cleaning: Cleaning, frames: list[pd.DataFrame]) -> None:
    """What is given for both files must apply to at least one."""
    columns = {str(name) for frame in frames for name in frame}
    inputs = [name for recode in cleaning.recodes.values() for name in _inputs(recode)]
    named = {"A recode": inputs, "missing_codes": cleaning.missing_codes}
    for option, names in (named | {"valid_codes": cleaning.valid_codes}).items():
        for name in names:
            if name not in columns:
                raise DataError(
                    f"{option} names {name!r}, which neither file has. {nearest(name, columns)}"
                )


def _design(settings: dict[str, Any], frames: list[pd.DataFrame]) -> Design:
    arguments = {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in settings.items()
    }
    if "frame" in arguments:
        arguments["frame"] = read(arguments["frame"])
    return Design(frames, **arguments)


def _note(text: str) -> None:
    click.echo(f"Note: {text}", err=True)
