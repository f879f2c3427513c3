import errno
import os
import subprocess
import sys
import threading
import time
from dataclasses import replace

import pytest

from fusefs.host import proc
from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.pages.backends.s3 import layout
from fusefs.storage.pages.backends.s3.store import ConditionError
from tests.mount.mounts import wait_until
from tests.storage.pages.backends.s3.documented_reader import read_bucket
from tests.storage.pages.backends.s3.filling import MIB_PAGES, filled
from tests.storage.pages.backends.s3.memory_store import LEASE_SECONDS, Connection, pages


def change_holder(bucket, **changes):
    head = layout.decode_head(bucket.objects["head"])
    head = replace(head, holder=head.holder._replace(**changes))
    bucket.objects["head"] = layout.encode_head(head)


def test_a_second_writer_is_told_who_holds_the_image_and_for_how_long(bucket):
    first = filled(bucket, 1)
    bucket.now += LEASE_SECONDS - 10
    before = dict(bucket.objects)
    with pytest.raises(ImageBusyError, match=rf"held by .+@.+ \(process {os.getpid()}\).* in 11 s"):
        bucket.open()
    assert bucket.objects == before
    first.close()
    assert bucket.open().read(0, 1) == pages(1)


def test_a_holders_name_cannot_drive_the_terminal(bucket):
    filled(bucket, 1)
    change_holder(bucket, name="a\x1b[2J\nb")
    with pytest.raises(ImageBusyError) as caught:
        bucket.open()
    assert caught.value.strerror.isprintable()


def test_an_ended_process_is_replaced_at_once_only_on_its_own_machine(bucket):
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    filled(bucket, 1)
    change_holder(bucket, pid=ended.pid)
    assert bucket.open().read(0, 1) == pages(1)
    change_holder(bucket, pid=ended.pid, machine=b"another machine")
    with pytest.raises(ImageBusyError):
        bucket.open()


def test_a_holder_whose_first_thread_has_ended_may_still_be_writing(bucket):
    program = (
        "import ctypes, os, threading;"
        "threading.Thread(target=lambda: (os.read(0, 1), os._exit(0))).start();"
        "ctypes.CDLL(None).pthread_exit(None)"
    )
    filled(bucket, 1)
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE) as holder:
        wait_until(lambda: proc.stat_fields(holder.pid)[0] == "Z")
        change_holder(bucket, pid=holder.pid)
        with pytest.raises(ImageBusyError):
            bucket.open()


def test_a_paused_writer_damages_nothing_after_a_takeover(bucket):
    paused = filled(bucket, 1, grace_seconds=0)
    bucket.now += LEASE_SECONDS + 1
    successor = bucket.open()
    successor.write(50, pages(2) * 100)
    successor.sync()
    before = read_bucket(bucket.objects)
    paused.write(0, pages(3) * MIB_PAGES)
    with pytest.raises(ImageError, match="taken the image over") as caught:
        paused.sync()
    assert caught.value.errno == errno.ESTALE
    paused.close()
    with pytest.raises(ImageBusyError):
        bucket.open()
    successor.close()
    bucket.collect()
    assert read_bucket(bucket.objects) == before
    assert set(bucket.objects) == before[2]


@pytest.mark.parametrize("exists", [True, False])
def test_of_two_writers_that_saw_the_image_free_one_is_refused(bucket, exists):
    class Overtaken(Connection):
        def delete(self, key):
            super().delete(key)
            bucket.open(create=True)

    if exists:
        filled(bucket, 1).close()
    with pytest.raises(ImageBusyError, match=f"process {os.getpid()}"):
        bucket.open(create=True, connection=Overtaken(bucket))


def test_a_head_whose_reply_was_lost_counts_as_written(bucket):
    class Repeating(Connection):
        def swap(self, key, data, etag):
            super().swap(key, data, etag)
            raise ConditionError

    filled(bucket, 1, connection=Repeating(bucket)).close()
    assert bucket.open().read(100, 1) == pages(1)


def test_an_idle_writer_only_renews_and_outlives_a_renewal_that_landed_unseen(bucket):
    renewals = threading.Semaphore(0)

    class Watched(Connection):
        def swap(self, key, data, etag):
            try:
                return super().swap(key, data, etag)
            finally:
                renewals.release()

    io = filled(bucket, 1, lease_seconds=1, connection=Watched(bucket))
    with bucket.lock:
        renewals = threading.Semaphore(0)
        io.connection.log.clear()
        io.connection.requests_left, io.connection.lands_last = 0, True
        bucket.now += 100
    assert renewals.acquire(timeout=60) and renewals.acquire(timeout=60)
    assert set(io.connection.log) == {("PUT", "head")}
    with pytest.raises(ImageBusyError):
        bucket.open()
    io.connection.requests_left = float("inf")
    io.write(0, pages(5))
    io.sync()
    assert bucket.open(writable=False).read(0, 1) == pages(5)


def test_renewals_that_outlast_their_interval_do_not_keep_a_sync_waiting(bucket):
    renewals = threading.Semaphore(0)

    class Stalling(Connection):
        def swap(self, key, data, etag):
            if self.requests_left <= 0:
                renewals.release()
                time.sleep(0.4)
            return super().swap(key, data, etag)

    io = filled(bucket, 1, lease_seconds=1, connection=Stalling(bucket))
    io.write(0, pages(5))
    io.connection.requests_left = 0
    assert renewals.acquire(timeout=60)
    io.connection.log.clear()
    with pytest.raises(ImageError, match="unavailable"):
        io.sync()
    assert len(io.connection.log) <= 2


@pytest.mark.parametrize("ignored", ["If-Match", "If-None-Match"])
def test_a_store_that_ignores_a_condition_is_refused_untouched(bucket, ignored):
    class Careless(Connection):
        def swap(self, key, data, etag):
            if (etag is None) == (ignored == "If-None-Match"):
                etag = self._etag(key)
            return super().swap(key, data, etag)

    with pytest.raises(ImageError, match="ignores conditional writes"):
        bucket.open(create=True, connection=Careless(bucket))
    assert not bucket.objects
