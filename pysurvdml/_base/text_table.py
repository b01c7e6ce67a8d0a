"""Tables of plain text."""

import unicodedata
from collections.abc import Collection, Sequence


def aligned(rows: Sequence[Sequence[str]], words: Collection[int], gap: int = 2) -> list[str]:
    """The rows as lines. The columns in `words` keep to the left, and the others to the right."""
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]

    def padded(position: int, text: str) -> str:
        padding = " " * (widths[position] - display_width(text))
        return text + padding if position in words else padding + text

    return [(" " * gap).join(padded(*cell) for cell in enumerate(row)).rstrip() for row in rows]


def display_width(text: str) -> int:
    """The columns that text takes on a terminal."""
    if text.isascii():
        return len(text)
    visible = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in visible)
