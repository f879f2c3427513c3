"""The inventory: every block of a view, with each of its copies read and verified."""

from collections.abc import Iterator
from enum import IntEnum

from xxhash import xxh3_64_intdigest

from fusefs.storage.check.findings import Findings
from fusefs.storage.check.sparse_array import SparseArray
from fusefs.storage.check.tables import sweep
from fusefs.storage.check.view import StoreView
from fusefs.storage.counts.space_map import KEYS_PER_BITMAP
from fusefs.storage.file_block.entry import Encoded, Entry
from fusefs.storage.file_block.paged_table import level_of
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.foreign import ForeignBlocks
from fusefs.storage.page_id import (
    FIRST_DATA_KEY,
    FOREIGN,
    GENERATION_LIMIT,
    KEY_BITS,
    KEY_MASK,
    PageId,
    describe,
)
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer
from fusefs.storage.transactions.cached_extent import CachedExtent

_STEP_BYTES = 512 << 10


class Held(IntEnum):
    """What a key holds."""

    NOTHING = 0
    DATA = 1
    METADATA = 2
    RUINS = 3  # No copy of it is good.


_HELD = tuple(Held)


class Inventory:
    def __init__(self, view: StoreView, findings: Findings) -> None:
        self.block_count = self.done_bytes = self.last_generation = 0
        self.weak: dict[int, Entry] = {}  # Keys with one bad copy.
        # If it is set, the file data has just been read, and only these keys are read again.
        self.suspects: set[int] | None = None
        self.foreign: ForeignBlocks | None = None  # Without it, a foreign link leads nowhere.
        self._view = view
        self._findings = findings
        self._records = SparseArray()  # By key: generation, decoded size and kind, in one number.
        self._end = view.blocks.cache.pages.io.page_count() * PAGE_SIZE
        # Beyond the keys that were ever used, since a freed block may be found and need its own.
        used_keys = view.counts.bitmap_count * KEYS_PER_BITMAP if view.counts else 0
        self._free_key = FIRST_DATA_KEY + (used_keys if used_keys < KEY_MASK // 2 else 0)

    def take(self) -> Iterator[None]:
        blocks, dirty = self._view.blocks, self._view.nodes.dirty
        pause_at = 0
        for name, _ in sweep(blocks.keys.table):
            for key, entry in () if level_of(name) else blocks.keys.entries_in(name):
                if key not in dirty and blocks.find_key(key) == entry:
                    if self._was_verified(key, entry):
                        self._set(key, entry.generation, entry.raw_bytes, Held.DATA)
                    else:
                        self._note(key, entry, self._good_copy(key, entry))
                if self.done_bytes > pause_at:
                    pause_at = self.done_bytes + _STEP_BYTES
                    yield
            yield
        for key, block in blocks.staged.items():
            self._note(key, block, block.stored)
        for key, node in dirty.items():
            self._set(key, node.page_id >> KEY_BITS, 0, Held.METADATA)

    def holds(self, page_id: PageId) -> Held:
        record = self._records[page_id & KEY_MASK]
        return _HELD[record & 3] if record >> 32 == page_id >> KEY_BITS else Held.NOTHING

    def data_bytes(self, page_id: PageId) -> int:
        """The size of a readable block of data. Anything else has none."""
        if self.foreign and page_id & FOREIGN:
            return self.foreign.data_bytes(page_id)
        record = self._records[page_id & KEY_MASK]
        is_data = record & 3 == Held.DATA and record >> 32 == page_id >> KEY_BITS
        return (record & 0xFFFFFFFF) >> 2 if is_data else 0

    def page_id_of(self, key: int) -> PageId:
        return self._records[key] >> 32 << KEY_BITS | key

    def blocks(self) -> Iterator[tuple[int, PageId, Held]]:
        for key, record in self._records.items():
            yield key, record >> 32 << KEY_BITS | key, _HELD[record & 3]

    def add_node(self, node: CachedExtent) -> PageId:
        """Put a node that a repair has made into the view, under a PageId that was never used."""
        while self._records[self._free_key]:
            self._free_key += 1
        counts = self._view.counts
        generation = max(self.last_generation, counts.laps if counts else 0) + 1
        generation = min(generation, GENERATION_LIMIT - 1)
        node.page_id = generation << KEY_BITS | self._free_key
        self._records[self._free_key] = generation << 32 | Held.METADATA
        self._view.nodes.install(node)
        return node.page_id

    def add_found(self, key: int, block: CachedExtent | Encoded | Entry) -> bool:
        """Put a freed block back into the view, if it is still good and its key is vacant."""
        is_vacant = self.holds(self.page_id_of(key)) in (Held.NOTHING, Held.RUINS)
        if not (is_vacant and FIRST_DATA_KEY <= key <= KEY_MASK):
            return False
        good = self._good_copies(block) if isinstance(block, Entry) else []
        if isinstance(block, Entry) and not good:
            return False
        self._view.forget(key)
        if isinstance(block, Entry):
            self._view.blocks.keys.replace(key, block)
            self._note(key, block, good[0])
            if len(good) < len(block.places):
                self.weak[key] = block
        elif isinstance(block, Encoded):
            self._view.blocks.stage(key, block)
            self._note(key, block, block.stored)
        else:
            self._view.nodes.install(block)
            self._set(key, block.page_id >> KEY_BITS, 0, Held.METADATA)
        return True

    def _was_verified(self, key: int, entry: Entry) -> bool:
        if self.suspects is None or key in self.suspects or entry.is_metadata:
            return False
        return is_plausible(entry) and key <= KEY_MASK and entry.generation < GENERATION_LIMIT

    def _good_copies(self, entry: Entry) -> list[Buffer]:
        if not is_plausible(entry):
            return []
        read, size_bytes = self._view.blocks.cache.read_uncached, entry.stored_bytes
        copies = [read(at, size_bytes) for at in entry.places if at + size_bytes <= self._end]
        self.done_bytes += size_bytes
        return [copy for copy in copies if xxh3_64_intdigest(copy) == entry.checksum]

    def _good_copy(self, key: int, entry: Entry) -> Buffer | None:
        good = self._good_copies(entry)
        if good and len(good) < len(entry.places):
            page_id = entry.generation << KEY_BITS | key
            self.weak[key] = entry
            kind = "metadata" if entry.is_metadata else "data"
            self._findings.add_bad_copy(f"{kind} {describe(page_id)}", page_id)
        return good[0] if good else None

    def _note(self, key: int, block: Encoded | Entry, stored: Buffer | None) -> None:
        """Metadata is decoded later, by whatever follows the links to it."""
        if stored is None or key > KEY_MASK or block.generation >= GENERATION_LIMIT:
            self._set(key, block.generation % GENERATION_LIMIT, 0, Held.RUINS)
        elif block.is_metadata:
            self._set(key, block.generation, 0, Held.METADATA)
        else:
            page_id = block.generation << KEY_BITS | key
            size_bytes = self._view.blocks.codec.decoded_bytes(stored, block, page_id)
            self._set(key, block.generation, size_bytes, Held.DATA if size_bytes else Held.RUINS)

    def _set(self, key: int, generation: int, size_bytes: int, held: Held) -> None:
        self._records[key] = generation << 32 | size_bytes << 2 | held
        self.block_count += 1
        if held is not Held.RUINS:
            self.last_generation = max(self.last_generation, generation)
