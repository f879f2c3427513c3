"""Waiting for a busy file or bucket."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import fusefs
from fusefs.cli import main
from fusefs.storage.errors import ImageBusyError
from fusefs.storage.pages.backends import file_queue
from fusefs.storage.pages.backends.file import FilePageIO
from fusefs.storage.pages.backends.file_queue import FileQueue
from fusefs.storage.pages.backends.s3.image import S3PageIO
from fusefs.storage.pages.backends.s3.options import BucketOptions
from fusefs.storage.pages.backends.s3.queue import BucketQueue
from fusefs.storage.pages.queueing import in_turn
from tests.cli.running import refusal
from tests.mount.mounts import wait_until
from tests.storage.pages.backends.s3.memory_store import Connection, MemoryBucket


@pytest.fixture(params=["file", "bucket"])
def place(request, tmp_path):
    """How to open it, and how to make a queue for it."""
    if request.param == "file":
        path = str(tmp_path / "image")
        return partial(FilePageIO, path, create=True), partial(FileQueue, path)
    store = Connection(MemoryBucket())
    return partial(S3PageIO, store, BucketOptions(), create=True), partial(BucketQueue, store)


@pytest.fixture(autouse=True)
def _slow_is_not_stopped(monkeypatch):
    monkeypatch.setattr(file_queue, "_STOPPED_SECONDS", 3600)


def queued(queue):
    try:
        return queue.count_ahead()
    finally:
        queue.leave()


def test_waiters_are_served_in_the_order_that_they_came(place):
    attempt, new_queue = place
    served = []

    def wait(number):
        io = in_turn(attempt, new_queue(), 60)
        served.append(number)
        io.close()

    holder = attempt()
    with ThreadPoolExecutor(6) as pool:
        jobs = []
        for number in range(6):
            jobs.append(pool.submit(wait, number))
            wait_until(lambda: queued(new_queue()) == len(jobs))
        holder.close()
        wait(6)  # Though it finds the image free.
    assert served == list(range(7))
    wait_until(lambda: queued(new_queue()) == 0)


def test_one_that_gives_up_leaves_the_queue(place):
    attempt, new_queue = place
    holder = attempt()
    with pytest.raises(ImageBusyError):
        in_turn(attempt, new_queue(), 0.05)
    wait_until(lambda: queued(new_queue()) == 0)
    holder.close()


def test_one_that_has_stopped_is_passed(place, monkeypatch):
    attempt, new_queue = place
    attempt().close()
    stopped = new_queue()
    stopped.join()
    assert queued(new_queue()) == 1
    monkeypatch.setattr(file_queue, "_STOPPED_SECONDS", 0.05)
    monkeypatch.setattr("fusefs.storage.pages.backends.s3.queue._LAPSE_SECONDS", -1)
    in_turn(attempt, new_queue(), 3600).close()
    stopped.leave()


def test_the_library_and_the_commands_wait(image):
    def add(name):
        with fusefs.open(image, wait=60) as volume:
            (volume.root / name).touch()

    with ThreadPoolExecutor(4) as pool, fusefs.open(image):
        jobs = [pool.submit(add, name) for name in "abc"]
        wait_until(lambda: queued(FileQueue(str(image))) == 3)
        command = pool.submit(main, ["snapshot", "--wait", "60", "create", str(image), "all"])
        wait_until(lambda: queued(FileQueue(str(image))) == 4)
        assert "after 0.1 s, the image is" in refusal("compact", image, "--wait", "0.1")
    assert [job.result() for job in (*jobs, command)] == [None, None, None, 0]
    with fusefs.open(image, readonly=True) as volume:
        assert sorted(path.name for path in volume.snapshots()["all"].iterdir()) == list("abc")
    assert "no number of seconds" in refusal("ls", image, "--wait", "nan", code=2)
    with pytest.raises(ValueError, match="wait"):
        fusefs.open(image, wait=-1)


def test_a_command_goes_through_a_daemon_that_came_before_it(image, mounts):
    with ThreadPoolExecutor(2) as pool, fusefs.open(image):
        mounting = pool.submit(mounts.mount, image, "--wait", "60")
        wait_until(lambda: queued(FileQueue(str(image))) == 1)
        command = pool.submit(main, ["snapshot", "create", str(image), "s", "--wait", "3600"])
        wait_until(lambda: queued(FileQueue(str(image))) == 2)
    assert command.result() == 0
    assert os.listdir(mounting.result().path / ".snapshots") == ["s"]
