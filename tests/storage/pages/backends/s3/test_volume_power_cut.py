"""The power-cut workloads with a bucket for their disk, cut after every request."""

import random
from contextlib import closing

import pytest

from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.crash import workloads
from tests.crash.judging import Judge
from tests.model.determinism import deterministic
from tests.storage.pages.backends.s3.documented_reader import read_bucket
from tests.storage.pages.backends.s3.memory_store import Connection, MemoryBucket

SYNCS_PER_WRITER = 7
SHORT_NAMES = random.Random(0).sample(workloads.short_names(0), 12)


class Witness(Connection):
    """Keeps the objects as each request left them."""

    def __init__(self, bucket, moments):
        super().__init__(bucket)
        self._moments = moments

    def _request(self, method, key, action):
        with self.bucket.lock:
            result = super()._request(method, key, action)
            if method in ("PUT", "DELETE"):
                self._moments.append(dict(self.bucket.objects))
            return result


def image_in(objects):
    """What another machine finds, with nothing but the bucket."""
    with closing(MemoryBucket()) as bucket:
        bucket.objects = objects
        io = bucket.open(writable=False)
        return io.read(0, io.page_count())


def apply(io, event):
    if event.kind == "write":
        io.write(event.page, event.data)
    elif event.kind == "resize":
        io.resize(event.page)
    elif event.kind == "sync":
        io.sync()
    else:
        getattr(io, event.kind)(event.page, event.count)


def store_image(bucket, image):
    with closing(bucket.open(create=True)) as io:
        io.resize(len(image) // PAGE_SIZE)
        io.write(0, image)
        io.sync()


@pytest.mark.sweep
@pytest.mark.parametrize("name", [*SHORT_NAMES, "long:0:0"])
def test_a_lost_machine_leaves_a_clean_prefix_that_has_every_sync(bucket, name):
    with deterministic(name):
        recording, _ = workloads.record(name, random.Random(name))
    judged = bytes(next(recording.io.cuts()).durable)
    store_image(bucket, judged)
    moments, sync_count, judge = [], 0, Judge()
    io = bucket.open(connection=Witness(bucket, moments), grace_seconds=0)
    for position, event in enumerate(recording.io.events, 1):
        apply(io, event)
        allowed = recording.allowed_states(position)
        before, synced = judged, None
        if event.kind == "sync":
            with bucket.lock:
                judged = synced = image_in(dict(bucket.objects))
            judge(synced, allowed)
            sync_count += 1
            if sync_count % SYNCS_PER_WRITER == 0:  # Closing collects the garbage.
                io.close()
                io = bucket.open(connection=Witness(bucket, moments), grace_seconds=0)
        while moments:
            if (image := image_in(moments.pop(0))) not in (before, synced):
                judge(image, recording.allowed_states(position - 1) + allowed)
    assert sync_count
    io.close()
    assert set(bucket.objects) == read_bucket(bucket.objects)[2]
