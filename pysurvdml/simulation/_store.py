"""A study's directory: its settings, and one JSON file for each finished replicate."""

import json
import math
import os
import warnings
from pathlib import Path
from typing import Any

from pysurvdml._base.atomic import write_text
from pysurvdml._base.errors import StorageError, SurvDMLWarning
from pysurvdml._base.stored import check_format
from pysurvdml._version import __version__
from pysurvdml.simulation._replicate import Record

FORMAT = "pysurvdml.simulation"
FORMAT_VERSION = 1
_STARTED_BY = "pysurvdml version"


class Store:
    """Every file is written atomically, so a kill loses only the replicates under way."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._root = Path(directory).expanduser()
        self._settings = self._root / "settings.json"
        self._replicates = self._root / "replicates"

    def claim(self, settings: dict[str, Any]) -> None:
        """Start a study here, or check that the one here is the same."""
        started_by = __version__
        if self._settings.exists():
            saved = self.settings()
            if changed := [key for key in settings if saved.get(key) != settings[key]]:
                raise StorageError(
                    f"{self._root} holds a study with other settings: its {' and '.join(changed)} "
                    "must stay the same. Resume it as it was started, or use another directory."
                )
            started_by = saved.get(_STARTED_BY, "unknown")
            if started_by != __version__:
                message = (
                    f"The study in {self._root} was started by pysurvdml {started_by}. Replicates "
                    f"added by {__version__} may come from changed methods; use another directory "
                    "to keep them apart."
                )
                warnings.warn(message, SurvDMLWarning, stacklevel=3)
        elif any(self._replicates.glob("*.json")):
            raise StorageError(f"{self._settings} is missing: use another directory.")
        try:
            self._replicates.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(f"Cannot create {self._root}: {error.strerror}.") from error
        _write(self._settings, {_STARTED_BY: started_by} | settings)

    def settings(self) -> dict[str, Any]:
        """The settings that the study was started with."""
        if not self._settings.exists():
            raise StorageError(f"{self._root} holds no study: it has no settings.json.")
        return _read(self._settings, {"scenarios", "estimators"}, "Use another directory.")

    def save(self, position: int, record: Record) -> None:
        """Keep a replicate of the scenario at `position`; names may not suit a file system."""
        rows = [{key: _as_json(value) for key, value in row.items()} for row in record["rows"]]
        path = self._replicates / f"{position + 1}-{record['replicate']}.json"
        _write(path, record | {"rows": rows})

    def records(self) -> list[Record]:
        """Every finished replicate."""
        keys = {"scenario", "replicate", "truth", "rows"}
        paths = self._replicates.glob("[0-9]*-[0-9]*.json")
        return [_read(path, keys, "Delete it, and that replicate is run again.") for path in paths]


def _as_json(value: object) -> object:
    """JSON has no infinity, which degrees of freedom can be, and no NaN."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _write(path: Path, content: dict[str, Any]) -> None:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION}
    write_text(path, json.dumps(head | content, allow_nan=False))


def _read(path: Path, keys: set[str], way_out: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise StorageError(f"{path} is damaged ({error}). {way_out}") from error
    check_format(content, FORMAT, FORMAT_VERSION, str(path))
    if not keys <= content.keys():
        raise StorageError(f"{path} is damaged (it lacks {min(keys - content.keys())}). {way_out}")
    return content
