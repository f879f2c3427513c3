"""A fork's life, from attaching to detaching. It and its origin each have a recorded disk."""

import os
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from unittest.mock import patch

from fusefs.commands.attachments import attach_fork, detach_fork
from fusefs.commands.forks import fill_fork
from fusefs.control.pushing import Exchange
from fusefs.fs.history import forking
from fusefs.fs.records.catalog import Kind
from fusefs.jobs import finish
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.commands.running import steps_on
from tests.crash.faulty_io import FaultyPageIO
from tests.crash.recording import Recording
from tests.model.driver import Data

_NAME = b"mine"


@contextmanager
def serving_an_origin():
    """Any fork finds its origin in the `data` of what this gives."""
    served = MemoryPageIO(writable=False)
    with (
        patch("fusefs.origins.recall", lambda _: "origin"),
        patch("fusefs.fs.origin.open_page_io", lambda *_, **__: _reader_of(served.data)),
    ):
        yield served


def _reader_of(data):
    io = MemoryPageIO(writable=False)
    io.data = data
    return io


def record(image, options, served, rng):
    """The recordings of the origin and of the fork."""
    origin, identity = Recording(image), os.urandom(16)
    at_origin = partial(_request, origin, rng)
    finish(at_origin(attach_fork(_NAME, identity, None)))
    served.data = bytes(origin.io.data)
    fork = Recording(_new_fork(origin.driver.volume, options))
    at_fork = partial(_request, fork, rng)
    exchange = Exchange(at_fork)
    exchange._origin = lambda _: nullcontext(at_origin)

    def change(recording, *operations):
        for operation in operations:
            assert recording.apply(operation), operation

    def edit(path, size=70_000):
        data = Data("noise", rng.randrange(1, size), rng.randrange(1 << 30))
        return "write", b"", path, rng.randrange(5000), data

    def add(path):
        return ("create", b"", path), edit(path, 200_000)

    change(fork, edit(b"folder/large"), ("sync",), *add(b"folder/mine"), ("fork", b"", b"@kept"))
    change(origin, *add(b"theirs"))
    assert exchange.push()["changes"]
    change(origin, edit(b"file"), ("rename", b"", b"theirs", b"folder/theirs"))
    change(fork, *add(b"waiting"))
    assert exchange.pull()["changes"]
    change(fork, ("unlink", b"", b"folder/mine"), edit(b"folder/theirs"), ("maintain",))
    assert exchange.push()["snapshot"]
    change(origin, edit(b"waiting"), ("maintain",))
    change(fork, edit(b"waiting"))
    assert exchange.push()["conflicts"]
    assert exchange.pull()["conflicts"]
    change(origin, ("checkpoint",))
    served.data = bytes(origin.io.data)
    change(fork, ("reopen",))
    assert finish(at_fork(fill_fork()))["copied_bytes"]
    finish(at_origin(detach_fork(_NAME, identity)))
    for recording in (origin, fork):
        change(recording, ("maintain",), ("reopen",))
    return origin, fork


def _new_fork(origin, options):
    io, holder = FaultyPageIO(record=False), origin.batch.catalog.get(Kind.FORK, _NAME)
    start = partial(forking.start, origin=origin, holder=holder, hint=b"origin")
    options.create(io, first_state=start).close()
    return bytes(io.data)


def _request(recording, rng, request, is_last=False):
    """Its steps, with commits between them as in a mount. What it changed must then be durable."""
    volume, reply = recording.driver.volume, None
    with closing(steps_on(volume, request)) as steps:
        try:
            while True:
                step = steps.send(reply)
                rng.choice((volume.sync, volume.checkpoint, volume.flush, volume.flush))()
                reply = yield step
        except StopIteration as end:
            recording.note_request(request)
            return end.value
