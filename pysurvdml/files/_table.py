"""What every reader is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import pandas as pd

from pysurvdml._base.errors import OptionError

Code = float | str


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read`, which documents them."""

    missing_codes: Mapping[str, Sequence[Code]] = field(default_factory=dict)
    labels: bool = True
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_rows: Sequence[int] | None = None
    text: Sequence[str] | None = None
    na_values: Sequence[str] | None = None
    sheet: str | None = None
    catalog: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise OptionError(f"sep must be one character, such as ';', not {self.sep!r}.")
        if not isinstance(self.missing_codes, Mapping):
            raise OptionError("missing_codes must name each column, as in {'age': [99]}.")
        lists: dict[str, Any] = {f"missing_codes[{k!r}]": v for k, v in self.missing_codes.items()}
        for name in ("skip_rows", "text", "na_values"):
            if getattr(self, name) is not None:
                lists[name] = getattr(self, name)
        for name, value in lists.items():
            if not pd.api.types.is_list_like(value):
                raise OptionError(f"{name} must be a list, such as [{value!r}].")


@dataclass(frozen=True)
class Doubt:
    """Something to tell the user: about one column, or about the file where `column` is None."""

    text: str
    column: str | None = None
    fatal: bool = False


@dataclass
class RawTable:
    """A file's columns as codes, with their value labels still apart."""

    frame: pd.DataFrame
    labels: dict[str, dict[Code, str]] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
