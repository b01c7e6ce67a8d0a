"""A folder of finished fits, from which an interrupted analysis carries on.

A fit's file is named by the hash of all that decides it, so no run can load another's. The manifest
has two lesser jobs: it supplies the seed to a call without one, and it lets us tell the user when
the folder was meant for another analysis.
"""

import hashlib
import json
import os
import re
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pysurvdml._base.atomic import replacing
from pysurvdml._base.describe import is_abridged
from pysurvdml._base.errors import StorageError, warn
from pysurvdml._base.notes import listing
from pysurvdml._base.stored import plain
from pysurvdml._base.wording import option
from pysurvdml._crossfit.splits import Split
from pysurvdml._running.fingerprint import holds_users_code
from pysurvdml._running.jobs import Fitted
from pysurvdml._running.store import Store, changed_settings

FORMAT = "pysurvdml.checkpoint"
FORMAT_VERSION = 2
_MANIFEST = "manifest.json"
_NO_FIT_DEPENDS_ON = ("level", "interval", "variance", "fluctuation", "max_columns", "domain_size")
_NEW_FOLDER = f"Give {option('checkpoint')} a new or empty folder."
# Version 1 named a fit by its place in the analysis, and imputations by their sample's values.
_OLD_FIT, _OLD_IMPUTATIONS = re.compile(r"\d+-\d+-\d+-(\d+|p)"), re.compile(r"imputed-\d+-\w+")


class Checkpoint:
    """`manifest.json` names the analysis. Each `.npz` holds a fit, or a sample's imputations."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._store = Store(path, FORMAT, FORMAT_VERSION)
        self._folder = self._store.folder
        self._manifest = self._read_manifest()
        self._learners: list[Any] = []

    @property
    def seed(self) -> int | None:
        """The seed of the analysis under way, which one without a seed takes over."""
        return self._manifest["settings"]["seed"] if self._manifest else None

    def claim_settings(self, settings: dict[str, Any], learners: list[Any]) -> None:
        """Start the checkpoint, or make sure that its work was done with these settings."""
        self._learners = learners
        settings = plain(settings | {"learner_sources": [one._fingerprint() for one in learners]})
        if self._manifest and any(self._folder.glob("[!.]*.npz")):
            if changed := changed_settings(
                self._manifest["settings"], settings, _NO_FIT_DEPENDS_ON
            ):
                raise self._mismatch(f"other settings ({listing(changed)})")
            return
        self._store.make()
        self._manifest = {"settings": settings, "data": None}
        self._store.write(_MANIFEST, self._manifest)

    def claim_data(self, digest: str) -> None:
        """Record the hash of the fits' data, or refuse other data. Version 1 is left as it is."""
        if self._is_old or self._manifest["data"] == digest:
            return
        if self._manifest["data"] is not None:
            raise self._mismatch("other data")
        self._manifest["data"] = digest
        self._store.write(_MANIFEST, self._manifest)

    def load(self, name: str) -> Fitted | None:
        try:
            with (self._folder / f"{name}.npz").open("rb") as file, np.load(file) as stored:
                return Fitted(stored["predictions"], **json.loads(str(stored["details"])))
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None  # Absent, or cut short by a power failure: it is fitted again.

    def save(self, name: str, fitted: Fitted) -> None:
        details = json.dumps(plain({"members": fitted.members, "warnings": fitted.warnings}))
        with replacing(self._folder / f"{name}.npz") as scratch:
            np.savez(scratch, predictions=fitted.predictions, details=details)

    def load_old(self, keys: Iterable[str], splits: list[Split] | None) -> Mapping[str, Fitted]:
        """What version 1 left under these keys: imputations, and the fits of `splits` if given."""
        if not self._is_old:
            return {}
        pattern = _OLD_IMPUTATIONS if splits is None else _OLD_FIT
        found = {key: one for key in keys if pattern.fullmatch(key) and (one := self.load(key))}
        if found and splits is not None and (doubt := self._doubt(splits)):
            warn(
                f"The checkpoint {self._folder} is from an earlier release, {doubt}. Its fits are "
                "left in place, and the models are fitted again.",
                stacklevel=2,
            )
            return {}
        return found

    def _doubt(self, splits: list[Split]) -> str | None:
        """Why version 1's fits may not be those of this analysis, if there is a reason."""
        if self._manifest["data"] != _old_digest(splits):
            return (
                "and its models were given other data: either the data has changed, or this "
                "release builds the models' columns in another way"
            )
        if is_abridged(self._learners) or holds_users_code(self._learners):
            return "which did not record your own functions, classes or objects within a learner"
        return None

    @property
    def _is_old(self) -> bool:
        return self._manifest.get("format_version") == 1

    def _mismatch(self, cause: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._folder} was made with {cause}. Restore them, or give "
            f"{option('checkpoint')} a new folder."
        )

    def _read_manifest(self) -> dict[str, Any]:
        # Look for other files before the manifest. A run that starts the folder meanwhile writes
        # its manifest first, so its fits are never mistaken for someone else's files.
        in_use = self._folder.is_file() or any(self._folder.glob("[!.]*"))
        if not (path := self._folder / _MANIFEST).exists():
            if in_use:
                raise StorageError(
                    f"{self._folder} holds something other than a checkpoint. {_NEW_FOLDER}"
                )
            return {}
        manifest = self._store.read(_MANIFEST, {"settings", "data"}, _NEW_FOLDER)
        if not isinstance(manifest["settings"], dict) or "seed" not in manifest["settings"]:
            raise StorageError(f"{path} is damaged (it lacks the seed). {_NEW_FOLDER}")
        return manifest


class DataDigest:
    """A hash of arrays, in single precision so that rounding cannot change it."""

    def __init__(self) -> None:
        self._digest = hashlib.sha256()

    def add(self, array: np.ndarray) -> None:
        array = np.atleast_1d(array.astype(np.int8) if array.dtype == bool else array)
        # Differences from the first row keep the detail of large values, such as dates.
        with np.errstate(over="ignore", invalid="ignore"):
            for part in (array[:1], array - np.nan_to_num(array[:1])):
                self._digest.update(np.nan_to_num(part, nan=np.inf).astype("<f4").tobytes())

    def __str__(self) -> str:
        return self._digest.hexdigest()


def _old_digest(splits: Iterable[Split]) -> str:
    """The hash of the data and the folds that a version-1 manifest holds."""
    digest = DataDigest()
    for split in splits:
        samples, folds = split.samples, split.folds
        arrays = [folds.fold_a, folds.fold_b, folds.training]
        if split.repeat == 0:
            arrays += [np.asarray(x.values) for x in (samples.outcome_x, samples.selection_x)]
            arrays += [samples.cluster_b]
            arrays += [samples.layout.weights, samples.layout.stratum, samples.layout.cluster]
            arrays += [samples.rows_a, samples.rows_b, samples.domains.codes]
            for outcome in samples.outcomes:
                arrays += [y for y in (outcome.y, outcome.reference_y) if y is not None]
        for array in arrays:
            digest.add(array)
    return str(digest)
