import errno
import os
import stat

import pytest

from pysurvdml._base.atomic import replacing, write_text
from pysurvdml._base.errors import StorageError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="modes, links and pipes are POSIX's")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("before", [0o600, 0o640, 0o666, 0o755])
def test_a_replaced_file_keeps_its_mode_and_is_private_meanwhile(tmp_path, before):
    path = tmp_path / "a.csv"
    path.write_text("old")
    path.chmod(before)
    with replacing(path) as scratch:
        assert (mode(scratch), scratch.suffix) == (0o600, ".csv")
        scratch.write_text("new")
    assert (path.read_text(), mode(path)) == ("new", before)


def test_a_new_file_gets_the_usual_mode(tmp_path):
    write_text(tmp_path / "ours", "x")
    (tmp_path / "plain").write_text("x")
    assert mode(tmp_path / "ours") == mode(tmp_path / "plain")


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_followed(tmp_path, exists):
    (tmp_path / "elsewhere").mkdir()
    target, link = tmp_path / "elsewhere" / "real", tmp_path / "link.csv"
    if exists:
        target.write_text("old")
    link.symlink_to("elsewhere/real")
    write_text(link, "new")
    assert link.is_symlink()
    assert target.read_text() == "new"


def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_text(pipe, "through")
    assert os.read(reader, 100) == b"through"
    os.close(reader)
    assert pipe.is_fifo()


def test_a_full_disk_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(StorageError, match="No space"), replacing(path) as scratch:
        scratch.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_what_cannot_be_written_gets_our_error(tmp_path, monkeypatch):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "locked").write_text("old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # The superuser may write anything.
    for name in ("loop", "absent/a", ".", "locked", "locked/a"):
        with pytest.raises(StorageError, match="Cannot write"):
            write_text(tmp_path / name, "new")
    assert (tmp_path / "locked").read_text() == "old"
