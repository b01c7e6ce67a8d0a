"""Checks of the settings that are passed on to R."""

from collections.abc import Mapping, Sequence

import numpy as np

from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import listing


def require_arguments(setting: str, arguments: object, owned: Sequence[str]) -> None:
    """Refuse R arguments that are not plain values, or that the package sets itself."""
    if arguments is None:
        return
    if not (isinstance(arguments, Mapping) and _is_plain(arguments)):
        raise OptionError(
            f"{setting} must be a dict from R's argument names to numbers, text, or lists or "
            f"dicts of these, not {arguments!r}."
        )
    if clashes := [name for name in arguments if name in owned]:
        raise OptionError(f"{setting} cannot hold {listing(clashes)}, which pysurvdml sets itself.")


def _is_plain(value: object) -> bool:
    if isinstance(value, Mapping):
        return all(isinstance(name, str) and _is_plain(item) for name, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.generic | np.ndarray)
