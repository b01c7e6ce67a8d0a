"""A run's files: checked before the fits, and written after them."""

import os
import re
from pathlib import Path

import click

from pysurvdml._base.atomic import replacing, write_text
from pysurvdml._base.errors import OptionError, StorageError, SurvDMLError
from pysurvdml._base.messages import as_message
from pysurvdml._result import Result
from pysurvdml.cli._book import book_of
from pysurvdml.cli._output import RENDERERS, Results
from pysurvdml.cli._plan import Plan, Values
from pysurvdml.cli._settings import format_of
from pysurvdml.cli._text import as_csv, emit
from pysurvdml.cli._wording import show

# The files that each fit gets, with the endings that they may have. The result is saved first.
_ENDINGS = {
    "save": (".json", ".rds"),
    "report": (),
    "workbook": (".xlsx",),
    "augment": (".csv", ".parquet"),
}


def slug(name: str) -> str:
    """A fit's name as part of a file's."""
    return re.sub(r"\W+", "-", name).strip("-").lower()[:80] or "fit"


def check_output(plan: Plan, output: Values) -> set[Path]:
    """Refuse a file that could not be written, or that the run needs. Returns all that it uses."""
    names = list(plan.fits)
    if len(set(map(slug, names))) < len(names):
        raise OptionError(f"The fits' names must differ by more than case or punctuation: {names}.")
    if plan.book is not None and not output.keys() & {"workbook", "report"}:
        show("Note", "The book's settings serve --workbook and --report, and this run has neither.")
    taken = {path.expanduser().resolve() for path in plan.inputs}
    for key in (key for key in ("output", *_ENDINGS) if key in output):
        if (endings := _ENDINGS.get(key)) and output[key].suffix.lower() not in endings:
            raise OptionError(
                f"--{key} must end in {' or '.join(endings)}, not {output[key].name!r}."
            )
        _require_file(f"--{key}", output[key])
        for path in [output[key]] if key == "output" else _paths(output[key], names).values():
            claim(f"--{key}", path, taken)
    return taken


def claim(flag: str, path: Path, taken: set[Path]) -> None:
    """Add a file to those that the run uses, unless it is one of them or cannot be written."""
    _require_file(flag, path)
    target = path.expanduser().resolve()
    if target in taken:
        raise OptionError(f"{flag} would overwrite {path}, which this run also uses.")
    if not (os.path.isdir(target.parent) and os.access(target.parent, os.W_OK)):
        raise StorageError(f"Cannot write {path}: its folder is absent or read-only.")
    taken.add(target)


def _require_file(flag: str, path: Path) -> None:
    if os.path.exists(given := path.expanduser()) and not given.is_file():
        raise OptionError(f"{flag} must name a file, but {given} is a folder or a device.")


def write(results: Results, output: Values, plan: Plan) -> None:
    """One file's failure costs no other. Standard output is last, since a pipe may be closed."""
    failures = []
    for key in (key for key in _ENDINGS if key in output):
        paths = _paths(output[key], list(plan.fits))
        for name, each in results.fits.items():
            try:
                _write_one(each.fit, key, paths[name], output.get("trim"), plan)
                click.echo(f"Wrote {paths[name]}", err=True)
            except SurvDMLError as error:
                failures.append(error)
    form = output.get("format") or format_of(output.get("output"))
    emit(RENDERERS[form](results), form, output.get("output"))
    if failures:
        for other in failures[1:]:
            failures[0].add_note(as_message(other))
        raise failures[0]


def _paths(path: Path, fits: list[str]) -> dict[str, Path]:
    """One path for each fit: report.html alone, or report-glm.html and so on."""
    if len(fits) == 1:
        return {fits[0]: path}
    return {name: path.with_stem(f"{path.stem}-{slug(name)}") for name in fits}


def _write_one(fit: Result, key: str, path: Path, trim: float | None, plan: Plan) -> None:
    ending = path.suffix.lower()
    if key == "report":
        fit.report(path, book=book_of(plan, fit))
    elif key == "workbook":
        fit.to_excel(path, book=book_of(plan, fit))
    elif ending == ".rds":
        fit.to_rds(path)
    elif ending == ".json":
        fit.to_json(path)
    elif ending == ".csv":
        write_text(path, as_csv(fit.augment(trim)))
    else:
        rows = fit.augment(trim)
        # A column of numbers and words has no Parquet type but text.
        mixed = dict.fromkeys(rows.columns[rows.dtypes == "object"], "string")
        with replacing(path) as scratch:
            rows.astype(mixed).to_parquet(scratch, index=False)
