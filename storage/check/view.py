"""StoreView: a private, unchanging picture of a store, as far as it can be opened."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fusefs.storage.check.findings import Findings
from fusefs.storage.check.patient_cache import count_unreadable
from fusefs.storage.check.tables import sweep
from fusefs.storage.counts.data_map import DataMap
from fusefs.storage.counts.page_allocator import PageAllocator
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.entry import NO_ENTRY, Entry
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import KEY_MASK, PageId
from fusefs.storage.transactions.journal import Journal
from fusefs.storage.transactions.journal_record import LoggedTransaction, RecordDecoder
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.transactions.node_cache import NodeCache
from fusefs.storage.transactions.transaction import Client

NODE_CACHE_BYTES = 32 << 20


def reopened(blocks: FileBlock, **changes: Any) -> FileBlock:
    """The same checkpoint with nothing in memory, and with these fields of it replaced."""
    superblock = replace(blocks.superblock, **changes)
    return FileBlock(blocks.cache, blocks.header, blocks.codec, blocks.slots, superblock)


def _with_leaves(checkpoint: FileBlock, leaves: Mapping[int, bytes] | None) -> FileBlock:
    """Unless `leaves` is None, the key table's lost pages are cut off first."""
    blocks = reopened(checkpoint)
    if leaves is not None:
        for _ in sweep(blocks.keys.table):
            continue
        for name, page in leaves.items():
            blocks.keys.table.edit(name)[:] = page
    return blocks


class StoreView:
    """The last checkpoint with its journal applied. Repairs gather in it, in memory only."""

    def __init__(self, checkpoint: FileBlock, leaves: Mapping[int, bytes] | None = None) -> None:
        """`leaves` stand in for lost leaves of the key table."""
        self.findings = Findings()
        self.roots: list[PageId] | None = None  # None: the anchor is lost.
        self.garbage: set[PageId] = set()
        self.allocator: PageAllocator | None = None  # For its clients. None: they are lost.
        self.counts: DataMap | None = None  # None: they are lost, or the journal is not in them.
        self.blocks = _with_leaves(checkpoint, leaves)
        try:
            manager = TransactionManager(self.blocks, NODE_CACHE_BYTES)
            self.roots, self.allocator = manager.roots, manager.allocator
            for client in Client:
                manager.allocator.last_slot(client)
            manager.replay()
        except DamageError as error:
            self.blocks = _with_leaves(checkpoint, leaves or {})
            self.nodes = NodeCache(self.blocks, NODE_CACHE_BYTES)
            self._replay_without_counts(error)
        else:
            self.nodes, self.roots, self.garbage = manager.cache, manager.roots, manager.garbage
            self.counts = manager.counts if leaves is None else None
            for index in manager.journal.weak_records:
                self.findings.add_bad_copy(f"record {index} of the journal")
        if (count := count_unreadable(checkpoint.cache, *checkpoint.superblock.journal)) > 1:
            message = f"{count} pages of the journal cannot be read"
            self.findings.add(f"{message}, so the latest changes may be lost", lossy=True)

    def forget(self, key: int) -> None:
        """Remove a block, whatever the maps say of it."""
        self.nodes.discard(key)
        self.blocks.unstage(key)
        if self.blocks.keys.get(key) != NO_ENTRY:
            self.blocks.keys.replace(key, NO_ENTRY)

    def _replay_without_counts(self, cause: DamageError) -> None:
        """Damage to a map or to one node need not cost the whole journal."""
        bodies, damage = Journal(self.blocks).recover()
        decoder = RecordDecoder({})
        for index, body in enumerate(bodies):
            try:
                transactions, blocks = decoder.decode(body)
            except DamageError as error:
                damage = DamageError(f"record {index} is malformed: {error.strerror}")
                break
            for transaction in transactions:
                self._apply(transaction)
            for page_id, block in blocks.items():
                self.forget(page_id & KEY_MASK)
                if isinstance(block, Entry):
                    self.blocks.keys.replace(page_id & KEY_MASK, block)
                else:
                    self.blocks.stage(page_id & KEY_MASK, block)
        if damage:
            message = f"the journal is damaged, and its later changes are lost: {damage.strerror}"
            self.findings.add(message, lossy=True)
        else:
            reason = str(cause.strerror).partition(": run `")[0]
            self.findings.add(f"the image does not open: {reason}")

    def _apply(self, transaction: LoggedTransaction) -> None:
        for logged in transaction.nodes:
            node = None
            with suppress(DamageError):
                node = logged.applied_to(self.nodes.read_any)
            self.forget(logged.page_id & KEY_MASK)  # Its stored form is stale, come what may.
            if node:
                self.nodes.install(node)
        for page_id in transaction.updates.dropped:
            self.forget(page_id & KEY_MASK)
        self.roots = transaction.roots
