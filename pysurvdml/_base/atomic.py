"""Writing a file so that a crash leaves the old one or the new one, never half of either."""

import errno
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pysurvdml._base.errors import StorageError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with `path`'s ending, and move it into place if the block succeeds.

    A link is followed, and a file that is replaced keeps its permissions.
    """
    given = Path(path).expanduser()
    name = f".{uuid.uuid4().hex}.part{given.suffix}"
    try:
        old = _status(given)
        is_file = old is None or stat.S_ISREG(old.st_mode)
        with _beside(given, name, old) if is_file else _streamed(given, name) as scratch:
            yield scratch
    except OSError as error:
        raise StorageError(f"Cannot write {given}: {error.strerror or error}.") from error


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


@contextmanager
def _beside(path: Path, name: str, old: os.stat_result | None) -> Iterator[Path]:
    target = path.resolve()
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "the file is read-only")
    scratch = target.with_name(name)
    scratch.touch(0o600 if old else 0o666)  # A private file's successor is never open to others.
    try:
        yield scratch
        if old:
            _inherit(scratch, old)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _inherit(path: Path, old: os.stat_result) -> None:
    """Take over the group, the owner and the mode, as far as the user and the disk allow."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _streamed(path: Path, name: str) -> Iterator[Path]:
    """A pipe or a device must be written to, never replaced."""
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, name)
        scratch.touch()
        yield scratch
        with scratch.open("rb") as source, path.open("wb") as target:
            shutil.copyfileobj(source, target)
