"""Refusing an option's value, by name."""

import math
from collections.abc import Iterable
from numbers import Integral, Real

from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import listing


def require_count(option: str, value: object, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_between(
    option: str, value: object, low: float, high: float = math.inf, *, up_to: bool = False
) -> float:
    """Refuse anything but a number between the limits. With `up_to`, `high` itself passes."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low < number < high or (up_to and number == high)):
        ceiling = "" if math.isinf(high) else f" and {'at most' if up_to else 'below'} {high}"
        raise OptionError(f"{option} must be a number above {low}{ceiling}, not {value!r}.")
    return number


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among an option's choices."""
    allowed = tuple(choices)
    if not (isinstance(value, str) and value in allowed):
        raise OptionError(f"{option} must be one of {listing(allowed, 20)}, not {value!r}.")
