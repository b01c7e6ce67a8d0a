"""What the readers of the two Excel formats have in common."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

# A row's number, from 1, and the value and number format of each cell by its column, from 0.
SheetRow = tuple[int, dict[int, tuple[object, str | None]]]


class Merge(NamedTuple):
    """A range of merged cells. Only the first holds the value."""

    lines: range
    columns: range


class Book(Protocol):
    """A workbook's sheets."""

    names: list[str]

    def rows(self, name: str, merges: list[Merge]) -> Iterator[SheetRow]:
        """The sheet's rows. By their end, its merged ranges have been added to `merges`."""
