"""What every reader is given, and what it hands back."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import pandas as pd

from pysurvdml._base.errors import OptionError
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option

Code = float | str
Labels = Mapping[Code, str]

_LONGEST_QUOTE = 80


def read_option(name: str, value: object = None) -> str:
    """An option of `read`, for a message."""
    return option(name, value, of="read")


KEEP_ROWS = f"{read_option('skip_rows', [])} would keep the rows as they are written."


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read`, which documents them.

    `choose` is given all the file's column names, and returns those that are worth reading.
    """

    missing_codes: Mapping[str, Sequence[Code]] = field(default_factory=dict)
    labels: bool = True
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_rows: Sequence[int] | None = None
    text: Sequence[str] | None = None
    na_values: Sequence[str] | None = None
    zero_values: Sequence[str] | None = None
    sheet: str | None = None
    catalog: str | PathLike[str] | None = None
    choose: Callable[[list[str]], Collection[str]] = list

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"{read_option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise OptionError(
                f"{read_option('sep')} must be one character, such as ';', not {self.sep!r}."
            )
        if not isinstance(self.missing_codes, Mapping):
            example = read_option("missing_codes", {"age": [99]})
            raise OptionError(f"The missing codes must name each column, as in {example}.")
        lists: dict[str, Any] = {
            f"The missing codes of {name!r}": codes for name, codes in self.missing_codes.items()
        }
        for name in ("skip_rows", "text", "na_values", "zero_values"):
            if getattr(self, name) is not None:
                lists[read_option(name)] = getattr(self, name)
        for name, value in lists.items():
            if not pd.api.types.is_list_like(value):
                raise OptionError(f"{name} must be a list, such as [{value!r}].")

    @property
    def keeps_every_row(self) -> bool:
        """An empty `skip_rows` asks for the rows below the names just as they are written."""
        return self.skip_rows is not None and not len(self.skip_rows)

    def chosen(self, names: list[str]) -> list[str]:
        """The columns to read, in the file's order. One at least, so that there are rows."""
        wanted = set(self.choose(names))
        return [name for name in dict.fromkeys(names) if name in wanted] or names[:1]


@dataclass(frozen=True)
class Doubt:
    """Something to tell the user: about one column, or about the file where `column` is None.

    It becomes a warning, or an error if it is `fatal`. One about `ambiguous_decimals` is only
    recorded on the frame, since it matters only if the column turns out to count people.
    """

    finding: str
    advice: str = ""
    column: str | None = None
    fatal: bool = False
    ambiguous_decimals: bool = False

    @property
    def text(self) -> Message:
        topic = Topic.OTHER if self.column is None else Topic.CODING
        return Message(self.finding, self.advice, topic)


@dataclass
class RawTable:
    """A file's chosen columns as codes, with their value labels still apart."""

    frame: pd.DataFrame
    names: list[str]  # Of all the file's columns, chosen or not.
    labels: dict[str, dict[Code, str]] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    variable_labels: dict[str, str] = field(default_factory=dict)
    # The labelled codes that the file declares missing. They are already missing in `frame`.
    declared_missing: dict[str, list[Code]] = field(default_factory=dict)

    def renamed(self, names: Mapping[str, str]) -> "RawTable":
        """The same table, with new names for some of its columns."""

        def rekeyed(by_column: dict[str, Any]) -> dict[str, Any]:
            return {names.get(name, name): value for name, value in by_column.items()}

        return RawTable(
            self.frame.rename(columns=names),
            [names.get(name, name) for name in self.names],
            rekeyed(self.labels),
            [replace(d, column=d.column and names.get(d.column, d.column)) for d in self.doubts],
            rekeyed(self.variable_labels),
            rekeyed(self.declared_missing),
        )


def quoted(texts: Iterable[str], most: int = 5) -> str:
    """A few of a file's texts for a message, each cut to a readable length."""
    cut = (t if len(t) <= _LONGEST_QUOTE else f"{t[:_LONGEST_QUOTE]}..." for t in texts)
    return listing(cut, most)


def repeated_names(names: Iterable[str]) -> list[Doubt]:
    """A name that two columns have is a fault only for someone who wants that column."""
    advice = f"Rename one of them, or leave both out with {read_option('columns')}."
    return [
        Doubt(f"It names {quoted([name])} twice.", advice, name, fatal=True)
        for name, count in Counter(names).items()
        if count > 1
    ]


def impossible_dates(name: str) -> Doubt:
    """For a column of dates that is left as numbers."""
    return Doubt(
        f"Column {name!r} has an impossible date, so it was left as the numbers that are stored.",
        column=name,
    )
