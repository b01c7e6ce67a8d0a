"""A learner or an imputer as text."""

import inspect
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from pysurvdml._base.stable_ids import stored_name

_signature = lru_cache(maxsize=64)(inspect.signature)  # Slow, and asked for in every fit.


def describe(value: Any) -> str:
    """A learner with the settings that are not defaults: in full, and the same in every process."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {describe(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(describe, value)) + "]"
    if hasattr(value, "__qualname__"):
        return str(value.__qualname__)
    if hasattr(value, "get_params"):
        defaults = _signature(type(value).__init__).parameters
        changed = [
            f"{name}={text}"
            for name, item in sorted(value.get_params(deep=False).items())
            if (text := describe(item))
            != describe(defaults[name].default if name in defaults else None)
        ]
        return f"{stored_name(type(value)).rpartition('.')[2]}({', '.join(changed)})"
    if hasattr(value, "tolist"):
        return describe(value.tolist())
    text = repr(value)
    return type(value).__name__ if " at 0x" in text else text


def is_abridged(value: Any) -> bool:
    """Whether `describe` leaves out the content of some object, such as a long table."""
    if isinstance(value, Mapping):
        return is_abridged(list(value.values()))
    if isinstance(value, list | tuple):
        return any(map(is_abridged, value))
    if isinstance(value, str) or hasattr(value, "__qualname__"):
        return inspect.ismethod(value)
    if hasattr(value, "get_params"):
        return is_abridged(value.get_params(deep=False))
    if hasattr(value, "tolist"):
        return is_abridged(value.tolist())
    return hasattr(value, "shape") or any(mark in repr(value) for mark in (" at 0x", "..."))
