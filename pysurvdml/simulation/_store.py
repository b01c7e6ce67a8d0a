"""A study's directory: its settings, and one JSON file for each finished replicate."""

import math
import os
from typing import Any

from pysurvdml._base.describe import is_abridged
from pysurvdml._base.errors import StorageError, warn
from pysurvdml._running.fingerprint import Fingerprints, Opaque, holds_users_code
from pysurvdml._running.store import Store, changed_settings
from pysurvdml._version import __version__
from pysurvdml.simulation._replicate import Replicate

FORMAT = "pysurvdml.simulation"
FORMAT_VERSION = 2
_SETTINGS, _REPLICATES = "settings.json", "replicates"
_STARTED_BY = "pysurvdml version"
# The hash of all that decides the replicates, which each of them bears. Version 1 has none.
_STAMP = "study"


class StudyStore:
    """It reads only the replicates that bear its study's stamp, whoever else writes there."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._store = Store(directory, FORMAT, FORMAT_VERSION)
        self._root = self._store.folder
        self._settings: dict[str, Any] = {}

    def claim(self, settings: dict[str, Any], options: list[dict[str, Any]]) -> None:
        """Start a study here, or check that the one here is the same.

        `settings` describes the study in words. `options` holds the estimators' own objects.
        """
        own_code = [one for one in options if is_abridged(one) or holds_users_code(one)]
        try:
            stamp = Fingerprints().of([settings, [sorted(one.items()) for one in own_code]])
            checked = True
        except Opaque:
            stamp, checked = Fingerprints().of(settings), False
        # Look for replicates before the settings. A run that starts the directory meanwhile writes
        # its settings first, so its replicates never seem to lack them.
        in_use = any((self._root / _REPLICATES).glob("*.json"))
        if (self._root / _SETTINGS).exists():
            self._require_same(settings, stamp)
            if own_code and not (checked and _STAMP in self._settings):
                self._warn(
                    "has no record of your own functions, classes or objects within a learner. If "
                    "you have changed one since it was started, use another directory."
                )
            self._store.make(_REPLICATES)
        elif in_use:
            raise StorageError(f"{self._root / _SETTINGS} is missing: use another directory.")
        else:
            self._store.make(_REPLICATES)
            self._settings = {_STARTED_BY: __version__, _STAMP: stamp} | settings
            self._store.write(_SETTINGS, self._settings)

    def _require_same(self, settings: dict[str, Any], stamp: str) -> None:
        saved = self.settings()
        changed = changed_settings({key: saved.get(key) for key in settings}, settings)
        if changed or saved.get(_STAMP, stamp) != stamp:
            what = " and ".join(changed) or "learners' code, values and libraries"
            raise StorageError(
                f"{self._root} holds a study with other settings: its {what} must stay the same. "
                "Resume it as it was started, or use another directory."
            )
        if (started_by := saved.get(_STARTED_BY, "unknown")) != __version__:
            self._warn(
                f"was started by pysurvdml {started_by}. Replicates added by {__version__} may "
                "come from changed methods; use another directory to keep them apart."
            )

    def _warn(self, text: str) -> None:
        warn(f"The study in {self._root} {text}", stacklevel=4)

    def settings(self) -> dict[str, Any]:
        """The settings that the study was started with."""
        if not self._settings:
            if not (self._root / _SETTINGS).exists():
                raise StorageError(f"{self._root} holds no study: it has no {_SETTINGS}.")
            keys = {"scenarios", "estimators"}
            self._settings = self._store.read(_SETTINGS, keys, "Use another directory.")
        return self._settings

    def save(self, position: int, record: Replicate) -> None:
        """Keep a replicate of the scenario at `position`; names may not suit a file system."""
        rows = [{key: _as_json(value) for key, value in row.items()} for row in record["rows"]]
        # A directory stays in the version that it was started in.
        head = {
            key: self._settings[key] for key in ("format_version", _STAMP) if key in self._settings
        }
        name = f"{_REPLICATES}/{position + 1}-{record['replicate']}.json"
        self._store.write(name, head | record | {"rows": rows})

    def records(self) -> list[Replicate]:
        """Every finished replicate."""
        keys = {"scenario", "replicate", "truth", "rows"}
        way_out = "Delete it, and that replicate is run again."
        paths = (self._root / _REPLICATES).glob("[0-9]*-[0-9]*.json")
        records = (self._store.read(f"{_REPLICATES}/{path.name}", keys, way_out) for path in paths)
        return [one for one in records if one.get(_STAMP) == self.settings().get(_STAMP)]


def _as_json(value: object) -> object:
    """JSON has no infinity, which degrees of freedom can be, and no NaN."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
