"""A run's results as a table, CSV or JSON."""

import json
import math
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field

import click
import pandas as pd

from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import listing
from pysurvdml._base.stored import plain
from pysurvdml._result import Result
from pysurvdml._results.summary import decimals
from pysurvdml._version import __version__
from pysurvdml.cli._config import Values

FORMAT = "pysurvdml.estimates"
FORMAT_VERSION = 1
_ON_THE_ESTIMATES_SCALE = re.compile("estimate$|std_error|conf_")


@dataclass(frozen=True)
class Findings:
    """One fit, and its tables under "estimates", "contrasts" and "totals"."""

    fit: Result
    tables: dict[str, pd.DataFrame]
    tailored: bool  # Whether the user chose rows or columns, which the summary would not show.


@dataclass
class Results:
    """A run's fits by name, and the message of each that failed."""

    fits: dict[str, Findings] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def several(self) -> bool:
        return len(self.fits) + len(self.failures) > 1


def collect(
    fit: Result, estimators: list[str] | None, contrasts: list[Values], output: Values
) -> Findings:
    """The rows that were asked for, in the order asked."""
    rows = fit.tidy(details=output.get("details", False))
    if estimators:
        if absent := [name for name in estimators if name not in set(rows["estimator"])]:
            raise OptionError(
                f"This fit has no {listing(absent)}. dr1, tmle1 and ht need --population-size; "
                "hajek, ht and combined need the outcome in the reference sample."
            )
        rows = pd.concat(
            block.set_index("estimator", drop=False).loc[estimators]
            for _, block in rows.groupby(["outcome", "domain"], sort=False)
        )
    tables = {"estimates": rows.reset_index(drop=True)}
    if contrasts:
        tables["contrasts"] = pd.concat([fit.contrast(**each) for each in contrasts])
    if output.get("totals"):
        tables["totals"] = fit.totals()
    return Findings(fit, tables, bool(estimators or output.get("details")))


def _stacked(results: Results) -> dict[str, pd.DataFrame]:
    """Each table over all the fits, with a `fit` column first where there are several."""
    first = next(iter(results.fits.values()))
    if not results.several:
        return first.tables
    return {
        key: pd.concat(
            {name: each.tables[key] for name, each in results.fits.items()}, names=["fit"]
        )
        .reset_index("fit")
        .reset_index(drop=True)
        for key in first.tables
    }


def _as_json(results: Results) -> str:
    content: Values = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__}
    content |= {key: rows.to_dict("records") for key, rows in _stacked(results).items()}
    content["fits"] = [
        {"name": name} | {key: getattr(each.fit, key) for key in ("settings", "notes", "warnings")}
        for name, each in results.fits.items()
    ]
    content["failures"] = results.failures
    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"


def _as_csv(results: Results) -> str:
    """CSV has no place for notes, so they follow the warnings to standard error."""
    if notes := _remarks(results, "notes"):
        click.echo(notes, err=True)
    tables = _stacked(results)
    rows = tables["estimates"]
    if len(tables) > 1:
        rows = pd.concat(tables, names=["table"]).reset_index("table")
    return rows.map(inert).to_csv(index=False, lineterminator="\n")


def inert(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    A spreadsheet set to split at semicolons or tabs would start a new cell after one of them.
    """
    if not isinstance(value, str):
        return value
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])", r"\1'", value)


def _as_table(results: Results) -> str:
    tables = dict(_stacked(results))
    first = next(iter(results.fits.values()))
    if not results.several and not first.tailored:
        del tables["estimates"]
        parts = [str(first.fit).replace("tidy() has", "--details shows")]
        return "\n\n".join(parts + [_block(*each) for each in tables.items()]) + "\n"
    settings = first.fit.settings
    heading = (
        f"{100 * settings['level']:g}% intervals; seed {settings['seed']}; pysurvdml {__version__}."
    )
    parts = [*(_block(*each) for each in tables.items()), heading]
    if results.failures:
        parts.append(f"Left out, because they failed: {listing(results.failures)}.")
    parts += filter(None, (_remarks(results, kind) for kind in ("warnings", "notes")))
    return "\n\n".join(parts) + "\n"


def _block(title: str, rows: pd.DataFrame) -> str:
    """An aligned table. An outcome or a domain that all rows share goes into its title."""
    same = [key for key in ("outcome", "domain") if rows[key].nunique() == 1]
    about = "".join(f"; {key}: {rows[key].iloc[0]}" for key in same)
    places = [
        max(map(decimals, block["std_error"].fillna(0), block["estimate"].fillna(0)))
        for block in (rows[rows["outcome"] == outcome] for outcome in rows["outcome"])
    ]
    columns = []
    for key, values in rows.drop(columns=same).items():
        if pd.api.types.is_numeric_dtype(values):
            cells = [key, *(_number(key, *each) for each in zip(values, places, strict=True))]
            columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
        else:
            cells = [key, *map(str, values)]
            columns.append([cell.ljust(max(map(len, cells))) for cell in cells])
    lines = ("  " + "  ".join(line).rstrip() for line in zip(*columns, strict=True))
    return "\n".join([title.capitalize() + about, *lines])


def _number(column: str, value: float, places: int) -> str:
    if math.isnan(value):
        return ""
    if _ON_THE_ESTIMATES_SCALE.match(column):
        return f"{value:.{places}f}"
    return f"{value:.0f}" if column == "df" else f"{value:.2g}"


def _remarks(results: Results, kind: str) -> str:
    """Each note or warning once, with the fits that it concerns unless it concerns all."""
    concerned: dict[str, list[str]] = {}
    for name, each in results.fits.items():
        for text in getattr(each.fit, kind):
            concerned.setdefault(text, []).append(name)
    lines = [
        textwrap.fill(
            text if len(names) == len(results.fits) else f"{', '.join(names)}: {text}",
            88,
            initial_indent="  - ",
            subsequent_indent="    ",
        )
        for text, names in concerned.items()
    ]
    return "\n".join([kind.capitalize(), *lines]) if lines else ""


RENDERERS: dict[str, Callable[[Results], str]] = {
    "table": _as_table,
    "csv": _as_csv,
    "json": _as_json,
}
