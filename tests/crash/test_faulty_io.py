"""The faulty disk is as hostile as the other tests assume."""

import errno
import random

import pytest

from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.crash.faulty_io import SECTOR_BYTES, Fate, FaultyPageIO

OLD, FIRST, SECOND = (bytes([fill]) * PAGE_SIZE for fill in (1, 2, 3))


def outcomes(io):
    return {bytes(io.cut_now(random.Random(seed))) for seed in range(200)}


def test_unsynced_writes_are_kept_dropped_reordered_and_torn_at_sectors():
    io = FaultyPageIO(OLD)
    io.write(0, FIRST)
    io.write(0, SECOND)
    images = outcomes(io)
    assert io.read(0, 1) == SECOND
    assert {OLD, FIRST, SECOND} < images
    for image in images:
        assert all(len(set(image[at : at + SECTOR_BYTES])) == 1 for at in range(0, 4096, 512))


def test_a_synced_write_always_survives():
    io = FaultyPageIO(OLD)
    io.write(0, FIRST)
    io.sync()
    assert outcomes(io) == {FIRST}


def test_a_sync_covers_only_what_came_before_it_began_and_only_once_it_has_ended():
    io = FaultyPageIO(OLD * 2)
    io.write(0, FIRST)
    end_sync = io.begin_sync()
    io.write(1, SECOND)
    assert {OLD + OLD, OLD + SECOND} < outcomes(io)
    end_sync()
    assert {FIRST + OLD, FIRST + SECOND} < outcomes(io)
    assert all(image.startswith(FIRST) for image in outcomes(io))


@pytest.mark.parametrize(
    ("change", "changed"),
    [
        (lambda io: io.resize(2), OLD + bytes(PAGE_SIZE)),
        (lambda io: io.resize(0), b""),
        (lambda io: io.discard(0, 1), bytes(PAGE_SIZE)),
        (lambda io: io.reserve(0, 1), bytes(PAGE_SIZE)),
    ],
)
def test_other_unsynced_changes_may_or_may_not_happen(change, changed):
    io = FaultyPageIO(OLD)
    change(io)
    assert {OLD, changed} <= outcomes(io)


def test_a_failed_sync_makes_nothing_durable():
    io = FaultyPageIO(OLD, fail=lambda kind, _: kind == "sync")
    io.write(0, FIRST)
    with pytest.raises(OSError, match="Input/output"):
        io.sync()
    assert io.cut_now(fate=Fate.DROP_ALL) == OLD


def test_a_full_host_refuses_holes_until_space_is_given_back():
    io = FaultyPageIO(host_bytes=2 * PAGE_SIZE)
    io.resize(100)
    io.reserve(0, 2)
    for refused in (lambda: io.write(2, FIRST), lambda: io.reserve(1, 2)):
        with pytest.raises(OSError) as caught:
            refused()
        assert caught.value.errno == errno.ENOSPC
    io.write(1, FIRST)
    assert io.discard(0, 1)
    io.write(2, SECOND)
    assert io.read(1, 2) == FIRST + SECOND
