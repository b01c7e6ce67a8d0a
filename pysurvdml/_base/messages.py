"""A note, a warning or an error as data: its topic, its finding and its advice."""

from enum import Enum
from typing import Any, Self

from pysurvdml._base.wording import PYTHON, Wording


class Topic(Enum):
    """The headings under which a report lists notes, in order. Stored results hold the names."""

    MISSING = "Missing answers"
    DOMAINS = "Domains"
    WEIGHTS = "Weights and the reference"
    CODING = "Questions and their coding"
    MODELS = "Models"
    PRECISION = "Standard errors and intervals"
    BIAS = "Remaining bias"
    OTHER = "Other notes"


class Message(str):
    """As a text it is what a Python user reads. Other front ends word it from its parts.

    The finding is for every reader. The advice is for the analyst, so a report leaves it out. Both
    are whole sentences, and may hold the placeholders of `wording`.
    """

    topic: Topic
    finding: str
    advice: str

    def __new__(cls, finding: str, advice: str = "", topic: Topic = Topic.OTHER) -> Self:
        message = super().__new__(cls, PYTHON.fill(f"{finding} {advice}" if advice else finding))
        message.topic, message.finding, message.advice = topic, finding, advice
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.finding, self.advice, self.topic

    @property
    def template(self) -> str:
        """The whole text with its placeholders, to quote within another message."""
        return f"{self.finding} {self.advice}" if self.advice else self.finding

    def worded(self, wording: Wording) -> str:
        return wording.fill(self.template)


def as_message(source: object) -> Message:
    """The message of one of our errors or warnings. Anything else is a finding with no topic."""
    message = getattr(source, "_message", source)
    return message if isinstance(message, Message) else Message(str(source))
