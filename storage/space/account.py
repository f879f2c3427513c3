"""The account of space: what is used, what is kept back, and what the next checkpoint will need."""

from contextlib import suppress
from typing import Final

from fusefs.storage.checkpoint import Checkpointer
from fusefs.storage.counts.space_map import KEYS_PER_BITMAP
from fusefs.storage.file_block.extent_map import GROUP_PAGES
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.paged_table import FANOUT
from fusefs.storage.file_block.superblock import MAX_JOURNAL_PAGES
from fusefs.storage.pages.layout import FAR_APART_PAGES, FIXED_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.trees.tree_node import MAX_NODE_BYTES

# What any checkpoint writes: the tables' upper levels, the anchor, and the padding of each run.
_CHECKPOINT_PAGES: Final = 40
_MAX_JOINING_BYTES: Final = 4 << 20
_APART_PAGES: Final = 2 * FAR_APART_PAGES + 64

_FREQUENT_SYNCS: Final = 8
_MIN_DESCRIBE_BYTES: Final = 1 << 20
_MAX_COUNT_CHANGES: Final = 16384
_MAX_DIRTY_TABLE_PAGES: Final = 512


def _reserve_for(live_bytes: int) -> int:
    return (768 << 10) + min(live_bytes // 128, 64 << 20)


class Account:
    def __init__(
        self, blocks: FileBlock, manager: TransactionManager, checkpointer: Checkpointer
    ) -> None:
        self._blocks = blocks
        self._manager = manager
        self._nodes = manager.cache
        self._checkpointer = checkpointer

    @property
    def image_bytes(self) -> int:
        return self._blocks.pool.page_count * PAGE_SIZE

    @property
    def used_bytes(self) -> int:
        """Stored bytes, counting both copies of metadata and what is still on its way there."""
        unwritten = self._blocks.staged_bytes + 2 * self._nodes.dirty_bytes
        return self._blocks.extent_map.live_bytes + unwritten

    @property
    def reserve_bytes(self) -> int:
        """Space that new data may not take, so that a full image can still delete."""
        return _reserve_for(self._blocks.extent_map.live_bytes)

    @property
    def headroom_bytes(self) -> int:
        """The reserve, and room in which to join the free space that rewritten nodes scatter."""
        return self.headroom_after(0)

    def headroom_after(self, data_bytes: int) -> int:
        """What it will be once file data has taken so much more."""
        blocks = self._blocks
        fixed_bytes = (FIXED_PAGES + self._manager.journal.page_count) * PAGE_SIZE
        second_copy_bytes = blocks.extent_map.live_bytes - blocks.keys.stored_bytes - fixed_bytes
        node_bytes = max(0, second_copy_bytes + self._nodes.dirty_bytes)
        node_bytes += data_bytes // 2 if blocks.storing.copies > 1 else 0
        if blocks.has_far_pages:  # Second copies may be of data, so a share stands for nodes.
            node_bytes //= 4
        reserve_bytes = _reserve_for(blocks.extent_map.live_bytes + data_bytes)
        return reserve_bytes + min(node_bytes, _MAX_JOINING_BYTES)

    @property
    def checkpoint_bytes(self) -> int:
        """What even the smallest checkpoint needs."""
        fixed_bytes = _CHECKPOINT_PAGES * PAGE_SIZE + 16 * self._manager.allocator.guest_count
        return fixed_bytes + (self._blocks.storing.copies - 1) * self.apart_bytes

    @property
    def apart_bytes(self) -> int:
        """With so much more free, some of it is far from any block. A tiny image does without."""
        return min(_APART_PAGES, self._blocks.pool.cap_pages // 32) * PAGE_SIZE

    @property
    def spare_bytes(self) -> int:
        """Space that the pool has promised, beyond what the next checkpoint needs."""
        return self._blocks.pool.promised_pages * PAGE_SIZE - self._next_checkpoint_bytes()

    def ensure(self, size_bytes: int, *, grow: bool = True) -> bool:
        """Try to make `spare_bytes` at least this much, from free pages or by growing."""
        return self._blocks.pool.ensure(
            pages_for(self._next_checkpoint_bytes() + size_bytes), grow=grow
        )

    def has_room_for_nodes(self, size_bytes: int) -> bool:
        """Nodes fit into free runs that are too short to promise to data."""
        pages = self._blocks.pool.pages_for_blocks_of(pages_for(MAX_NODE_BYTES) + 1)
        return pages * PAGE_SIZE - self._next_checkpoint_bytes() >= size_bytes

    def limit_unwritten(self) -> None:
        """Call between transactions. It keeps unwritten change, and so memory, within bounds."""
        blocks, nodes = self._blocks, self._nodes
        blocks.apply_frees()
        excess_bytes = nodes.dirty_bytes - nodes.limit_bytes // 4
        if excess_bytes > 0:
            nodes.write_back(1 + excess_bytes * len(nodes.dirty) // nodes.dirty_bytes)
        if (
            len(self._manager.counts.changes) > _MAX_COUNT_CHANGES
            or len(blocks.keys.table.dirty) > _MAX_DIRTY_TABLE_PAGES
            or len(blocks.extent_map.table.dirty) > _MAX_DIRTY_TABLE_PAGES
            or blocks.extent_map.quarantined_bytes > max(16 << 20, self.image_bytes // 16)
        ):
            self._checkpointer.checkpoint()
        self._keep_metadata_near_data()

    def grow_journal(self) -> None:
        """Call when a sync has found the journal full, before the checkpoint that empties it."""
        checkpointer = self._checkpointer
        if checkpointer.recent_syncs < _FREQUENT_SYNCS:
            return
        checkpointer.recent_syncs = 0
        pages = min(8 * self._manager.journal.page_count, MAX_JOURNAL_PAGES)
        if self._blocks.storing.copies > 1:
            pages = max(pages, 4 * FAR_APART_PAGES)  # A short one cannot keep its copies apart.
        pages = min(pages, self._blocks.pool.cap_pages // 16)
        if pages <= self._manager.journal.page_count:
            return  # Asking for room on top of what is spare would grow the image each time.
        with suppress(OSError):
            if self.ensure(max(0, self.spare_bytes) + pages * PAGE_SIZE + self.reserve_bytes):
                checkpointer.journal_pages = max(checkpointer.journal_pages, pages)

    def _keep_metadata_near_data(self) -> None:
        """Else an image that was filled in one burst would lose everything with its tail."""
        extent_map = self._blocks.extent_map
        step_bytes = max(
            _MIN_DESCRIBE_BYTES, extent_map.live_bytes // 8, 4 * self._nodes.dirty_bytes
        )
        if extent_map.live_bytes - self._checkpointer.described_bytes > step_bytes:
            self._nodes.write_back()
            self._blocks.save_keys()
            self._checkpointer.described_bytes = extent_map.live_bytes

    def _next_checkpoint_bytes(self) -> int:
        """A generous estimate of what the next checkpoint will write."""
        blocks, counts = self._blocks, self._manager.counts
        block_count = len(self._nodes.dirty) + len(blocks.staged) // 16
        change_count = len(counts.changes) + len(self._manager.garbage)
        map_pages = (
            len(blocks.keys.table.dirty)
            + len(blocks.extent_map.table.dirty)
            + min(block_count, counts.bitmap_count * KEYS_PER_BITMAP // FANOUT // 4)
            + min(2 * block_count, blocks.pool.page_count // GROUP_PAGES + 1)
            + min(change_count, counts.metadata.allocated)
            + change_count // 128
        )
        node_bytes = self._nodes.dirty_bytes + 64 * len(self._nodes.dirty)
        return (
            self.checkpoint_bytes + 2 * map_pages * PAGE_SIZE + 2 * node_bytes + blocks.staged_bytes
        )
