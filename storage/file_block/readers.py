"""The pages that other readers of the image's file still need, and so no writer may reuse.

A reader names its checkpoint's extent map, which says what was live then. So it holds no more than
its own state, however long it stays, and a writer that comes later can tell what that is.
"""

from collections import deque
from collections.abc import Callable, Collection, Generator
from contextlib import suppress

from xxhash import xxh3_64_intdigest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import RAW, Codec, Domain
from fusefs.storage.file_block.entry import Entry
from fusefs.storage.file_block.extent_map import (
    GROUP_PAGES,
    ExtentMap,
    PageSet,
    groups_for,
    live_mask,
)
from fusefs.storage.file_block.paged_table import TABLE_PAGE_BYTES, PagedTable, TableRoot
from fusefs.storage.file_block.reader import EntryReader
from fusefs.storage.file_block.superblock import Superblock
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for
from fusefs.storage.pages.sharing import Needs
from fusefs.storage.progress import Progress

# A map's name is its root's page, its height, and the end of the root's checksum.
_HEIGHT_BITS, _CHECK_BITS = 3, 18
_ALL = int.from_bytes(b"\1" * GROUP_PAGES)
_CACHED_PAGES = _MAX_QUARANTINES = 16
_GROUPS_PER_STEP, _QUICK_GROUPS = 64, 256


def _name_of(root: TableRoot) -> int:
    place = root.entry.offset // PAGE_SIZE << _HEIGHT_BITS | root.height
    return place << _CHECK_BITS | root.entry.checksum % (1 << _CHECK_BITS)


class OtherReaders:
    """`on_freed` is told the groups in which readers may have left free pages."""

    def __init__(
        self,
        cache: BlockCache,
        codec: Codec,
        extent_map: ExtentMap,
        superblock: Superblock,
        on_freed: Callable[[set[int]], None],
    ) -> None:
        self._sharing = cache.pages.io._sharing
        self._reader = EntryReader(cache, codec)
        self._extent_map = extent_map
        self._superblock = superblock
        self._on_freed = on_freed
        self._needs = Needs()
        self._maps: dict[int, PagedTable | None] = {}  # None if it cannot be read.
        self._runs = PageSet()
        # What each checkpoint freed while a reader of an earlier one was still opening.
        self._quarantine: dict[int, PageSet] = {}
        self._first_sequence = superblock.sequence  # What was freed up to it is not known.
        self._asked_groups: set[int] = set()
        self._adopted: list[tuple[int, int]] = []
        self._held_bytes: int | None = None

    @property
    def any(self) -> bool:
        """Whether there were any at the last look."""
        return self._needs != Needs()

    @property
    def are_behind(self) -> bool:
        """Whether any of those has a state from before the last checkpoint."""
        is_opening = self._is_opening_before(self._superblock.sequence)
        return is_opening or bool(self._maps.keys() - {_name_of(self._superblock.extent_map)})

    def look(self) -> None:
        needs = self._sharing.needs() if self._sharing else self._needs
        if needs == self._needs:
            return
        runs, limit = PageSet(), self._reader.cache.pages.io.page_count()
        for first, end in needs.runs:
            runs.add(first, min(end, limit) - first)
        self._maps = {name: self._maps.get(name) or self._load(name) for name in needs.maps}
        self._needs, self._runs, self._held_bytes = needs, runs, None
        self._quarantine = {
            sequence: pages
            for sequence, pages in self._quarantine.items()
            if self._is_opening_before(sequence)
        }
        self._extent_map.readers = self if self.any else None
        groups, self._asked_groups = self._asked_groups, set()
        self._on_freed(groups)

    def after_checkpoint(self, superblock: Superblock, freed: PageSet) -> None:
        """Call once its superblock is written, and before the quarantine ends."""
        self._superblock, self._held_bytes = superblock, None
        self.look()
        if self._is_opening_before(superblock.sequence):
            self._quarantine[superblock.sequence] = freed
            if len(self._quarantine) > _MAX_QUARANTINES:  # It has been stopped, perhaps for good.
                freed.update(self._quarantine.pop(min(self._quarantine)))

    def mask(self, group: int) -> int:
        """A group's pages as bytes, of which those that are needed are not zero."""
        self._asked_groups.add(group)
        if not self._is_opening_before(self._first_sequence):
            with suppress(DamageError):
                return self._known_mask(group)
        return _ALL

    def held_bytes(self) -> Generator[Progress, None, int]:
        """The pages that would be free without them."""
        self.look()
        pages, group_count = 0, self._group_count if self.any else 0
        for group in range(group_count):
            with suppress(DamageError):
                live = live_mask(self._extent_map.table, group)
                either = live | self._known_mask(group)
                pages += live.to_bytes(GROUP_PAGES).count(0) - either.to_bytes(GROUP_PAGES).count(0)
            if not (group + 1) % _GROUPS_PER_STEP:
                yield Progress(group, group_count)
                self.look()
        self._held_bytes = pages * PAGE_SIZE
        return self._held_bytes

    def recent_held_bytes(self, *, if_quick: bool = False) -> int:
        """The same, counted at most once a checkpoint. `if_quick`, a large image may get 0."""
        if self.any:
            self.look()
            if self._held_bytes is None and not (if_quick and self._group_count > _QUICK_GROUPS):
                deque(self.held_bytes(), maxlen=0)
        return self._held_bytes or 0

    @property
    def _group_count(self) -> int:
        return groups_for(self._reader.cache.pages.io.page_count())

    def let_in(self) -> None:
        if self._sharing:
            self._sharing.let_readers_in()

    def note_adopted(self, offset: int, size_bytes: int) -> None:
        """For a reader, whose journal has a block that its checkpoint has not."""
        if self._sharing and self._sharing.state:
            self._adopted.append((offset // PAGE_SIZE, pages_for(offset + size_bytes)))

    def join(self, records: Collection[int], mark: bytes) -> None:
        """For a reader that has replayed its journal, and now knows just what it needs."""
        if self._sharing:
            runs, self._adopted = self._adopted, []
            self._sharing.narrow(_name_of(self._superblock.extent_map), runs, records, mark)

    def _is_opening_before(self, sequence: int) -> bool:
        return self._needs.oldest_opening is not None and self._needs.oldest_opening < sequence

    def _known_mask(self, group: int) -> int:
        mask = 0
        for pages in (self._runs, *self._quarantine.values()):
            mask |= int.from_bytes(pages.masks.get(group, b""))
        for table in self._maps.values():
            if table is None:
                raise DamageError("a reader's extent map is damaged")
            mask |= live_mask(table, group)
        return mask

    def _load(self, name: int) -> PagedTable | None:
        page, height = divmod(name >> _CHECK_BITS, 1 << _HEIGHT_BITS)
        size_bytes = TABLE_PAGE_BYTES + self._reader.codec.overhead_bytes
        try:
            stored = self._reader.cache.read_uncached(page * PAGE_SIZE, size_bytes)
        except OSError:
            return None
        checksum = xxh3_64_intdigest(stored)
        entry = Entry(page * PAGE_SIZE, 0, checksum, 0, size_bytes, TABLE_PAGE_BYTES, RAW)
        root = TableRoot(entry, height)
        if _name_of(root) != name:
            return None
        return PagedTable(self._reader, Domain.EXTENT_MAP, root, _CACHED_PAGES)
