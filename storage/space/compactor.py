"""Compaction: moving blocks, which keep their keys, to join free space and to empty the tail.

The image is viewed in segments of about 1 MiB. There is no map from places to keys, so each pass
first walks the key table to learn what lives in the segments that it will empty.
"""

from array import array
from collections import defaultdict
from collections.abc import Generator, Iterator

from fusefs.storage.checkpoint import Checkpointer
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.entry import Entry
from fusefs.storage.file_block.extent_map import GROUP_PAGES, PageSet, groups_for
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.paged_table import PagedTable, level_of
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for
from fusefs.storage.progress import Progress
from fusefs.storage.space.account import Account
from fusefs.storage.space.holes import Holes

SEGMENT_PAGES = GROUP_PAGES // 8
SEGMENT_BYTES = SEGMENT_PAGES * PAGE_SIZE

_SEGMENTS_PER_PASS = 4096
_CHECKPOINT_BYTES = 16 << 20
_PAGES_PER_STEP = 16


def _segments_of(entry: Entry) -> set[int]:
    last = entry.stored_bytes - 1
    return {(offset + end) // SEGMENT_BYTES for offset in entry.places for end in (0, last)}


class Compactor:
    """One run of compaction, in short steps. The store may be used between them."""

    def __init__(
        self, blocks: FileBlock, checkpointer: Checkpointer, account: Account, holes: Holes | None
    ) -> None:
        """With `holes`, what it empties goes back to a host that is nearly full."""
        self._blocks = blocks
        self._pool = blocks.pool
        self._checkpointer = checkpointer
        self._account = account
        self._holes = holes
        self._keys: defaultdict[int, array[int]] = defaultdict(lambda: array("Q"))
        self._table_pages: defaultdict[int, list[tuple[PagedTable, int]]] = defaultdict(list)
        self._progress = Progress(0, 0)
        self._moved_bytes = 0  # Since the last checkpoint.

    def defragment(self, dense_percent: int = 94, limit: int | None = None) -> Iterator[Progress]:
        """Empty each sparsely used segment, sparsest first, by packing its blocks elsewhere."""
        live = yield from self._survey()
        dense_bytes = SEGMENT_BYTES * dense_percent // 100
        sparse = sorted((s for s, size in live.items() if size < dense_bytes), key=live.__getitem__)
        sparse = sparse[:limit]
        try:
            for start in range(0, len(sparse), _SEGMENTS_PER_PASS):
                segments = sparse[start : start + _SEGMENTS_PER_PASS]
                yield from self._locate(segments, live)
                avoided = _pages_of(segments)
                emptied: list[int] = []
                self._pool.reset(avoided)
                for segment in segments:
                    if not self._pool.is_restricted:
                        self._pool.reset(avoided)
                    while not self._empty(segment):
                        if self._moved_bytes:
                            self._readmit(emptied, avoided)
                        elif avoided.masks != (only_this := _pages_of([segment])).masks:
                            self._pool.reset(avoided := only_this)  # Any gap will have to do.
                        else:
                            return
                    emptied.append(segment)
                    if self._moved_bytes > _CHECKPOINT_BYTES:
                        self._readmit(emptied, avoided)
                    yield self._advance(live[segment])
                self._checkpoint()
        finally:
            self._pool.reset()

    def move_down(self, ceiling_page: int, limit_page: int) -> Iterator[Progress]:
        """Move everything below a ceiling, which rises towards a limit if it proves too low."""
        live = yield from self._survey()
        high = sorted((s for s in live if s >= ceiling_page // SEGMENT_PAGES), reverse=True)
        self._pool.reset(ceiling_page=ceiling_page)
        try:
            for start in range(0, len(high), _SEGMENTS_PER_PASS):
                segments = high[start : start + _SEGMENTS_PER_PASS]
                yield from self._locate(segments, live)
                for segment in segments:
                    if not self._pool.is_restricted:
                        self._pool.reset(ceiling_page=ceiling_page)
                    while not self._empty(segment, ceiling_page):
                        if self._moved_bytes:
                            self._checkpoint()
                        elif ceiling_page < limit_page:
                            ceiling_page += max(32, ceiling_page // 128)
                            ceiling_page = min(ceiling_page, limit_page)
                        else:
                            return
                        self._pool.reset(ceiling_page=ceiling_page)
                    if self._moved_bytes > _CHECKPOINT_BYTES:
                        self._checkpoint()
                    yield self._advance(live[segment])
            self._pool.reset(ceiling_page=ceiling_page)
            self._checkpoint()
        finally:
            self._pool.reset()

    def vacate(self, page: int, count: int) -> Iterator[Progress]:
        """Try to free a few pages within one segment, and leave them out of the pool."""
        segment = page // SEGMENT_PAGES
        self._checkpoint()
        yield from self._locate([segment], {segment: SEGMENT_BYTES})
        self._keys[segment] = array(
            "Q", (key for key in self._keys[segment] if self._lies_in(key, page, count))
        )
        avoided = PageSet()
        avoided.add(page, count)
        self._pool.reset(avoided)
        try:
            self._empty(segment)
            self._checkpoint()
        finally:
            self._pool.reset()

    def _lies_in(self, key: int, page: int, count: int) -> bool:
        entry = self._blocks.keys.get(key)
        low, high = page * PAGE_SIZE - entry.stored_bytes, (page + count) * PAGE_SIZE
        return any(low < offset < high for offset in entry.places)

    def _survey(self) -> Generator[Progress, None, dict[int, int]]:
        """The live bytes of each segment that has any."""
        self._checkpoint()
        live = {}
        for group in range(groups_for(self._pool.page_count)):
            counts = self._blocks.extent_map.counts(group)
            for start in range(0, GROUP_PAGES, SEGMENT_PAGES):
                if size_bytes := sum(counts[start : start + SEGMENT_PAGES]):
                    live[(group * GROUP_PAGES + start) // SEGMENT_PAGES] = size_bytes
            if not group % _PAGES_PER_STEP:
                yield self._progress
        return live

    def _locate(self, segments: list[int], live: dict[int, int]) -> Iterator[Progress]:
        wanted = set(segments)
        done, total = self._progress
        self._progress = Progress(done, total + sum(live[segment] for segment in segments))
        keys = self._blocks.keys
        for table in (keys.table, self._blocks.extent_map.table):
            for count, (name, entry) in enumerate(table.walk()):
                for segment in _segments_of(entry) & wanted:
                    self._table_pages[segment].append((table, name))
                if table is keys.table and not level_of(name):
                    for key, block in keys.entries_in(name):
                        for segment in _segments_of(block) & wanted:
                            self._keys[segment].append(key)
                if not count % _PAGES_PER_STEP:
                    yield self._progress

    def _empty(self, segment: int, ceiling_page: int = 0) -> bool:
        """Move out what lives in a segment above a ceiling. False if there is no room just now."""
        blocks, keys = self._blocks, self._keys[segment]
        keys.reverse()
        try:
            while keys:
                entry = blocks.find_key(keys[-1])
                if isinstance(entry, Entry) and _must_move(entry, segment, ceiling_page):
                    size_bytes = entry.stored_bytes * len(entry.places)
                    # No checkpoint gives back the places that a reader holds.
                    kept_bytes = self._account.headroom_bytes if blocks.readers.any else 0
                    if not self._account.ensure(size_bytes + kept_bytes):
                        return False
                    try:
                        blocks.relocate(keys[-1])
                        self._moved_bytes += size_bytes
                    except DamageError:
                        pass  # It stays where it is, as evidence for fsck.
                keys.pop()
        finally:
            keys.reverse()
            blocks.place_staged()
        for table, name in self._table_pages.pop(segment, ()):
            if _must_move(table.entry_of(name), segment, ceiling_page):
                table.edit(name)
        return True

    def _readmit(self, emptied: list[int], avoided: PageSet) -> None:
        """Checkpoint, so that the emptied segments are free and can take the next blocks."""
        self._checkpoint()
        while emptied:
            avoided.remove(emptied.pop() * SEGMENT_PAGES, SEGMENT_PAGES)
        self._pool.reset(avoided)

    def _checkpoint(self) -> None:
        self._checkpointer.checkpoint(release_journal=True)
        self._moved_bytes = 0
        if self._holes:
            self._holes.punch_if_host_is_short()

    def _advance(self, size_bytes: int) -> Progress:
        self._progress = Progress(self._progress.done + size_bytes, self._progress.total)
        return self._progress


def _must_move(entry: Entry, segment: int, ceiling_page: int) -> bool:
    if segment not in _segments_of(entry):
        return False
    return pages_for(max(entry.places) + entry.stored_bytes) > ceiling_page


def _pages_of(segments: list[int]) -> PageSet:
    pages = PageSet()
    for segment in segments:
        pages.add(segment * SEGMENT_PAGES, SEGMENT_PAGES)
    return pages
