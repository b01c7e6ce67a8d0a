"""Remarks gathered during a fit, and the phrases that messages share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches

REFERENCE = "reference sample"
NONPROB = "nonprobability sample"


@dataclass
class Remarks:
    """Notes say what was done; warnings say what to doubt. Each text is kept once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, with texts in quotes."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def nearest(name: str, names: Iterable[str]) -> str:
    """A sentence that offers the closest name, or else lists some."""
    known = {other.casefold(): other for other in names}
    close = get_close_matches(name.casefold(), known, n=1, cutoff=0.5)
    if close:
        return f"The nearest name is {known[close[0]]!r}."
    return f"There are: {listing(known.values(), 12)}."
