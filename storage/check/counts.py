"""Comparing the space maps with the links that were counted."""

from collections.abc import Iterator

from fusefs.storage.check.findings import Findings
from fusefs.storage.check.inventory import Held, Inventory
from fusefs.storage.check.sparse_array import SparseArray
from fusefs.storage.counts.data_map import DataMap
from fusefs.storage.counts.page_allocator import COLLECTABLE
from fusefs.storage.counts.space_map import KEYS_PER_BITMAP, OVERFLOW
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_BITS, KEY_MASK, describe

_STEP_KEYS = 1024
_WRONG_COUNT = "a reference count is wrong"


class CountCheck:
    def __init__(self, counts: DataMap, inventory: Inventory, findings: Findings) -> None:
        self.has_leaked_nodes = False
        self._counts = counts
        self._inventory = inventory
        self._findings = findings
        self._map_pages: set[int] = set()  # The keys that the maps were found to use.

    def check(self, links: SparseArray, waiting: SparseArray) -> Iterator[None]:
        """`waiting` marks the keys that the recycler is yet to free."""
        try:
            yield from self._check_blocks(links, waiting)
            yield from self._check_bitmaps()
            yield from self._check_overflow()
            self._check_metadata_map()
        except DamageError as error:
            self._findings.add(f"a space map is damaged: {error.strerror}")

    def _check_blocks(self, links: SparseArray, waiting: SparseArray) -> Iterator[None]:
        counts, tally, allocated = self._counts, self._findings.tally, 0
        for key, page_id, held in self._inventory.blocks():
            if key < FIRST_DATA_KEY:
                continue
            allocated += 1
            link_count, position = links[key], key - FIRST_DATA_KEY
            count = counts.count(key) if key <= KEY_MASK else 0
            if not link_count and not waiting[key]:
                tally("a block has leaked", describe(page_id))
                self.has_leaked_nodes |= held is Held.METADATA
            elif count != COLLECTABLE + link_count:
                tally(_WRONG_COUNT, f"{describe(page_id)} has {count}, not {1 + link_count}")
            if (page_id >> KEY_BITS, position) >= (counts.laps, counts.rover) or (
                position >= counts.bitmap_count * KEYS_PER_BITMAP
            ):
                tally("the allocator could give out a name twice", describe(page_id))
            if not allocated % _STEP_KEYS:
                yield
        if allocated != counts.allocated:
            self._findings.add(f"the data map counts {counts.allocated} blocks, not {allocated}")

    def _check_bitmaps(self) -> Iterator[None]:
        counts = self._counts
        for name, bitmaps in counts.index.walk():
            self._claim(name)
            for index, key in bitmaps:
                self._claim(key)
                if index >= counts.bitmap_count or counts.index.get(index) != key:
                    raise DamageError(f"bitmap {index} is out of place")
                for done, used in enumerate(counts.used_keys(index), 1):
                    self._require_block(used)
                    if not done % _STEP_KEYS:
                        yield
        for key in counts.changes:
            self._require_block(key)

    def _require_block(self, key: int) -> None:
        inventory = self._inventory
        if not inventory.holds(inventory.page_id_of(key)) and self._counts.count(key):
            self._findings.tally(_WRONG_COUNT, f"key {key} is counted, but has no block")

    def _check_overflow(self) -> Iterator[None]:
        counts = self._counts
        for name, large_counts in counts.overflow.walk():
            self._claim(name)
            for key, count in large_counts:
                if key not in counts.changes and not (
                    key in counts.keys and OVERFLOW <= count == counts.count(key)
                ):
                    self._findings.tally(_WRONG_COUNT, f"key {key} has a stray count of {count}")
            yield

    def _check_metadata_map(self) -> None:
        metadata = self._counts.metadata
        counted: set[int] = set()
        for index in range(metadata.bitmap_count):
            self._claim(index * KEYS_PER_BITMAP)
            counted.update(metadata.used_keys(index))
        stored = set()
        for key, page_id, held in self._inventory.blocks():
            if key >= FIRST_DATA_KEY:
                break
            stored.add(key if page_id == key and held is Held.METADATA else -key - 1)
        if not (
            self._map_pages == counted == stored
            and metadata.allocated == len(counted)
            and all(metadata.count(key) == 1 for key in counted)
        ):
            self._findings.add("the metadata map does not match the pages that the maps use")

    def _claim(self, key: int) -> None:
        if key in self._map_pages:
            raise DamageError(f"page {key} is used twice")
        self._map_pages.add(key)
