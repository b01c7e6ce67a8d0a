"""The folder that lets long work resume: a manifest that says whose it is, and finished pieces."""

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pysurvdml._base.atomic import write_text
from pysurvdml._base.errors import StorageError
from pysurvdml._base.stored import check_format

# The values that an option has when it is not in use. A manifest written before an option existed
# lacks it, and matches a call in which the option has one of these values.
_UNUSED: tuple[Any, ...] = (None, False, "", [], {}, "auto", "raise")


class Store:
    """Every file is written atomically, so a kill loses only the work under way."""

    def __init__(self, path: str | os.PathLike[str], kind: str, version: int) -> None:
        self.folder = Path(path).expanduser()
        self._kind, self._version = kind, version

    def make(self, inner: str = "") -> None:
        try:
            (self.folder / inner).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(f"Cannot create {self.folder}: {error.strerror}.") from error

    def read(self, name: str, keys: set[str], way_out: str) -> dict[str, Any]:
        """A JSON file of this format that has these keys."""
        path = self.folder / name
        try:
            content = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise StorageError(f"{path} is damaged ({error}). {way_out}") from error
        check_format(content, self._kind, self._version, str(path))
        if absent := keys - content.keys():
            raise StorageError(f"{path} is damaged (it lacks {min(absent)}). {way_out}")
        return content

    def write(self, name: str, content: Mapping[str, Any]) -> None:
        head = {"format": self._kind, "format_version": self._version}
        write_text(self.folder / name, json.dumps(head | dict(content), allow_nan=False))


def changed_settings(
    stored: Mapping[str, Any], given: Mapping[str, Any], ignored: Collection[str] = ()
) -> list[str]:
    """The names of the settings that differ. One side may lack a setting that is not in use."""

    def differs(name: str) -> bool:
        if name in stored and name in given:
            return bool(stored[name] != given[name])
        value = stored.get(name, given.get(name))
        return not any(type(value) is type(unused) and value == unused for unused in _UNUSED)

    return [name for name in {**stored, **given} if name not in ignored and differs(name)]
