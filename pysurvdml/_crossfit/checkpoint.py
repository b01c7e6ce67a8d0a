"""A folder of finished fits, from which an interrupted analysis carries on."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from pysurvdml._base.atomic import replacing, write_text
from pysurvdml._base.errors import StorageError
from pysurvdml._base.notes import listing
from pysurvdml._base.stored import check_format, plain
from pysurvdml._crossfit.splits import Split
from pysurvdml._running.jobs import Fitted

FORMAT = "pysurvdml.checkpoint"
FORMAT_VERSION = 1
_MANIFEST = "manifest.json"


class Checkpoint:
    """`manifest.json` names the analysis. Each `.npz` holds a fit, or a sample's imputations."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = Path(path).expanduser()
        self._manifest = self._read_manifest()

    @property
    def seed(self) -> int | None:
        """The seed of the analysis under way, which one without a seed takes over."""
        return self._manifest["settings"]["seed"] if self._manifest else None

    def claim_settings(self, settings: dict[str, Any]) -> None:
        """Start the checkpoint, or make sure that its work was done with these settings."""
        if self._manifest and any(self._folder.glob("[!.]*.npz")):
            stored = self._manifest["settings"]
            if changed := [name for name in stored if settings.get(name) != stored[name]]:
                raise self._mismatch(f"other settings ({listing(changed)})")
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(f"Cannot make the checkpoint {self._folder}: {error}.") from error
        self._update(format=FORMAT, format_version=FORMAT_VERSION, settings=settings, data=None)

    def claim_data(self, splits: Iterable[Split]) -> None:
        """Likewise for the data, once it has been imputed and dealt into folds."""
        digest = _digest(splits)
        if self._manifest["data"] not in (None, digest):
            raise self._mismatch("other data")
        self._update(data=digest)

    def load(self, key: str) -> Fitted | None:
        try:
            with (self._folder / f"{key}.npz").open("rb") as file, np.load(file) as stored:
                return Fitted(stored["predictions"], **json.loads(str(stored["details"])))
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None  # Absent, or cut short by a power failure: it is fitted again.

    def save(self, key: str, fitted: Fitted) -> None:
        details = json.dumps(plain({"members": fitted.members, "warnings": fitted.warnings}))
        with replacing(self._folder / f"{key}.npz") as scratch:
            np.savez(scratch, predictions=fitted.predictions, details=details)

    def _update(self, **entries: Any) -> None:
        self._manifest |= entries
        write_text(self._folder / _MANIFEST, json.dumps(self._manifest, indent=1))

    def _mismatch(self, cause: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._folder} was made with {cause}. Restore them, or give "
            "checkpoint= a new folder."
        )

    def _read_manifest(self) -> dict[str, Any]:
        path = self._folder / _MANIFEST
        if not path.exists():
            if self._folder.is_file() or any(self._folder.glob("[!.]*")):
                raise StorageError(
                    f"{self._folder} holds something other than a checkpoint. Give checkpoint= a "
                    "new or empty folder."
                )
            return {}
        try:
            manifest = json.loads(path.read_bytes())
            check_format(manifest, FORMAT, FORMAT_VERSION, str(path))
            _ = manifest["settings"]["seed"], manifest["data"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StorageError(f"{path} is damaged ({error!r}). Use a new folder.") from error
        return manifest


def _digest(splits: Iterable[Split]) -> str:
    """A hash of the data and the folds, in single precision so that rounding cannot change it."""
    digest = hashlib.sha256()
    for split in splits:
        samples, folds = split.samples, split.folds
        arrays = [folds.fold_a, folds.fold_b, folds.training]
        if split.repeat == 0:
            arrays += [samples.outcome_x.values, samples.selection_x.values, samples.cluster_b]
            arrays += [samples.layout.weights, samples.layout.stratum, samples.layout.cluster]
            arrays += [samples.rows_a, samples.rows_b, samples.domains.codes]
            for outcome in samples.outcomes:
                arrays += [y for y in (outcome.y, outcome.reference_y) if y is not None]
        for array in arrays:
            # Differences from the first row keep the detail of large values, such as dates.
            for part in (array[:1], array - np.nan_to_num(array[:1])):
                digest.update(np.nan_to_num(part, nan=np.inf).astype("<f4").tobytes())
    return digest.hexdigest()
