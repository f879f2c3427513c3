"""Making transactions durable, by the journal or by a checkpoint, and taking them up again.

A commit is first sealed, which settles all that it will hold. It is then in flight until its last
sync has ended. Transactions may go on meanwhile, and belong to the next commit, which is sealed
only after this one has ended.
"""

import errno
from collections.abc import Iterator

from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.superblock import Superblock
from fusefs.storage.page_recycler import PageRecycler
from fusefs.storage.pages.syncs import Commit, Sync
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
        self._in_flight: Commit | None = None
        self._sealed_slot = 0
        # Commits are numbered as they are sealed.
        self._sealed_number = self._durable_number = 0

    @property
    def dirty(self) -> bool:
        """Whether a checkpoint has anything to do, if only to wait for the commit in flight."""
        blocks, manager = self._blocks, self._manager
        return (
            manager.allocator.log_slot != self._checkpointed_slot
            or manager.needs_checkpoint
            or self._in_flight is not None
            or bool(blocks.extent_map.table.dirty or blocks.staged)
            or blocks.has_weak_copies
        )

    def seal_record(self) -> bool:
        """Seal what is not durable yet, if anything, in one record. False if none can hold it."""
        self.finish()
        allocator = self._manager.allocator
        if self._blocks.has_new_storing:
            return False
        return allocator.sync(allocator.log_slot, self._seal_record)

    def _seal_record(self) -> bool:
        self.recent_syncs += 1
        commit = self._manager.seal_record()
        if commit is not None:
            self._launch(commit)
        return commit is not None

    def seal_checkpoint(self, *, release_journal: bool = False) -> None:
        """If it fails, now or later, it may be tried again. Until then nothing else is durable."""
        blocks, manager = self._blocks, self._manager
        blocks.latch.require_writable()
        self.finish()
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
            self._launch(self._switching(blocks.seal_superblock()))
        self.described_bytes = blocks.extent_map.live_bytes

    def _switching(self, superblock: Superblock) -> Commit:
        yield  # All that it points to, and the file's growth, come first.
        yield from self._blocks.switching_to(superblock)
        self._manager.journal.restart()
        self.journal_pages = self._manager.journal.page_count
        self._checkpointed_slot = self._sealed_slot

    def checkpoint(self, *, release_journal: bool = False) -> None:
        self.seal_checkpoint(release_journal=release_journal)
        self.finish()
        self._blocks.cache.pages.verify()

    def finish(self) -> None:
        """Make the commit in flight durable, waiting in this thread."""
        while self._in_flight is not None:
            self._advance(self._in_flight, is_aside=False)

    def syncs(self) -> Iterator[Sync]:
        """The same, but it yields each sync, and the store may be used in any way meanwhile."""
        commit, number = self._in_flight, self._sealed_number
        if commit is None:
            return
        while self._in_flight is commit:
            sync = self._advance(commit, is_aside=True)
            if sync is not None:
                yield sync
        if self._durable_number < number:  # Another caller took it over, and it failed.
            raise OSError(errno.EIO, self._blocks.latch.failure or "the image could not be written")

    def _launch(self, commit: Commit) -> None:
        self._in_flight, self._sealed_slot = commit, self._manager.allocator.log_slot
        self._sealed_number += 1
        self._manager.needs_checkpoint = False  # Later transactions go into the next record.

    def _advance(self, commit: Commit, *, is_aside: bool) -> Sync | None:
        """Once the last sync has ended well, write up to the next one, and begin or make that."""
        cache = self._blocks.cache
        sync: Sync | None = None
        try:
            with cache.pages.latch.tripping_on_bugs():
                cache.pages.finish_sync()
                if next(commit, True):
                    self._manager.allocator.mark_durable(self._sealed_slot)
                    self._in_flight, self._durable_number = None, self._sealed_number
                elif is_aside:
                    sync = cache.begin_sync()
                else:
                    cache.sync()
        except BaseException:
            self._in_flight = None
            self._manager.abandon_journal()  # A write that fails may still have reached the disk.
            raise
        return sync

    def replay(self) -> None:
        """Apply the journal in memory. Only a writer changes the image."""
        self._manager.replay()
        if self._blocks.latch.writable:
            # What a killed writer left in the host's cache must be durable before we build on it.
            self._blocks.cache.sync()
            self._blocks.mend_fixed_pages()
        else:
            journal = self._manager.journal
            self._blocks.readers.join(journal.found_pages, journal.mark)
