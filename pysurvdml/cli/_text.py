"""Results as text for other programs, which reads back the same on every platform."""

import re
from pathlib import Path

import click
import pandas as pd

from pysurvdml._base.atomic import write_text


def as_csv(rows: pd.DataFrame) -> str:
    """CSV whose lines end in a line feed, and whose text a spreadsheet cannot run."""
    safe = rows.astype(object).map(_inert).rename(columns=_inert)
    # Before Python 3.13, the csv module quotes a carriage return only if the line ending has one.
    # So lines are written with both characters, which are then shortened outside the quotes.
    pieces = safe.to_csv(index=False, lineterminator="\r\n").split('"')
    pieces[::2] = [outside.replace("\r\n", "\n") for outside in pieces[::2]]
    return '"'.join(pieces)


def emit(text: str, form: str, output: Path | None) -> None:
    """Write to the file, or else to standard output."""
    if output:
        write_text(output, text)
    elif form == "table":
        click.echo(text, nl=False)
    else:  # As bytes, or Windows would change the encoding and the line endings.
        click.echo(text.encode("utf-8"), nl=False)


def _inert(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    A spreadsheet set to split at semicolons or tabs would start a new cell after one of them.
    """
    if not isinstance(value, str):
        return value
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])", r"\1'", value)
