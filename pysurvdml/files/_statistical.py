"""Stata, SPSS and SAS files, through ReadStat, which applies their declared missing values."""

import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pysurvdml._base.errors import DataError
from pysurvdml.files._cells import tidy_text
from pysurvdml.files._table import Doubt, RawTable, ReadOptions, impossible_dates, read_option

# Display formats that show leading zeros: Stata's %02.0f, SPSS's N2 and SAS's Z2.
_ZERO_PADDED = re.compile(r"(?:%0|N|Z)([0-9]+)(?:\.0?)?[fg]?")
_PLAIN_SAS_FORMAT = re.compile(r"BESTD?|COMMAX?|DOLLARX?|EUROX?|PERCENTN?|NUMX|[DEFZ]|")
_MAYBE_DATE = re.compile(r"DATE|TIME|YY|8601|HHMM|TOD|^%-?[td]")
_BAD_DATE = (OverflowError, ValueError)


def read_statistical(reader: str, content: bytes, options: ReadOptions) -> RawTable:
    """Read with one of pyreadstat's functions, such as "read_dta"."""
    read = partial(_read, reader, content, options.encoding)
    # ReadStat lists SPSS's missing values only when it is told to keep them.
    keep_missing = {"user_missing": True} if reader == "read_sav" else {}
    described = read(metadataonly=True, **keep_missing)[1]
    names = described.column_names
    chosen, doubts = options.chosen(names), []
    try:
        frame, meta = read(usecols=chosen)
    except DataError:
        raise
    except _BAD_DATE:
        frame, meta = read(usecols=chosen, disable_datetime_conversion=True)
        for name in (n for n in frame if _MAYBE_DATE.search(meta.original_variable_types[n] or "")):
            try:
                frame[name] = read(usecols=[name])[0][name]
            except _BAD_DATE:
                doubts.append(impossible_dates(name))
    table = RawTable(frame, names, dict(meta.variable_value_labels), doubts)
    table.variable_labels = {
        name: tidy_text(text) for name, text in meta.column_names_to_labels.items() if text
    }
    for name, ranges in described.missing_ranges.items():
        table.declared_missing[name] = [
            code
            for code in table.labels.get(name, ())
            if any(each["lo"] <= code <= each["hi"] for each in ranges)
        ]
    formats = {name: style or "" for name, style in meta.original_variable_types.items()}
    if reader in ("read_sas7bdat", "read_xport"):
        _add_sas_labels(table, formats, options)
    for name in frame:
        padded = _ZERO_PADDED.fullmatch(formats.get(name, ""))
        if padded and name not in table.labels and (frame[name].dropna() % 1 == 0).all():
            frame[name] = frame[name].map(f"{{:0{padded[1]}.0f}}".format, na_action="ignore")
        elif meta.readstat_variable_types[name] == "string":
            frame[name] = frame[name].map(lambda text: tidy_text(text) or None, na_action="ignore")
        elif frame[name].dtype == object:
            frame[name] = frame[name].infer_objects()  # Integers with missing values are objects.
    return table


def _read(
    reader: str, content: bytes, encoding: str | None, **how: Any
) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    how |= {"encoding": encoding} if encoding else {}
    try:
        return getattr(pyreadstat, reader)(io.BytesIO(content), **how)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeDecodeError) or "encoding" in str(error):
            raise DataError(
                f"Its text cannot be decoded ({error}). Set {read_option('encoding')}."
            ) from error
        raise


def _add_sas_labels(table: RawTable, formats: dict[str, str], options: ReadOptions) -> None:
    """SAS keeps value labels in a catalogue of formats, apart from the data."""
    catalogue = {} if options.catalog is None else _read_catalogue(Path(options.catalog))
    for name, style in formats.items():
        if labels := catalogue.get(_format_name(style)):
            table.labels[name] = labels
        elif (
            options.labels
            and impossible_dates(name) not in table.doubts
            and pd.api.types.is_numeric_dtype(table.frame[name])
            and not _PLAIN_SAS_FORMAT.fullmatch(_format_name(style))
        ):
            table.doubts.append(
                Doubt(
                    f"Column {name!r} has the SAS format {style}, whose labels are not in the "
                    "file, so it was read as numbers.",
                    f"Set {read_option('catalog')} to the .sas7bcat file, or "
                    f"{read_option('labels', False)}.",
                    name,
                )
            )


def _format_name(style: str) -> str:
    return style.rstrip("0123456789.").upper()


def _read_catalogue(path: Path) -> dict[str, Any]:
    import pyreadstat

    try:
        _, meta = pyreadstat.read_sas7bcat(path.expanduser())
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise DataError(f"Its catalog {path} cannot be read: {error}") from error
    return {_format_name(name): labels for name, labels in meta.value_labels.items()}
