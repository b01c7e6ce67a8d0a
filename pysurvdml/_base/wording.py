"""The names of options within a message, which each front end words in its own way.

A message is written as `f"Use {option('missing', 'drop')}."`. Python users then read
`missing='drop'`, the command line prints `--missing drop`, and a report speaks of a setting. The
functions here leave a placeholder in the text, and a `Wording` fills it in.
"""

import json
import re
from typing import Any

# Unicode reserves these two characters for a program's internal use.
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"
_PLACEHOLDER = re.compile(rf'{_OPEN}(\["(?:option|method|estimator)", [ -~]*\]){_CLOSE}')


class Code(str):
    """An option's value that is shown as it is typed, without quotes: `Code("Mice()")`."""


def option(name: str, value: object = None, *, of: str = "estimate") -> str:
    """A placeholder for an argument of the public function or class `of`, with any value."""
    if value is None:
        return _placeholder("option", name, of, None, None)
    literal = str(value) if isinstance(value, Code) else repr(value)
    is_plain = isinstance(value, str | int | float | list)
    return _placeholder("option", name, of, value if is_plain else literal, literal)


def method(name: str) -> str:
    """A placeholder for a public function or method, such as "tidy" or "Design.from_cells"."""
    return _placeholder("method", name)


def estimator(name: str) -> str:
    """A placeholder for an estimator's name, such as "dr2"."""
    return _placeholder("estimator", name)


def _placeholder(*parts: object) -> str:
    return f"{_OPEN}{json.dumps(parts, default=str)}{_CLOSE}"


class Wording:
    """Python's spelling. Each other front end has a subclass."""

    def fill(self, template: str) -> str:
        """The text with each placeholder worded."""
        return _PLACEHOLDER.sub(self._word, template)

    def option(self, name: str, of: str, value: Any, literal: str | None) -> str:
        """`literal` is the value as Python spells it, or None where the option has no value."""
        spelt = f"{name}={literal or ''}"
        return f"{of}({spelt})" if of[0].isupper() else spelt

    def method(self, name: str) -> str:
        return f"{name}()"

    def estimator(self, name: str) -> str:
        return name

    def _word(self, placeholder: re.Match[str]) -> str:
        try:
            kind, *parts = json.loads(placeholder[1])
            return str(getattr(self, kind)(*parts))
        except (json.JSONDecodeError, TypeError):  # A user's own text that looks like one.
            return placeholder[0]


PYTHON = Wording()
