"""Names under which stored work knows our private functions and classes.

A checkpoint finds a fit by a hash of the function that made it and of that function's arguments.
Whatever private function or class enters the hash carries a stable id, which stands in for its
name. The name is then free to change. An id never is, nor are the fields of a dataclass that has
one. To keep a changed method from reusing the old one's stored fits, give it a new id.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Named = TypeVar("Named")
_ids: dict[Any, str] = {}


def stable_id(identifier: str) -> Callable[[Named], Named]:
    """A decorator that gives a function or a class its id."""

    def register(named: Named) -> Named:
        _ids[named] = identifier
        return named

    return register


def stored_name(named: Any) -> str:
    """The stable id of a function or a class, or else its own name."""
    return _ids.get(named) or str(named.__qualname__)
