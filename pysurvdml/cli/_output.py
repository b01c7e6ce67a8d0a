"""A run's results as a table, CSV or JSON."""

import json
import math
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field

import click
import pandas as pd

from pysurvdml._base.errors import OptionError, warn
from pysurvdml._base.messages import as_message
from pysurvdml._base.notes import listing
from pysurvdml._base.stored import plain
from pysurvdml._base.text_table import aligned
from pysurvdml._postestimation.summary import decimals, summarise
from pysurvdml._result import Result
from pysurvdml._version import __version__
from pysurvdml.cli._plan import Values
from pysurvdml.cli._text import as_csv
from pysurvdml.cli._wording import COMMAND_LINE, worded

FORMAT = "pysurvdml.estimates"
FORMAT_VERSION = 1
_LABELS = ("outcome", "domain", "term")
_SIZES = ("std_error", "estimate")
_ON_THE_ESTIMATES_SCALE = re.compile("estimate$|std_error|conf_")


@dataclass(frozen=True)
class Findings:
    """One fit, and its tables under "estimates", "contrasts", "pooled", "totals" and "widened"."""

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
            for _, block in rows.groupby([key for key in _LABELS if key in rows], sort=False)
        )
    tables = {"estimates": rows.reset_index(drop=True)}
    if contrasts:
        tables["contrasts"] = pd.concat([fit.contrast(**each) for each in contrasts])
    if len(fit._record.facts.samples or ()) > 1:
        tables["pooled"] = fit.pooled()
    for name, table_of in (("totals", fit.totals), ("widened", fit.widened)):
        if output.get(name):
            try:
                tables[name] = table_of()
            except OptionError as error:  # Such as too few benchmarks. The fit is still wanted.
                warn(f"--{name} is left out. {as_message(error).template}")
    return Findings(fit, tables, bool(estimators or output.get("details")))


def _stacked(results: Results) -> dict[str, pd.DataFrame]:
    """Each table over all the fits, with a `fit` column first where there are several."""
    first = next(iter(results.fits.values()))
    if not results.several:
        return first.tables

    def stacked(key: str) -> pd.DataFrame:
        own = {name: each.tables[key] for name, each in results.fits.items() if key in each.tables}
        return pd.concat(own, names=["fit"]).reset_index("fit").reset_index(drop=True)

    return {key: stacked(key) for key in first.tables}


def _as_json(results: Results) -> str:
    content: Values = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__}
    content |= {key: rows.to_dict("records") for key, rows in _stacked(results).items()}
    content["fits"] = [_about(name, each.fit) for name, each in results.fits.items()]
    content["failures"] = results.failures
    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"


def _about(name: str, fit: Result) -> Values:
    about = {
        "name": name,
        "settings": fit.settings,
        "notes": list(map(worded, fit._record.notes)),
        "warnings": list(map(worded, fit._record.warnings)),
    }
    if fit._record.benchmarks:
        return about | {"benchmarks": fit.benchmarks().to_dict("records")}
    return about


def _as_csv(results: Results) -> str:
    """CSV has no place for notes, so they follow the warnings to standard error."""
    if notes := _remarks(results, "notes"):
        click.echo(notes, err=True)
    tables = _stacked(results)
    rows = tables["estimates"]
    if len(tables) > 1:
        rows = pd.concat(tables, names=["table"]).reset_index("table")
    return as_csv(rows)


def _as_table(results: Results) -> str:
    tables = dict(_stacked(results))
    first = next(iter(results.fits.values()))
    if not results.several and not first.tailored:
        del tables["estimates"]
        parts = [summarise(first.fit._record, COMMAND_LINE)]
        return "\n\n".join(parts + [titled_table(*each) for each in tables.items()]) + "\n"
    settings = first.fit.settings
    heading = (
        f"{100 * settings['level']:g}% intervals; seed {settings['seed']}; pysurvdml {__version__}."
    )
    parts = [*(titled_table(*each) for each in tables.items()), heading]
    if results.failures:
        parts.append(f"Left out, because they failed: {listing(results.failures)}.")
    parts += filter(None, (_remarks(results, kind) for kind in ("warnings", "notes")))
    return "\n\n".join(parts) + "\n"


def titled_table(title: str, rows: pd.DataFrame) -> str:
    """An aligned table. An outcome or a domain that all rows share goes into its title."""
    same = [key for key in ("outcome", "domain") if rows[key].nunique() == 1]
    about = "".join(f"; {key}: {rows[key].iloc[0]}" for key in same)
    scales = rows.reindex(columns=["outcome", "term"]).fillna("").apply(tuple, axis=1).tolist()
    places: dict[object, int] = {}
    for scale, *sizes in zip(scales, *(rows[key].fillna(0) for key in _SIZES), strict=True):
        places[scale] = max(places.get(scale, 0), decimals(*sizes))
    shown = rows.drop(columns=same)
    order = sorted(shown, key=lambda key: key not in ("fit", *_LABELS))
    words = [at for at, key in enumerate(order) if not pd.api.types.is_numeric_dtype(shown[key])]
    cells = [
        [
            str(value) if at in words else _number(key, value, places[scale])
            for at, (key, value) in enumerate(zip(order, row, strict=True))
        ]
        for scale, row in zip(scales, shown[order].itertuples(index=False), strict=True)
    ]
    lines = ("  " + line for line in aligned([order, *cells], words))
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
        for text in map(worded, getattr(each.fit._record, kind)):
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
