"""What all the stored formats share: a name, a version, and strict JSON."""

import math
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from pysurvdml._base.errors import StorageError


def check_format(content: Any, kind: str, newest: int, what: str) -> None:
    """Refuse stored content of another kind, or from a later release."""
    if not isinstance(content, dict) or content.get("format") != kind:
        raise StorageError(f"{what} is not in the format {kind!r}.")
    version = content.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise StorageError(
            f"{what} has format version {version!r}, and this release reads up to {newest}. "
            "Upgrade pysurvdml."
        )


def plain(value: Any) -> Any:
    """A value in strict JSON's types. A number that is not finite becomes None."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
