"""Tables of texts, as the templates take them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Grid:
    """A table of texts. A short row's last text spans the remaining columns."""

    caption: str
    header: list[str]
    rows: Sequence[list[str]]
    labels: int = 1  # The leading columns that hold words, not numbers.


class Row(list[str]):
    """A row with a style of its own."""

    def __init__(self, texts: Iterable[str], style: str) -> None:
        super().__init__(texts)
        self.style = style


class Margined(str):
    """A number, with its margins in small type."""

    margins: str

    def __new__(cls, number: str, margins: str) -> Self:
        text = super().__new__(cls, number)
        text.margins = margins
        return text
