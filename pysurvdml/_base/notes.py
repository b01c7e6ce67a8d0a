"""Remarks gathered during a fit, and the phrases that messages share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches

from pysurvdml._base.messages import Message, Topic

REFERENCE = "reference sample"
NONPROB = "nonprobability sample"


@dataclass
class Remarks:
    """Notes say what was done; warnings say what to doubt. Each text is kept once.

    A `finding` that is a `Message` already keeps its own advice and topic.
    """

    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    _subjects: dict[str, tuple[int, list[str]]] = field(default_factory=dict)

    def note(self, finding: str, advice: str = "", *, topic: Topic = Topic.OTHER) -> None:
        _add(self.notes, finding, advice, topic)

    def warn(self, finding: str, advice: str = "", *, topic: Topic = Topic.OTHER) -> None:
        _add(self.warnings, finding, advice, topic)

    def note_about(
        self,
        subject: str,
        one: str,
        several: str | None = None,
        *,
        advice: str = "",
        topic: Topic = Topic.OTHER,
    ) -> None:
        """One note for all the subjects that it holds for. Their names take the place of {}."""
        position, subjects = self._subjects.setdefault(one, (len(self.notes), []))
        if subject not in subjects:
            subjects.append(subject)
            names = ", ".join(subjects[:8]) + f" and {len(subjects) - 8} more" * (len(subjects) > 8)
            finding = several if several and len(subjects) > 1 else one
            message = Message(finding.replace("{}", names, 1), advice, topic)
            self.notes[position : position + 1] = [message]


def _add(messages: list[Message], finding: str, advice: str, topic: Topic) -> None:
    message = finding if isinstance(finding, Message) else Message(finding, advice, topic)
    if message not in messages:
        messages.append(message)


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
