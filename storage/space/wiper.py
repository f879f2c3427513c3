"""Erasing from the image every byte that no live block holds.

Dead bytes lie in the journal, in free pages, and beside live blocks that were packed into the same
page. A page with a live byte is never overwritten, so those blocks move first. That leaves new dead
bytes, but only copies of live ones, as does whatever the store does between the steps.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator
from time import monotonic
from typing import NamedTuple

from fusefs.storage.checkpoint import Checkpointer
from fusefs.storage.errors import DamageError, no_space
from fusefs.storage.file_block.entry import Entry
from fusefs.storage.file_block.extent_map import GROUP_PAGES, groups_for
from fusefs.storage.page_id import KEY_MASK, PageId
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.progress import Progress
from fusefs.storage.space.policy import Space
from fusefs.storage.transactions.manager import TransactionManager

_GROUPS_PER_PASS = 512
_LEAVES_PER_STEP = 8
_PAGES_PER_STEP = 16
_RUN_PAGES = 500
_MIN_HOLE_PAGES = 16
_PATIENCE_SECONDS = 2
_ZERO_PAGE = bytes(PAGE_SIZE)

_Tenants = dict[int, list[tuple[PageId, Entry, int]]]  # By page: each block, and its offset there.


class Remnants(NamedTuple):
    """What has kept dead bytes in the image."""

    damaged_count: int  # Blocks that could not move, or be recycled.
    has_readers: bool  # Of an earlier state.


class Wiper:
    """One run, in short steps. The store may be used between them."""

    def __init__(self, manager: TransactionManager, checkpointer: Checkpointer, space: Space):
        self._manager = manager
        self._blocks = manager.blocks
        self._pages = manager.blocks.cache.pages
        self._checkpointer = checkpointer
        self._space = space
        self._damaged_count = 0

    def run(self) -> Generator[Progress, None, Remnants]:
        yield from self._space.reclaimer.drain_recycler()
        self._checkpointer.checkpoint(release_journal=True)
        page_count = self._pages.io.page_count()
        total_bytes = 2 * page_count * PAGE_SIZE
        for first in range(0, groups_for(self._blocks.pool.page_count), _GROUPS_PER_PASS):
            progress = Progress(first * GROUP_PAGES * PAGE_SIZE, total_bytes)
            tenants = yield from self._tenants(first, progress)
            for count, page in enumerate(sorted(tenants)):
                if self._has_dead_bytes(page, tenants[page]):
                    self._evict(tenants[page])
                if not count % _PAGES_PER_STEP:
                    yield Progress(page * PAGE_SIZE, total_bytes)
        for _ in range(2):  # The older superblock must not lead to what is about to go.
            self._checkpointer.checkpoint(release_journal=True)
        self._manager.journal.erase()
        readers, deadline = self._blocks.readers, monotonic() + _PATIENCE_SECONDS
        readers.look()
        while (has_readers := readers.are_behind) and monotonic() < deadline:
            yield Progress(total_bytes // 2, total_bytes)
            readers.look()
        for start in range(0, max(page_count, self._pages.io.page_count()), _RUN_PAGES):
            self._clear_free_pages(start, min(start + _RUN_PAGES, self._pages.io.page_count()))
            yield Progress(min((page_count + start) * PAGE_SIZE, total_bytes), total_bytes)
        for _ in self._pages.io._dropping_remnants():
            yield Progress(total_bytes, total_bytes)
        self._blocks.cache.sync()
        return Remnants(self._damaged_count, has_readers)

    def _tenants(self, first_group: int, progress: Progress) -> Generator[Progress, None, _Tenants]:
        """Of the pages that are partly live. The tables' own pages have no others beside them."""
        partial: set[int] = set()
        for group in range(first_group, first_group + _GROUPS_PER_PASS):
            if group * GROUP_PAGES >= self._blocks.pool.page_count:
                break
            counts = enumerate(self._blocks.extent_map.counts(group), group * GROUP_PAGES)
            partial.update(page for page, size_bytes in counts if 0 < size_bytes < PAGE_SIZE)
            yield progress
        tenants: _Tenants = defaultdict(list)
        for count, leaf in enumerate(self._blocks.keys.by_leaf()):
            for page_id, entry in leaf:
                for offset in entry.places:
                    ends = {offset // PAGE_SIZE, (offset + entry.stored_bytes - 1) // PAGE_SIZE}
                    for page in ends & partial:
                        tenants[page].append((page_id, entry, offset - page * PAGE_SIZE))
            if not count % _LEAVES_PER_STEP:
                yield progress
        return tenants

    def _has_dead_bytes(self, page: int, tenants: list[tuple[PageId, Entry, int]]) -> bool:
        data = bytearray(self._blocks.cache.read_uncached(page * PAGE_SIZE, PAGE_SIZE))
        for _, entry, offset in tenants:
            start, end = max(0, offset), min(PAGE_SIZE, offset + entry.stored_bytes)
            data[start:end] = _ZERO_PAGE[start:end]
        return data != _ZERO_PAGE

    def _evict(self, tenants: list[tuple[PageId, Entry, int]]) -> None:
        blocks = self._blocks
        for page_id, entry, _ in tenants:
            if not self._is_at(page_id, entry):
                continue
            if not self._space.make_room_to_move(entry.stored_bytes * len(entry.places)):
                raise no_space()
            try:
                blocks.relocate(page_id & KEY_MASK)
            except DamageError:
                self._damaged_count += 1
            blocks.spill()

    def _is_at(self, page_id: PageId, entry: Entry) -> bool:
        found = self._blocks.find(page_id)
        return isinstance(found, Entry) and not {*found.places}.isdisjoint(entry.places)

    def _clear_free_pages(self, start: int, end: int) -> None:
        """Within one group. A hole is read back too, since a host need not zero it."""
        blocks = self._blocks
        for page, count in self._free_runs(start, end, are_unclaimed=True):
            if count >= _MIN_HOLE_PAGES or self._pages.io.is_remote:
                self._pages.discard(page, count)
        for page, count in self._free_runs(start, end, are_unclaimed=False):
            data = bytes(blocks.cache.read_uncached(page * PAGE_SIZE, count * PAGE_SIZE))
            first = None
            for at in range(count + 1) if data != bytes(len(data)) else ():
                # Only pages that hold something are written, so a full host needs no more room.
                is_used = at < count and not data.startswith(_ZERO_PAGE, at * PAGE_SIZE)
                if is_used and first is None:
                    first = at
                elif not is_used and first is not None:
                    zeros = bytes((at - first) * PAGE_SIZE)
                    blocks.cache.write_uncached(page + first, [zeros], len(zeros))
                    first = None

    def _free_runs(self, start: int, end: int, *, are_unclaimed: bool) -> Iterator[tuple[int, int]]:
        """What the pool has claimed was promised to writers, and must stay backed by the host."""
        excluded = [self._blocks.pool.claimed] * are_unclaimed
        for page, count in self._blocks.extent_map.free_runs(start // GROUP_PAGES, end, *excluded):
            if page + count > start:
                yield max(page, start), page + count - max(page, start)
