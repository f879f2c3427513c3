"""One writer, on a host whose flock does not reach the others."""

import fcntl
import json
import subprocess
import sys

import pytest

from fusefs.storage.errors import ImageBusyError
from fusefs.storage.pages.backends import claim
from fusefs.storage.pages.backends.claim import Locks, locks_of
from fusefs.storage.pages.backends.file import FilePageIO


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(claim, "_locks_on", lambda _: Locks.THIS_MOUNT)
    return tmp_path / "image"


def leave_claim(path, **changes):
    """What a writer that was killed leaves."""
    writer = FilePageIO(path, create=True)
    (file,) = path.parent.glob(".*")
    holder = json.loads(file.read_text())
    writer.close()
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        file.write_text(json.dumps({**holder, "pid": ended.pid, **changes}))
    return file


@pytest.mark.parametrize(
    ("file_system", "options", "locks"),
    [
        ("ext4", "rw", Locks.NO_OTHERS),
        ("fuse.fusefs", "rw", Locks.NO_OTHERS),
        ("nfs4", "rw,local_lock=none", Locks.EVERYWHERE),
        ("nfs", "rw,nolock,local_lock=all", Locks.THIS_MOUNT),
        ("nfs", "rw,local_lock=flock", Locks.THIS_MOUNT),
        ("lustre", "rw,flock", Locks.EVERYWHERE),
        ("lustre", "rw,localflock", Locks.THIS_MOUNT),
        ("fuse.sshfs", "rw", Locks.THIS_MOUNT),
    ],
)
def test_how_far_locks_reach(file_system, options, locks):
    assert locks_of(file_system, set(options.split(","))) is locks


def test_a_writer_keeps_out_writers_and_readers_and_leaves_nothing(path):
    writer = FilePageIO(path, create=True)
    for writable in (True, False):
        with pytest.raises(ImageBusyError, match="being written by pid"):
            FilePageIO(path, writable=writable)
    writer.close()
    assert list(path.parent.iterdir()) == [path]


def test_the_claim_of_a_dead_writer_of_this_machine_is_taken_over(path):
    leave_claim(path)
    FilePageIO(path).close()
    assert list(path.parent.iterdir()) == [path]


def test_only_the_user_can_say_that_a_writer_elsewhere_has_ended(path):
    file = leave_claim(path, host="node7")
    with pytest.raises(ImageBusyError, match=f"on node7: .* delete {file}"):
        FilePageIO(path)
    file.unlink()
    FilePageIO(path).close()


def test_a_lock_that_reaches_every_machine_proves_that_its_holder_has_ended(path, monkeypatch):
    monkeypatch.setattr(claim, "_locks_on", lambda _: Locks.EVERYWHERE)
    leave_claim(path, host="node7")
    FilePageIO(path).close()
    assert list(path.parent.iterdir()) == [path]
