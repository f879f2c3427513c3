"""A receive is all or nothing across a power cut or a failing disk."""

import itertools
import random

import pytest

from fusefs.fs.history import snapshots
from fusefs.fs.records.catalog import Kind
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.model.driver import Data, Options, open_volume, problems_in, problems_of
from tests.model.state import volume_state
from tests.stream.streams import new_driver, receive, send, two_snapshots


@pytest.fixture(scope="module")
def streams():
    source = two_snapshots(150_000)
    source.write(b"", b"twin", 0, Data("noise", 150_000))
    source.fork(b"", b"@three")
    return send(source.volume, b"one"), send(source.volume, b"three", b"one")


def image_with(options, streams):
    volume = new_driver(options).volume
    for data in streams:
        receive(volume, data)
    state = volume_state(volume)
    volume.close()
    return bytes(volume.store.io.data), state


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("options", "index"),
    [(Options(), 0), (Options(False, True, True), 1)],
    ids=["full", "incremental"],
)
def test_a_cut_at_any_io_leaves_all_or_nothing(streams, options, index):
    image, before = image_with(options, streams[:index])
    io, rng = FaultyPageIO(image), random.Random(0)
    volume = open_volume(io)
    commits = itertools.cycle((volume.sync, volume.sync, volume.checkpoint))
    # As a mount's other users do, which makes a half-built tree durable.
    receive(volume, streams[index], 100_000, lambda: next(commits)())
    promised_at, after = len(io.events), volume_state(volume)
    volume.close()
    with_a_draft = False
    for cut in io.cuts():
        image = cut.image(rng, rng.choice(list(Fate)))
        assert not problems_in(image), cut.position
        if not with_a_draft:
            reader = open_volume(MemoryPageIO(image, writable=False))
            with_a_draft = bool(snapshots.records(reader, Kind.DRAFT))
        recovered = open_volume(MemoryPageIO(image))
        state = volume_state(recovered)
        assert state == after or (state == before and cut.position < promised_at), cut.position
        assert not snapshots.records(recovered, Kind.DRAFT)
    assert with_a_draft


def test_a_failure_of_any_io_leaves_all_or_nothing(streams):
    image, before = image_with(Options(), streams[:1])
    after = image_with(Options(), streams)[1].keys()
    for failing in range(1000):
        io = FaultyPageIO(image, record=False)
        volume = open_volume(io)
        io.fail = lambda _, number, at=io.calls + failing: number == at
        try:
            with volume:
                receive(volume, streams[1])
            allowed = [after]
        except OSError:
            allowed = [before.keys(), after]
        recovered = open_volume(FaultyPageIO(io.data, record=False))
        assert volume_state(recovered).keys() in allowed
        assert not problems_of(recovered)
        if not io.failures:
            break
    assert 5 < failing < 999
