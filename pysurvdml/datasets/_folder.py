"""Where a data set is written."""

import os
from pathlib import Path

from pysurvdml._base.errors import StorageError


def make_folder(folder: str | os.PathLike[str]) -> Path:
    """The folder, made if need be."""
    target = Path(folder).expanduser()
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot make the folder {target}: {error.strerror}.") from error
    return target
