"""Store: the stack assembled, and the rules for when to log, checkpoint and reserve space."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict

from storage.block_cache import BlockCache
from storage.file_block.extent_map import GROUP_PAGES
from storage.file_block.file_block import FileBlock
from storage.file_block.paged_table import FANOUT
from storage.file_block.superblock import MAX_JOURNAL_PAGES
from storage.header import Settings
from storage.layout import FIXED_PAGES
from storage.nodes.tree_node import MAX_NODE_BYTES
from storage.page_cache import PageCache
from storage.page_io import PAGE_SIZE, PageIO, pages_for
from storage.page_recycler import PageRecycler
from storage.space_map.space_map import KEYS_PER_BITMAP
from storage.transaction import Client, Transaction
from storage.transaction_manager import TransactionManager

# What any checkpoint writes: the tables' upper levels, the anchor, and the padding of each run.
_CHECKPOINT_PAGES = 40
_MAX_JOINING_BYTES = 4 << 20

_FREQUENT_SYNCS = 8
_MIN_DESCRIBE_BYTES = 1 << 20
_MAX_COUNT_CHANGES = 16384
_MAX_DIRTY_TABLE_PAGES = 512


def open_cache(io: PageIO, cache_bytes: int) -> BlockCache:
    return BlockCache(PageCache(io, max(16, cache_bytes // 16 // PAGE_SIZE)))


class Store:
    def __init__(self, blocks: FileBlock, cache_bytes: int) -> None:
        self.blocks = blocks
        self.pages = blocks.cache.pages
        self.manager = TransactionManager(blocks, cache_bytes // 2)
        self.nodes = self.manager.cache
        self.recycler = PageRecycler(self.manager)
        self._journal_pages = blocks.superblock.journal[1]
        self._recent_syncs = 0  # Since the journal's size last changed.
        self._described_bytes = blocks.extents.live_bytes  # When the key table was last written.

    @classmethod
    def create(
        cls, io: PageIO, cache_bytes: int, settings: Settings, passphrase: str | None = None
    ) -> "Store":
        return cls(FileBlock.create(open_cache(io, cache_bytes), settings, passphrase), cache_bytes)

    @classmethod
    def open(
        cls, io: PageIO, cache_bytes: int, passphrase: Callable[[], str] | None = None
    ) -> "Store":
        """Open the last checkpoint and replay the journal. Only a writer changes the image."""
        store = cls(FileBlock.open(open_cache(io, cache_bytes), passphrase), cache_bytes)
        store.manager.replay()
        if io.writable:
            # What a killed writer left in the host's cache must be durable before we build on it.
            store.blocks.cache.sync()
            store.blocks.mend_fixed_pages()
        return store

    @property
    def writable(self) -> bool:
        return self.pages.writable

    @property
    def dirty(self) -> bool:
        """Whether a checkpoint has anything to do."""
        manager = self.manager
        return (
            manager.allocator.log_slot != manager.checkpointed_slot
            or manager.needs_checkpoint
            or bool(self.blocks.extents.table.dirty or self.blocks.staged)
            or self.blocks.has_weak_copies
        )

    @property
    def image_bytes(self) -> int:
        return self.blocks.pool.page_count * PAGE_SIZE

    @property
    def used_bytes(self) -> int:
        """Stored bytes, counting both copies of metadata and what is still on its way there."""
        unwritten = self.blocks.staged_bytes + 2 * self.nodes.dirty_bytes
        return self.blocks.extents.live_bytes + unwritten

    @property
    def reserve_bytes(self) -> int:
        """Space that new data may not take, so that a full image can still delete."""
        return (768 << 10) + min(self.blocks.extents.live_bytes // 128, 64 << 20)

    @property
    def headroom_bytes(self) -> int:
        """The reserve, and room in which to join the free space that rewritten nodes scatter."""
        blocks = self.blocks
        fixed_bytes = (FIXED_PAGES + self.manager.journal.page_count) * PAGE_SIZE
        second_copy_bytes = blocks.extents.live_bytes - blocks.keys.stored_bytes - fixed_bytes
        node_bytes = max(0, second_copy_bytes + self.nodes.dirty_bytes)
        return self.reserve_bytes + min(node_bytes, _MAX_JOINING_BYTES)

    @property
    def checkpoint_bytes(self) -> int:
        """What even the smallest checkpoint needs."""
        return _CHECKPOINT_PAGES * PAGE_SIZE

    @property
    def spare_bytes(self) -> int:
        """Space that is secured, beyond what the next checkpoint needs."""
        return self.blocks.pool.promised_pages * PAGE_SIZE - self._owed_bytes()

    def transaction(self) -> AbstractContextManager[Transaction]:
        return self.manager.transaction(Client.OWNER)

    def secure(self, size_bytes: int, *, grow: bool = True) -> bool:
        """Try to make `spare_bytes` at least this much, from free pages or by growing."""
        return self.blocks.pool.ensure(pages_for(self._owed_bytes() + size_bytes), grow=grow)

    def has_room_for_nodes(self, size_bytes: int) -> bool:
        """Nodes fit into free runs that are too short to promise to data."""
        pages = self.blocks.pool.pages_for_blocks_of(pages_for(MAX_NODE_BYTES) + 1)
        return pages * PAGE_SIZE - self._owed_bytes() >= size_bytes

    def sync(self) -> None:
        """Make every commit durable, by one journal record if they fit in one."""
        allocator = self.manager.allocator
        allocator.sync(allocator.log_slot, self._flush_log)
        self.pages.verify()

    def checkpoint(self, *, release_journal: bool = False) -> None:
        self.pages.require_writable()
        if release_journal:
            self._journal_pages = self._recent_syncs = 0
        self.recycler.store_waiting()
        with self.pages.stopping_on_bugs():
            self.manager.checkpoint(self._journal_pages)
        self._journal_pages = self.manager.journal.page_count
        self._described_bytes = self.blocks.extents.live_bytes
        self.pages.verify()

    def tend(self) -> None:
        """Call between transactions. It keeps unwritten change, and so memory, within bounds."""
        blocks, nodes = self.blocks, self.nodes
        blocks.settle()
        excess_bytes = nodes.dirty_bytes - nodes.limit_bytes // 4
        if excess_bytes > 0:
            nodes.write_back(1 + excess_bytes * len(nodes.dirty) // nodes.dirty_bytes)
        if (
            len(self.manager.counts.changes) > _MAX_COUNT_CHANGES
            or len(blocks.keys.table.dirty) > _MAX_DIRTY_TABLE_PAGES
            or len(blocks.extents.table.dirty) > _MAX_DIRTY_TABLE_PAGES
            or blocks.extents.quarantined_bytes > max(32 << 20, self.image_bytes // 8)
        ):
            self.checkpoint()
        self._keep_metadata_near_data()

    def close(self) -> None:
        """Release the image. What was not made durable is dropped, as by a crash."""
        self.manager.allocator.halt()
        self.manager.allocator.join()
        self.pages.close()

    def statistics(self) -> dict[str, dict[str, int]]:
        """Each layer's counters since the image was opened."""
        counts, nodes = self.manager.counts, self.nodes
        return {
            "page_io": dict(self.pages.io_counters),
            "page_cache": {**self.pages.counters, "pages": len(self.pages)},
            "block_cache": dict(self.blocks.cache.counters),
            "file_block": dict(self.blocks.counters),
            "data_map": {"updates": counts.update_count, "allocated": counts.allocated},
            "metadata_map": {
                "updates": counts.metadata.update_count,
                "page_writes": counts.write_count + counts.metadata.write_count,
                "allocated": counts.metadata.allocated,
            },
            "page_allocator": asdict(self.manager.allocator.statistics()),
            "page_recycler": dict(self.recycler.counters),
            "cached_extent": {
                **nodes.counters,
                "nodes": len(nodes),
                "bytes": nodes.footprint_bytes,
            },
            "journal": dict(self.manager.journal.counters),
        }

    def _keep_metadata_near_data(self) -> None:
        """Else an image that was filled in one burst would lose everything with its tail."""
        extents = self.blocks.extents
        step_bytes = max(_MIN_DESCRIBE_BYTES, extents.live_bytes // 8, 4 * self.nodes.dirty_bytes)
        if extents.live_bytes - self._described_bytes > step_bytes:
            self.nodes.write_back()
            self.blocks.save_keys()
            self._described_bytes = extents.live_bytes

    def _flush_log(self) -> None:
        was_usable = not self.manager.needs_checkpoint
        self._recent_syncs += 1
        if self.manager.write_record():
            return
        if was_usable and self._recent_syncs >= _FREQUENT_SYNCS:  # It is full, and worth growing.
            self._recent_syncs = 0
            pages = min(8 * self.manager.journal.page_count, MAX_JOURNAL_PAGES)
            pages = min(pages, self.blocks.pool.cap_pages // 16)
            with suppress(OSError):
                if self.secure(max(0, self.spare_bytes) + pages * PAGE_SIZE + self.reserve_bytes):
                    self._journal_pages = max(self._journal_pages, pages)
        self.checkpoint()

    def _owed_bytes(self) -> int:
        """A generous estimate of what the next checkpoint will write."""
        blocks, counts = self.blocks, self.manager.counts
        block_count = len(self.nodes.dirty) + len(blocks.staged) // 16
        change_count = len(counts.changes) + len(self.manager.garbage)
        map_pages = (
            len(blocks.keys.table.dirty)
            + len(blocks.extents.table.dirty)
            + min(block_count, counts.bitmap_count * KEYS_PER_BITMAP // FANOUT // 4)
            + min(2 * block_count, blocks.pool.page_count // GROUP_PAGES + 1)
            + min(change_count, counts.metadata.allocated)
            + change_count // 128
        )
        node_bytes = self.nodes.dirty_bytes + 64 * len(self.nodes.dirty)
        return (
            (_CHECKPOINT_PAGES + 2 * map_pages) * PAGE_SIZE + 2 * node_bytes + blocks.staged_bytes
        )
