"""A disk that loses power, fails and fills up.

A FaultyPageIO records what is done to it. The images that a power cut could have left are derived
from that record afterwards, so a workload runs once however often it is cut:

    io = FaultyPageIO(image)
    ...
    for cut in io.cuts():
        after = FaultyPageIO(cut.image(random.Random(seed)))
"""

import errno
import os
import random
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.pages.syncs import AsidePageIO

SECTOR_BYTES = 512


class Event(NamedTuple):
    kind: str  # write, resize, reserve, discard, sync or failed sync.
    page: int = 0  # For a resize, the new page count.
    count: int = 0  # For a sync, how many of the latest changes came after it had begun.
    data: bytes = b""


class Fate(Enum):
    """What a power cut does to the changes that were not synced."""

    KEEP_ALL = auto()  # As when only the process dies.
    DROP_ALL = auto()
    KEEP_LAST = auto()  # The latest overtook the others: what a missing sync allows.
    MIX = auto()  # Each is kept, dropped or torn, in any order.


class Cut(NamedTuple):
    position: int  # How many events had been issued.
    durable: bytearray  # It changes when the next cut is taken.
    pending: tuple[Event, ...]

    def image(self, rng, fate=Fate.MIX):
        image = bytearray(self.durable)
        if fate is Fate.MIX:
            for event in rng.sample(self.pending, len(self.pending)):
                _apply_by_chance(image, event, rng)
        elif fate is not Fate.DROP_ALL:
            for event in self.pending[-1:] if fate is Fate.KEEP_LAST else self.pending:
                _apply(image, event)
        return image


def cuts_of(image, events):
    """A cut after each event, of a disk that held `image` durably before the first."""
    durable, pending = bytearray(image), []
    for position, event in enumerate(events, 1):
        if event.kind == "sync":
            covered = len(pending) - event.count
            for earlier in pending[:covered]:
                _apply(durable, earlier)
            del pending[:covered]
        elif event.kind != "failed sync":
            pending.append(event)
        yield Cut(position, durable, tuple(pending))


class FaultyPageIO(AsidePageIO):
    """A sparse file on a host disk of `host_bytes`, which a test may change at any time.

    `fail(kind, number)` is asked before each read, write, sync, resize, reserve and discard, which
    are numbered together from 0. If it says yes, that call gives EIO, and a write is half done.
    """

    def __init__(
        self,
        image=b"",
        *,
        writable=True,
        host_bytes=1 << 32,
        can_fallocate=True,
        can_punch=True,
        record=True,
        fail=None,
    ):
        self.data = bytearray(image) if writable else image  # What reads see.
        self.writable = writable
        self.host_bytes = host_bytes
        self.can_fallocate = can_fallocate
        self.can_punch = can_punch
        self.fail = fail
        self.calls = 0
        self.failures = []  # The kind of each call that `fail` chose.
        self.events = []
        self._is_syncing = False
        self._first_image = image if record else None
        self._backed = bytearray(b"\1" * self.page_count())  # Which pages take host space.

    @property
    def occupied_bytes(self):
        return self._backed.count(1) * PAGE_SIZE

    def cuts(self):
        return cuts_of(self._first_image, self.events)

    def cut_now(self, rng=None, fate=Fate.MIX):
        """An image that a power cut at this moment could leave."""
        *_, last = Cut(0, self._first_image, ()), *self.cuts()
        return last.image(rng or random.Random(0), fate)

    def page_count(self):
        return len(self.data) // PAGE_SIZE

    def capacity_pages(self):
        return max(self.host_bytes, self.occupied_bytes) // PAGE_SIZE

    def read(self, page, count):
        self._begin("read")
        with memoryview(self.data) as view:
            return bytes(view[page * PAGE_SIZE : (page + count) * PAGE_SIZE])

    def write(self, page, data):
        count, rest = divmod(len(data), PAGE_SIZE)
        assert not rest and page + count <= self.page_count(), "whole pages, inside the image"
        try:
            self._begin("write")
        except OSError:
            self._do(Event("write", page, count, bytes(data[: len(data) // 2])))
            raise
        backed = self._back(page, count)
        self._do(Event("write", page, backed, bytes(data[: backed * PAGE_SIZE])))
        if backed < count:
            raise _error(errno.ENOSPC)

    def begin_sync(self):
        assert not self._is_syncing, "one sync at a time, or a failure may go to the wrong one"
        self._is_syncing = True
        return partial(self._end_sync, len(self.events))

    def _end_sync(self, position):
        self._is_syncing = False
        try:
            self._begin("sync")
        except OSError:
            self._do(Event("failed sync"))
            raise
        self._do(Event("sync", count=len(self.events) - position))

    def resize(self, page_count):
        self._begin("resize")
        self._do(Event("resize", page_count))
        self._backed = self._backed[:page_count].ljust(page_count, b"\0")

    def reserve(self, page, count):
        assert page + count <= self.page_count(), "inside the image"
        self._begin("reserve")
        backed = self._back(page, count)
        # A cut may find them zeroed, which shows up a caller that reserves a page in use.
        self._do(Event("reserve", page, backed))
        if backed < count:
            raise _error(errno.ENOSPC)

    def discard(self, page, count):
        assert page + count <= self.page_count(), "inside the image"
        self._begin("discard")
        if self.can_punch:
            self._do(Event("discard", page, count))
            self._backed[page : page + count] = bytes(count)
        return self.can_punch

    def close(self):
        """The contents stay, so that the image can be opened again."""

    def _begin(self, kind):
        assert self.writable or kind == "read", f"a {kind} of an image that is open read-only"
        self.calls += 1
        if self.fail and self.fail(kind, self.calls - 1):
            self.failures.append(kind)
            raise _error(errno.EIO)

    def _do(self, event):
        if event.kind != "reserve" or not self.can_fallocate:
            _apply(self.data, event)
        if self._first_image is not None:
            self.events.append(event)

    def _back(self, page, count):
        """Take host space for as many of the pages as it allows, and say how many."""
        holes = self._backed.count(0, page, page + count)
        room = max(0, self.host_bytes - self.occupied_bytes) // PAGE_SIZE if holes else 0
        while holes > room:
            count -= 1
            holes -= not self._backed[page + count]
        self._backed[page : page + count] = b"\1" * count
        return count


def _error(code):
    return OSError(code, os.strerror(code))


def _apply(image, event, start=0, end=None):
    """Apply an event, or the bytes of it from `start` to `end`."""
    offset = event.page * PAGE_SIZE
    if event.kind == "resize":
        del image[offset:]
        image += bytes(offset - len(image))
    elif event.kind == "write":
        data = event.data[start:end]
        image += bytes(max(0, _page_end(offset + start + len(data)) - len(image)))
        image[offset + start : offset + start + len(data)] = data
    elif event.kind in ("reserve", "discard"):
        stop = min(len(image), offset + (event.count * PAGE_SIZE if end is None else end))
        image[offset + start : stop] = bytes(max(0, stop - offset - start))


def _page_end(offset):
    return offset + -offset % PAGE_SIZE


def _apply_by_chance(image, event, rng):
    sectors = event.count * PAGE_SIZE // SECTOR_BYTES
    choice = rng.choice(("keep", "drop", "tear"))
    if event.kind == "write" and (event.page + event.count) * PAGE_SIZE > len(image):
        # Its data may have reached the disk when the file's new length did not.
        choice = rng.choice((choice, "drop"))
    if choice == "keep" or (choice == "tear" and not sectors):
        _apply(image, event)
    elif choice == "tear":
        edges = sorted(rng.randint(0, sectors) for _ in range(rng.randint(1, 6)))
        edges = [*rng.choice(([], [0])), *edges, sectors]
        for start, end in zip(edges[::2], edges[1::2], strict=False):
            _apply(image, event, start * SECTOR_BYTES, end * SECTOR_BYTES)
