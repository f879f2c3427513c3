"""A sync of the image keeps only those waiting who asked for it."""

import contextlib
import errno
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.cli.running import TIMEOUT_SECONDS, run_cli
from tests.mount.gated_disk import GatedDisk
from tests.mount.mounts import fails_with, wait_until, write_durably


class Scene:
    def __init__(self, image, mounts, disk, pool):
        self.image, self.mounts, self.disk, self.pool = image, mounts, disk, pool
        self.files = []

    def mount(self, options="commit=1000", *, is_held_at_once=False):
        self.mounted = self.mounts.mount(self.image, "-o", options, env=self.disk.env)
        self.path = self.mounted.path
        if is_held_at_once:
            self.disk.hold()
        (self.path / "probed").mkdir()
        os.setxattr(self.path / "probed", "user.probe", b"here")
        self.probed = os.open(self.path / "probed", os.O_RDONLY)
        self.files.append(self.probed)
        if not is_held_at_once:
            self.disk.hold()

    def is_served(self):
        """The kernel caches no xattr. By its answer, each earlier request has been taken in."""
        asking = self.pool.submit(os.getxattr, self.probed, "user.probe")
        return asking.result(TIMEOUT_SECONDS) == b"here"

    def start_fsync(self, name):
        """Returns once the daemon has the request."""
        file = os.open(self.path / name, os.O_WRONLY | os.O_CREAT)
        os.write(file, name.encode())
        self.files.append(file)
        threads = []

        def fsync():
            threads.append(threading.get_native_id())
            os.fsync(file)

        def is_in_fsync():
            call = Path(f"/proc/self/task/{threads[0]}/syscall").read_text().split()
            return call[1:2] == [hex(file)]

        syncing = self.pool.submit(fsync)
        wait_until(lambda: threads and is_in_fsync())
        assert self.is_served()
        return syncing


@pytest.fixture
def scene(image, mounts, tmp_path):
    with ThreadPoolExecutor(8) as pool:
        scene = Scene(image, mounts, GatedDisk(tmp_path / "disk"), pool)
        yield scene
        scene.disk.release()
    for file in scene.files:
        with contextlib.suppress(OSError):  # The daemon has ended.
            os.close(file)


@pytest.mark.both_ways
def test_requests_are_answered_while_an_fsync_waits_and_later_ones_share_a_sync(scene):
    scene.mount()
    first = scene.start_fsync("first")
    scene.disk.wait_for_sync(1)
    later = [scene.start_fsync(name) for name in "abc"]
    assert not first.done()
    scene.disk.let_pass(1)
    first.result(TIMEOUT_SECONDS)
    scene.disk.wait_for_sync(2)
    assert scene.is_served()
    assert not any(syncing.done() for syncing in later)
    scene.disk.let_pass(2)
    for syncing in later:
        syncing.result(TIMEOUT_SECONDS)
    assert scene.disk.sync_count == 2
    scene.mounted.kill()
    assert run_cli("ls", scene.image).stdout.split() == ["a", "b", "c", "first", "probed"]


def test_a_sync_that_fails_in_the_thread_fails_all_who_wait_and_is_never_retried(scene):
    scene.mount()
    waiting = [scene.start_fsync(name) for name in "abc"]
    scene.disk.fail()
    for syncing in waiting:
        with fails_with(errno.EIO):
            syncing.result(TIMEOUT_SECONDS)
    with fails_with(errno.EROFS):
        write_durably(scene.path / "refused", b"")
    with fails_with(errno.EIO):
        os.fsync(scene.probed)
    assert "could not be synced" in scene.mounted.info()["failure"]
    scene.mounted.kill(signal.SIGTERM)
    assert scene.disk.sync_count == 1


def test_a_command_and_a_change_under_dirsync_wait_alone_until_they_are_durable(scene):
    scene.mount("commit=1000,dirsync")
    jobs = [
        lambda: (scene.path / "folder").mkdir(),
        lambda: run_cli("snapshot", "create", scene.path, "kept"),
    ]
    for number, job in enumerate(jobs, 1):
        working = scene.pool.submit(job)
        scene.disk.wait_for_sync(number)
        assert scene.is_served()
        assert not working.done()
        scene.disk.let_pass(number)
        working.result(TIMEOUT_SECONDS)


def test_requests_are_answered_during_both_syncs_of_the_timers_checkpoint(scene):
    scene.mount("commit=0.2", is_held_at_once=True)
    for number in (1, 2):
        scene.disk.wait_for_sync(number)
        assert scene.is_served()
        scene.disk.let_pass(number)


def test_a_daemon_that_is_stopped_answers_those_who_wait(scene):
    scene.mount()
    waiting = [scene.start_fsync(name) for name in "ab"]
    os.kill(scene.mounted.pid, signal.SIGTERM)
    wait_until(lambda: "stopping on SIGTERM" in scene.mounts.log_text())
    scene.disk.release()
    for syncing in waiting:
        syncing.result(TIMEOUT_SECONDS)
    scene.mounted.wait()
