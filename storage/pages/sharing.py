"""How the readers of a file tell its writer which pages they need: by locks that die with them.

Nobody waits for anybody. A reader locks first, and then checks that the superblock is still the
one that it read. A writer replaces the superblock first, and then looks for locks before it reuses
a page. So the reader tries again, or else the writer sees it.
"""

import errno
import fcntl
import os
from collections.abc import Collection, Iterable
from itertools import chain, pairwise
from typing import NamedTuple

from fusefs.host import range_locks
from fusefs.host.errors import ignoring
from fusefs.host.range_locks import Range
from fusefs.storage.errors import ImageBusyError
from fusefs.storage.pages.page_io import PAGE_SIZE

# The ranges of the file's offsets, and what a lock in each says.
_PAGES = (0, 1 << 60)  # A reader needs these very bytes.
WRITER = (1 << 60, (1 << 60) + 1)  # The writer's. A reader that can have no writer shares it.
QUEUE = (3 << 59, 1 << 61)  # A place in the queue.
_OPENING = (1 << 61, 1 << 62)  # A reader needs all that was in use since this checkpoint.
_MAPS = (1 << 62, (1 << 63) - 1)  # A reader needs what is live in the extent map of this name.

_MAX_RUNS = 32  # The kernel searches a file's locks one by one.
_MARKED_BYTES = 64
_ZEROS = bytes(PAGE_SIZE)


class Needs(NamedTuple):
    """What the other readers of a file have locked."""

    oldest_opening: int | None = None  # A checkpoint's sequence number.
    runs: tuple[Range, ...] = ()  # Of pages.
    maps: tuple[int, ...] = ()


class FileState(NamedTuple):
    """One committed state, as any process needs it in order to read that."""

    pages: dict[int, bytes]  # Those that a writer overwrites in place, less their trailing zeros.
    page_count: int
    fixed_pages: tuple[int, ...]
    journal: range
    locks: tuple[Range, ...]
    mark: bytes = b""  # What begins each record of the journal. Empty until that is replayed.


class Sharing:
    """One open file's side of it. A writer has no `state`."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.state: FileState | None = None

    def needs(self) -> Needs:
        """In this order, since a reader gives up its first lock only once it has the others."""
        opening, runs, maps = (
            range_locks.of_others(self.descriptor, span) for span in (_OPENING, _PAGES, _MAPS)
        )
        return Needs(
            opening[0][0] - _OPENING[0] if opening else None,
            tuple((start // PAGE_SIZE, -(-end // PAGE_SIZE)) for start, end in runs),
            tuple(start - _MAPS[0] for start, _ in maps),
        )

    def let_readers_in(self) -> None:
        """For a writer, once the header keeps out the versions that know only of flock."""
        fcntl.flock(self.descriptor, fcntl.LOCK_SH)

    def freeze(self, sequence: int, fixed_pages: Iterable[int], journal: range) -> None:
        """Copy what a writer overwrites. It is sound if the copy still has that superblock.

        The journal is read from its end, so that no record is found without those before it.
        """
        lock = _byte(_OPENING, min(sequence, _OPENING[0] - 1))
        self._take([lock])
        pages = self._copy(reversed(journal))
        page_count = os.fstat(self.descriptor).st_size // PAGE_SIZE
        fixed = self._copy(fixed_pages)
        self.state = FileState(pages | fixed, page_count, tuple(fixed), journal, (lock,))

    def narrow(
        self, map_name: int, runs: Iterable[Range], records: Collection[int], mark: bytes
    ) -> None:
        """Hold only an extent map's pages and these runs. The journal has `records` in use."""
        state = self.state
        if state is None or state.mark:
            return
        unused = {page: b"" for page in state.journal if page not in records}
        self.state = state._replace(pages=state.pages | unused, mark=mark)
        if map_name < _MAPS[1] - _MAPS[0]:
            spans = [(first * PAGE_SIZE, end * PAGE_SIZE) for first, end in _joined(runs)]
            self.state = self.state._replace(locks=(_byte(_MAPS, map_name), *spans))
            self._take(self.state.locks)
            range_locks.release(self.descriptor, _OPENING)

    def adopt(self, state: FileState) -> bool:
        """Read the state of another open file, unless its pages may have been reused."""
        self._take(state.locks)
        self.state = state
        if self.is_newest() or all(map(self._is_locked_by_others, state.locks)):
            return True
        self.let_go()
        return False

    def resume(self, descriptor: int) -> bool:
        """Lock our state again, in the file opened anew. Says whether it is still the newest."""
        assert self.state
        self.descriptor = descriptor
        self._take(self.state.locks)
        return self.is_newest()

    def let_go(self) -> None:
        self.state = None
        for span in (_PAGES, _OPENING, _MAPS):
            range_locks.release(self.descriptor, span)

    def is_newest(self) -> bool:
        """A commit changes a superblock, or else begins a record where the journal ended."""
        state = self.state
        assert state
        end = next((page for page in state.journal if not state.pages.get(page)), None)
        if end is not None and state.mark in self._read(end)[:_MARKED_BYTES]:
            return False
        for page in state.fixed_pages:  # Padding a copy is far quicker than stripping a page.
            if self._read(page) != state.pages[page].ljust(PAGE_SIZE, b"\0"):
                return False
        return True

    def _is_locked_by_others(self, span: Range) -> bool:
        locked = range_locks.of_others(self.descriptor, span)
        return sum(end - start for start, end in locked) == span[1] - span[0]

    def _take(self, spans: Iterable[Range]) -> None:
        for span in spans:
            if not range_locks.take(self.descriptor, span):
                raise ImageBusyError("another program has locked the image's file: end that first")

    def _copy(self, pages: Iterable[int]) -> dict[int, bytes]:
        """A bad sector is left out, for those who know what to do about it."""
        copies = {}
        for page in pages:
            with ignoring(errno.EIO):
                data = self._read(page)
                copies[page] = b"" if data == _ZEROS else data.rstrip(b"\0")
        return copies

    def _read(self, page: int) -> bytes:
        return os.pread(self.descriptor, PAGE_SIZE, page * PAGE_SIZE).ljust(PAGE_SIZE, b"\0")


def _byte(span: Range, number: int) -> Range:
    return span[0] + number, span[0] + number + 1


def _joined(runs: Iterable[Range]) -> list[Range]:
    """A few runs that cover these, across their narrowest gaps."""
    joined: list[Range] = []
    for first, end in sorted(runs):
        if joined and first <= joined[-1][1]:
            first, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((first, end))
    gaps = [(before[1], after[0]) for before, after in pairwise(joined)]
    kept = sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[: _MAX_RUNS - 1])
    edges = [joined[0][0], *chain.from_iterable(kept), joined[-1][1]] if joined else []
    return list(zip(edges[::2], edges[1::2], strict=True))
