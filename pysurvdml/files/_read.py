"""From a path to a data frame."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from pysurvdml._base.errors import DataError, OptionError, SurvDMLError, warn
from pysurvdml._base.messages import Message, as_message
from pysurvdml._base.notes import listing, nearest
from pysurvdml._columns.columns import LEVEL_CODES
from pysurvdml.files._codes import mask_codes
from pysurvdml.files._formats import format_of, unpack
from pysurvdml.files._labels import apply_labels, contrary_codes
from pysurvdml.files._table import Code, Doubt, RawTable, ReadOptions, read_option, repeated_names

_DOUBTS_SHOWN = 5


class _ByColumn(dict[str, Any]):
    """A dict for `DataFrame.attrs`, which pandas copies deeply each time that a column is taken.

    With thousands of labelled columns that would take minutes, so this is copied shallowly.
    """

    def __deepcopy__(self, memo: object) -> "_ByColumn":
        return _ByColumn(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # A pickled frame then opens without this package.


def read(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    missing_codes: Mapping[str, Sequence[Code]] | None = None,
    labels: bool = True,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    skip_rows: Sequence[int] | None = None,
    text: Sequence[str] | None = None,
    na_values: Sequence[str] | None = None,
    zero_values: Sequence[str] | None = None,
    sheet: str | None = None,
    catalog: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, SPSS, SAS, RDS, Excel or Parquet file, compressed or not.

    The format, encoding, separator, decimal mark and header row are found from the content. Codes
    with leading zeros stay text, value labels become categories, and values that the file declares
    missing become missing. A published table loses its title and footnotes, with a warning. Where
    the file is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : path
        A local file.
    columns : list of str, optional
        Read only these columns. Faults in the others do not matter.
    missing_codes : dict, optional
        For each column, the codes or labels that mean "no answer", such as ``{"age": [-1, 99]}``.
    labels : bool
        False keeps the numeric codes of a labelled Stata, SPSS, SAS or haven column.
    encoding : str, optional
        The text's encoding, such as ``"cp1250"``.
    sep : str, optional
        The character between the fields.
    decimal : str, optional
        The decimal mark, ``"."`` or ``","``. The other one is then taken to group thousands.
    header_row : int, optional
        The line or worksheet row that holds the column names, counting from 1.
    skip_rows : list of int, optional
        Lines to leave out, counting from 1. Giving it, even empty, turns off the checks for a row
        of units or totals. An empty list keeps every row below the names as it is written: further
        header rows and footnotes stay, and no blank label is filled in.
    text : list of str, optional
        Columns to keep as text although they look like numbers.
    na_values : list of str, optional
        The texts that mean missing besides an empty cell, in place of ``NA`` and its kin.
    zero_values : list of str, optional
        The symbols that mean zero in columns of numbers, such as a census table's ``["-"]``.
    sheet : str, optional
        The worksheet's name, where several are filled.
    catalog : path, optional
        The .sas7bcat file with a SAS file's value labels.

    Returns
    -------
    pandas.DataFrame
        The file's columns. Its ``attrs`` has each of these entries that is not empty:

        ``"variable_labels"``
            ``{column: text}``: the file's variable labels, or the wording of the questions in a
            survey platform's export.
        ``"level_codes"``
            ``{column: {level: code}}``, for each column whose numeric codes became categories. It
            is what ``as.numeric(column)`` gives in a formula. A level that is no answer, such as
            "Refused", has no entry, so that its code cannot enter a mean.
        ``"ambiguous_decimals"``
            A list of the columns that were read as decimals although their mark could group
            thousands, as in ``61.250``. They are refused as counts until `decimal` is given.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "survey.csv")
    ...     _ = path.write_text("region;weight;age\\n02;1,5;34\\n14;2,25;99\\n")
    ...     read(path, missing_codes={"age": [99]})
      region  weight   age
    0     02    1.50  34.0
    1     14    2.25   NaN

    A census table with thousands points, and a dash for nil:

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "census.csv")
    ...     _ = path.write_text("region;people\\nNorth;38.250\\nIsles;-\\n")
    ...     read(path, decimal=",", zero_values=["-"])
      region  people
    0  North   38250
    1  Isles       0
    """
    if columns is not None and not pd.api.types.is_list_like(columns):
        raise OptionError(f"{read_option('columns')} must be a list, such as [{columns!r}].")
    wanted = None if columns is None else list(columns)

    def choose(names: list[str]) -> list[str]:
        for doubt in repeated_names(names):  # At once, and not after a large file has been read.
            if wanted is None or doubt.column in wanted:
                raise DataError(doubt.text)
        return names if wanted is None else wanted

    options = ReadOptions(
        missing_codes=missing_codes or {}, labels=labels, encoding=encoding, sep=sep,
        decimal=decimal, header_row=header_row, skip_rows=skip_rows, text=text,
        na_values=na_values, zero_values=zero_values, sheet=sheet, catalog=catalog,
        choose=choose,
    )  # fmt: skip
    table = load(path, options)
    require_columns(path, table.names, options.missing_codes, "missing_codes")
    require_columns(path, table.names, wanted or (), "columns")
    if labels:
        table.doubts += _inverted_answers(table)
    frame = finish(path, table, options, table.frame.columns if wanted is None else wanted)
    return frame if wanted is None else frame[wanted]


def load(path: str | os.PathLike[str], options: ReadOptions) -> RawTable:
    """The file's chosen columns, before missing codes and labels are applied."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"The path must name a file; it is a {type(path).__name__}.")
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    described = "compressed"
    try:
        content = unpack(content)
        kind = format_of(content)
        described = kind.name
        for option in fields(options):
            given = option.default is None and getattr(options, option.name) is not None
            if given and option.name not in kind.options:
                raise OptionError(
                    f"{read_option(option.name)} does not apply to {kind.name} files."
                )
        table = kind.read(content, options)
    except SurvDMLError as error:
        raise type(error)(_about(f"Cannot read {path}.", as_message(error))) from error.__cause__
    except MemoryError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise DataError(
            f"Cannot read {path}. This {described} file is damaged, cut short or locked: {error}"
        ) from error
    if table.frame.empty:
        raise DataError(f"Cannot read {path}. It has no rows of data.")
    require_columns(path, table.names, options.text or (), "text")
    return table


def finish(
    path: str | os.PathLike[str],
    table: RawTable,
    options: ReadOptions,
    wanted: Collection[str],
    valid_codes: Mapping[str, Sequence[Code]] | None = None,
) -> pd.DataFrame:
    """Apply missing codes and labels to the wanted columns, and raise the doubts about them."""
    doubts = [doubt for doubt in table.doubts if doubt.column is None or doubt.column in wanted]
    columns = dict(table.frame.items())
    level_codes = {}
    for name in dict.fromkeys(wanted):
        labels = table.labels.get(name, {})
        missing, settled = options.missing_codes.get(name), (valid_codes or {}).get(name)
        if missing is not None:
            columns[name] = mask_codes(columns[name], list(missing), labels)
            # An empty list says that every code is an answer.
            settled = list(settled or ()) if len(missing) else list(labels)
        if options.labels and labels:
            removed = [*table.declared_missing.get(name, ()), *(() if missing is None else missing)]
            columns[name], codes, doubt = apply_labels(columns[name], labels, settled, removed)
            if codes:
                level_codes[name] = codes
            if doubt:
                doubts.append(doubt)
    _raise_doubts(path, [doubt for doubt in doubts if not doubt.ambiguous_decimals])
    frame = pd.DataFrame(columns, copy=False)
    wording = {name: text for name, text in table.variable_labels.items() if name in columns}
    attrs = {
        "variable_labels": _ByColumn(wording),
        LEVEL_CODES: _ByColumn(level_codes),
        "ambiguous_decimals": [doubt.column for doubt in doubts if doubt.ambiguous_decimals],
    }
    frame.attrs = {key: value for key, value in attrs.items() if value}
    return frame


def require_columns(
    path: str | os.PathLike[str], known: Collection[str], names: Collection[str], option: str
) -> None:
    """Refuse an option that names a column which the file lacks."""
    for name in names:
        if name not in known:
            raise DataError(
                f"{option} names {name!r}, which is not in {path}. "
                f"{nearest(str(name), map(str, known))}"
            )


def _inverted_answers(table: RawTable) -> Iterator[Doubt]:
    """The frame forgets the codes, and `estimate` takes "Yes" for the other sample's 1."""
    for name, labels in table.labels.items():
        if 0 in (contrary := contrary_codes(labels)):
            yield Doubt(
                f"In column {name!r}, 0 is labelled {contrary[0]!r}.",
                "If the other sample holds the same codes without labels, set "
                f"{read_option('labels', False)}, or its 0 would be matched with no.",
                name,
            )


def _raise_doubts(path: str | os.PathLike[str], doubts: list[Doubt]) -> None:
    for doubt in doubts:
        if doubt.fatal:
            raise DataError(_about(f"Cannot read {path}.", doubt.text))
    # What was done to the whole file is always told. Doubts about columns may run to hundreds.
    of_columns = [doubt for doubt in doubts if doubt.column is not None]
    shown = [doubt for doubt in doubts if doubt.column is None] + of_columns[:_DOUBTS_SHOWN]
    if more := [doubt.column for doubt in of_columns[_DOUBTS_SHOWN:]]:
        finding = f"There are {len(more)} more such doubts ({listing(more)})."
        shown.append(Doubt(finding, f"To see them, set {read_option('columns')}."))
    for doubt in shown:
        warn(_about(f"{path}:", doubt.text), stacklevel=4)


def _about(opening: str, message: Message) -> Message:
    """The message, after some words that name the file."""
    return Message(f"{opening} {message.finding}", message.advice, message.topic)
