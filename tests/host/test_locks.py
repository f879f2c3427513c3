"""Locks where flock is missing, or reaches one machine only."""

import errno
import fcntl
import glob
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest

from fusefs.host import mount_table
from fusefs.host.locks import Lock, Reach, reach_of
from fusefs.storage.pages.disk_cache import DiskCache
from tests.host.pretending import pretend_file_system, pretend_no_flock


@pytest.fixture
def new_lock(tmp_path):
    path = str(tmp_path / "lock")
    return lambda **how: closing(Lock(os.open(path, os.O_RDWR | os.O_CREAT), path, **how))


@pytest.mark.parametrize(
    ("file_system", "options", "reach"),
    [
        ("ext4", "rw", Reach.NO_OTHERS),
        ("fuse.fusefs", "rw", Reach.NO_OTHERS),
        ("nfs4", "rw,local_lock=none", Reach.EVERYWHERE),
        ("nfs", "rw,nolock,local_lock=all", Reach.THIS_MOUNT),
        ("nfs", "rw,local_lock=flock", Reach.THIS_MOUNT),
        ("lustre", "rw,flock", Reach.EVERYWHERE),
        ("lustre", "rw,localflock", Reach.THIS_MOUNT),
        *((name, "rw", Reach.THIS_MOUNT) for name in ("fuse.sshfs", "gpfs", "ocfs2", "new", "")),
    ],
)
def test_how_far_flock_reaches(file_system, options, reach):
    assert reach_of(file_system, set(options.split(","))) is reach


def test_a_device_that_the_table_lacks_is_found_by_its_path():
    unlisted = SimpleNamespace(st_dev=os.makedev(4000, 1))
    assert mount_table.file_system_of("/proc/version", unlisted)[0] == "proc"


def test_with_no_flock_marks_share_and_exclude(new_lock, tmp_path, monkeypatch):
    pretend_no_flock(monkeypatch)
    with new_lock() as first, new_lock() as second, new_lock() as third:
        assert first.take(shared=True) and second.take(shared=True)
        assert not third.take()
    with new_lock() as first, new_lock() as second:
        assert first.take()
        assert not second.take(shared=True)
    assert os.listdir(tmp_path) == ["lock"]


def test_of_many_that_wait_one_at_a_time_gets_in(new_lock, monkeypatch):
    pretend_no_flock(monkeypatch)
    inside = []

    def enter(number):
        with new_lock() as lock:
            assert lock.take(wait=True)
            inside.append(number)
            time.sleep(0.002)
            assert inside == [number]
            inside.clear()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(enter, range(20)))


def test_a_child_leaves_its_parents_mark_and_its_own_ends_with_it(new_lock, monkeypatch):
    pretend_no_flock(monkeypatch)
    with new_lock() as parents, new_lock() as other:
        assert parents.take(shared=True)
        if not (pid := os.fork()):
            try:
                parents.close()
                new_lock().thing.take(shared=True)
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
        assert not other.take()
        parents.unmark()
        assert other.take()


def test_a_holder_on_another_machine_is_named_with_the_remedy(new_lock, monkeypatch):
    pretend_file_system(monkeypatch, "gpfs")
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with new_lock(across_machines=True) as theirs, new_lock(across_machines=True) as ours:
        monkeypatch.setattr(socket, "gethostname", lambda: "node7")
        assert theirs.take()
        monkeypatch.setattr(socket, "gethostname", lambda: "node8")
        with pytest.raises(OSError, match="on node7") as raised:
            ours.take(wait=True)
        assert raised.value.errno == errno.EBUSY
        (mark,) = glob.glob(raised.value.strerror.rpartition("delete ")[2])
        os.unlink(mark)
        assert ours.take()


def test_a_cache_works_with_no_flock(tmp_path, monkeypatch):
    pretend_no_flock(monkeypatch)
    cache = DiskCache(str(tmp_path))
    assert cache.store("one", b"1") and cache.store("two", b"2")
    assert cache.load("one", 1) == b"1"


def test_a_mark_is_taken_away_though_its_path_leads_elsewhere_by_then(tmp_path, monkeypatch):
    """As when a daemon has mounted over the folder, and would wait there for itself."""
    pretend_no_flock(monkeypatch)
    (folder := tmp_path / "folder").mkdir()
    with closing(Lock(os.open(folder, os.O_RDONLY), str(folder / "lock"))) as lock:
        assert lock.take() and os.listdir(folder)
        moved = folder.rename(tmp_path / "moved")
    assert os.listdir(moved) == []
