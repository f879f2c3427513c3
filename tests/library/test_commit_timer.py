"""Commits that nobody asked for."""

import errno
import threading

import pytest

import fusefs
from fusefs.fs.batch import commit_schedule
from tests.library.images import contents, contents_after_a_kill


@pytest.fixture
def clock(monkeypatch):
    """The time, in a list of one. It stands still."""
    now = [0.0]
    monkeypatch.setattr(commit_schedule, "monotonic", lambda: now[0])
    return now


def wait_for_timers():
    for thread in threading.enumerate():
        if thread.name == "fusefs commit":
            thread.join(60)
            assert not thread.is_alive()


def test_a_volume_that_goes_quiet_commits_and_its_thread_ends(volume, location):
    for text in ("first", "second"):
        (volume.root / "a").write_text(text)
        wait_for_timers()
        assert contents_after_a_kill(location) == {"a": text.encode()}


def test_a_busy_volume_commits_every_five_seconds(volume, location, clock):
    with volume._session.lock:  # As in a long write, which keeps the timer's thread out.
        for name, time in (("a", 0), ("b", 4.9)):
            clock[0] = time
            (volume.root / name).touch()
        assert contents_after_a_kill(location) == {}
        clock[0] = 5
        (volume.root / "c").touch()
        assert sorted(contents_after_a_kill(location)) == ["a", "b", "c"]


def test_earlier_changes_do_not_wait_for_a_long_transaction(volume, location, clock):
    (volume.root / "before").touch()
    with volume.transaction():
        for time in (10, 20):
            clock[0] = time
            (volume.root / "within").touch()
        assert contents_after_a_kill(location) == {"before": b""}


def test_a_commit_that_fails_unasked_is_reported_by_sync(volume, clock, monkeypatch):
    def fail():
        raise OSError(errno.ENOSPC, "the host is full")

    with monkeypatch.context() as patch:
        patch.setattr(volume._session.fs.store, "sync", fail)
        (volume.root / "a").touch()
        clock[0] = 10
        (volume.root / "b").touch()
        with pytest.raises(OSError, match="host is full"):
            volume.sync()


def test_the_timer_does_not_keep_a_dropped_volume_open(location, clock):
    (fusefs.open(location, create=True).root / "a").touch()
    with fusefs.open(location) as volume:
        assert contents(volume.root) == {"a": b""}
    wait_for_timers()


def test_a_dropped_file_that_cannot_be_flushed_warns(volume):
    volume.snapshot("empty")
    file = (volume.root / "a").open("w")
    volume.rollback("empty")
    file.write("lost")
    with pytest.warns(RuntimeWarning, match="last writes are lost"):
        del file
