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
    _subjects: dict[str, tuple[int, list[str]]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_about(self, subject: str, one: str, several: str | None = None) -> None:
        """One note for all the subjects that it holds for. Their names take the place of {}."""
        position, subjects = self._subjects.setdefault(one, (len(self.notes), []))
        if subject not in subjects:
            subjects.append(subject)
            names = ", ".join(subjects[:8]) + f" and {len(subjects) - 8} more" * (len(subjects) > 8)
            wording = several if several and len(subjects) > 1 else one
            self.notes[position : position + 1] = [wording.replace("{}", names, 1)]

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
