"""Making transactions durable, by the journal or by a checkpoint, and taking them up again."""

from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_recycler import PageRecycler
from fusefs.storage.transactions.manager import TransactionManager


class Checkpointer:
    def __init__(
        self, blocks: FileBlock, manager: TransactionManager, recycler: PageRecycler
    ) -> None:
        self.journal_pages = blocks.superblock.journal[1]  # Wanted after the next checkpoint.
        self.recent_syncs = 0  # Since the journal's size last changed.
        self.described_bytes = blocks.extent_map.live_bytes  # When the key table was last written.
        self._blocks = blocks
        self._manager = manager
        self._recycler = recycler
        self._checkpointed_slot = 0

    @property
    def dirty(self) -> bool:
        """Whether a checkpoint has anything to do."""
        blocks, manager = self._blocks, self._manager
        return (
            manager.allocator.log_slot != self._checkpointed_slot
            or manager.needs_checkpoint
            or bool(blocks.extent_map.table.dirty or blocks.staged)
            or blocks.has_weak_copies
        )

    def sync(self) -> bool:
        """Make every transaction durable by one journal record. False if only a checkpoint can."""
        allocator = self._manager.allocator
        if not allocator.sync(allocator.log_slot, self._write_record):
            return False
        self._blocks.cache.pages.verify()
        return True

    def _write_record(self) -> bool:
        self.recent_syncs += 1
        return self._manager.write_record()

    def checkpoint(self, *, release_journal: bool = False) -> None:
        """If this fails it may be tried again, and until then nothing else is durable."""
        blocks, manager = self._blocks, self._manager
        blocks.latch.require_writable()
        if release_journal:
            self.journal_pages = self.recent_syncs = 0
        self._recycler.store_waiting()  # This abandons the journal.
        with blocks.latch.tripping_on_bugs():
            manager.cache.write_back()
            manager.counts.save()
            blocks.rewrite_weak()
            blocks.save_keys()
            blocks.write_anchor(manager.encode_anchor())
            blocks.resize_journal(self.journal_pages)
            blocks.placer.save_extent_map()  # Last, since it records the places of all the rest.
            blocks.cache.sync()
            blocks.switch_superblock()
            manager.journal.restart()
            manager.allocator.mark_durable()
            manager.needs_checkpoint, self._checkpointed_slot = False, manager.allocator.log_slot
        self.journal_pages = manager.journal.page_count
        self.described_bytes = blocks.extent_map.live_bytes
        blocks.cache.pages.verify()

    def replay(self) -> None:
        """Apply the journal in memory. Only a writer changes the image."""
        self._manager.replay()
        if self._blocks.latch.writable:
            # What a killed writer left in the host's cache must be durable before we build on it.
            self._blocks.cache.sync()
            self._blocks.mend_fixed_pages()
