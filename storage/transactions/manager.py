"""Applying transactions, logging them, and replaying the log.

Applying one changes memory only. It becomes durable with the next journal record or checkpoint.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from fusefs.storage.counts import data_map
from fusefs.storage.counts.data_map import DataMap
from fusefs.storage.counts.page_allocator import PageAllocator, RefUpdates
from fusefs.storage.cursor import Cursor
from fusefs.storage.errors import DamageError, JournalDamageError
from fusefs.storage.file_block.entry import Encoded, Entry
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import KEY_MASK, NO_PAGE, PageId
from fusefs.storage.pages.syncs import Commit
from fusefs.storage.transactions.cached_extent import CachedExtent
from fusefs.storage.transactions.journal import Journal
from fusefs.storage.transactions.journal_record import (
    LoggedNode,
    LoggedTransaction,
    RecordDecoder,
    encode_record,
    encode_transaction,
)
from fusefs.storage.transactions.node_cache import NodeCache
from fusefs.storage.transactions.transaction import ROOT_COUNT, Client, Transaction

_ROOTS: Final = struct.Struct(f"<{ROOT_COUNT}Q")

# Past this much unlogged change a checkpoint is as cheap as a record, so we stop preparing one.
_MAX_UNLOGGED_BYTES: Final = 1 << 20
# Up to this much data travels inside a record. More is placed and synced before it.
_MAX_EMBEDDED_BYTES: Final = 128 << 10


class TransactionManager:
    def __init__(self, blocks: FileBlock, cache_bytes: int) -> None:
        self.blocks = blocks
        self.cache = NodeCache(blocks, cache_bytes)
        self.journal = Journal(blocks)
        self.garbage: set[PageId] = set()  # Collectable pages that no stored set holds yet.
        self.needs_checkpoint = False  # The journal cannot make the present state durable.
        self._unlogged: list[bytes] = []
        self._unlogged_blocks: list[PageId] = []
        self._unlogged_bytes = 0
        self._in_transaction = False
        if blocks.superblock.sequence:
            anchor = Cursor(blocks.read_anchor())
            self.counts = DataMap(blocks, anchor.take(data_map.ROOT.size))
            self.allocator = PageAllocator.recover(self.counts, anchor)
            self.roots: list[PageId] = list(anchor.unpack(_ROOTS))
            self.allocator.recover_guests(anchor)
            anchor.finish()
        else:
            self.counts = DataMap(blocks)
            self.allocator = PageAllocator(self.counts)
            self.roots = [NO_PAGE] * ROOT_COUNT
            for client in Client:
                self.allocator.attach_user(client)

    @contextmanager
    def transaction(self, client: int) -> Iterator[Transaction]:
        """Apply it on leaving the block. Any exception aborts, and leaves no trace."""
        if self._in_transaction:
            raise RuntimeError("transactions do not nest")
        self.blocks.latch.require_writable()
        transaction = Transaction(self.blocks, self.allocator, self.cache, self.roots)
        self._in_transaction = True
        try:
            yield transaction
            transaction.stage_blocks()
            updates, nodes = transaction.ref_updates(), list(transaction.write_set.values())
            slot = self.allocator.last_slot(client) + 1
            logged = self._encode(client, slot, transaction, updates, nodes)
            self.garbage.update(self.allocator.update_page_ref_counts(client, slot, updates))
        except BaseException:
            transaction.abort()
            raise
        finally:
            self._in_transaction = False
            self.cache.guards.clear()
        with self.blocks.latch.tripping_on_bugs():
            self._publish(nodes, updates.dropped, transaction.roots)
            if logged is None:
                self.abandon_journal()
            else:
                self._unlogged.append(logged)
                self._unlogged_blocks += transaction.fresh_blocks
                self._unlogged_bytes += len(logged)

    def abandon_journal(self) -> None:
        """From now on, only a checkpoint makes anything durable."""
        self.needs_checkpoint = True
        self._unlogged, self._unlogged_blocks, self._unlogged_bytes = [], [], 0

    def seal_record(self) -> Commit | None:
        """A record of the unlogged transactions, or None if only a checkpoint can hold them.

        The journal stays abandoned until the caller has undertaken to write it.
        """
        if self.needs_checkpoint:
            return None
        blocks = self._find_unlogged_blocks()
        staged = [block for block in blocks.values() if isinstance(block, Encoded)]
        if sum(len(block.stored) for block in staged) > _MAX_EMBEDDED_BYTES:
            self.blocks.place_staged()
            blocks, staged = self._find_unlogged_blocks(), []
        body = encode_record(self._unlogged, blocks)
        if not self.journal.has_room(len(body)):
            return None
        self.abandon_journal()
        return self._logging(body, len(staged) < len(blocks))

    def _logging(self, body: bytes, has_placed_blocks: bool) -> Commit:
        if has_placed_blocks:
            yield  # They, and the file's growth, come first.
        yield from self.journal.appending(body)

    def encode_anchor(self) -> bytes:
        """All that `__init__` needs of a checkpoint, once the nodes and counts are saved."""
        if self.garbage:
            raise RuntimeError("a checkpoint would forget collectable pages")
        fixed = self.counts.encode_root() + self.allocator.encode_state() + _ROOTS.pack(*self.roots)
        return fixed + self.allocator.encode_guests()

    def replay(self) -> None:
        """Apply the journal, in memory."""
        bodies, damage = self.journal.recover()
        own = {client.value: self.allocator.last_slot(client) for client in Client}
        decoder = RecordDecoder(self.allocator.last_slots() | own)
        for index, body in enumerate(bodies):
            try:
                transactions, blocks = decoder.decode(body)
                for transaction in transactions:
                    self._replay_transaction(transaction)
                for page_id, block in blocks.items():
                    self._replay_block(page_id, block)
            except DamageError as error:
                raise JournalDamageError(index, error) from None
        if damage:
            raise JournalDamageError(len(bodies), damage)
        # A record that is hidden now could turn up later, beside a new one of the same index.
        self.needs_checkpoint = bool(bodies or self.journal.has_bad_page)

    def _encode(
        self,
        client: int,
        slot: int,
        transaction: Transaction,
        updates: RefUpdates,
        nodes: list[CachedExtent],
    ) -> bytes | None:
        whole_bytes = sum(node.size_bytes for node in nodes if node.deltas is None)
        if self.needs_checkpoint or self._unlogged_bytes + whole_bytes > _MAX_UNLOGGED_BYTES:
            return None
        return encode_transaction(client, slot, transaction.roots, updates, nodes)

    def _publish(
        self, nodes: list[CachedExtent], dropped: list[PageId], roots: list[PageId]
    ) -> None:
        """The second half of applying. It reads and writes nothing, so it cannot fail."""
        for node in nodes:
            self.cache.install(node)
        for page_id in dropped:
            self.cache.discard(page_id & KEY_MASK)
            self.blocks.free(page_id & KEY_MASK)
        self.garbage.difference_update(dropped)
        self.roots = roots

    def _find_unlogged_blocks(self) -> dict[PageId, Encoded | Entry]:
        find = self.blocks.find
        return {page_id: block for page_id in self._unlogged_blocks if (block := find(page_id))}

    def _replay_transaction(self, logged: LoggedTransaction) -> None:
        is_repeat = logged.slot <= self.allocator.last_slot(logged.user)
        self.garbage.update(
            self.allocator.update_page_ref_counts(logged.user, logged.slot, logged.updates)
        )
        if not is_repeat:
            nodes = [self._replay_node(node) for node in logged.nodes]
            self._publish(nodes, logged.updates.dropped, logged.roots)

    def _replay_node(self, logged: LoggedNode) -> CachedExtent:
        if not self.allocator.ref_count(logged.page_id):
            raise DamageError("it changes a node that is not in use")
        return logged.applied_to(self.cache.read_any)

    def _replay_block(self, page_id: PageId, block: Encoded | Entry) -> None:
        if not self.allocator.ref_count(page_id):
            raise DamageError("it holds a block that is not in use")
        if isinstance(block, Entry):
            self.blocks.adopt(page_id & KEY_MASK, block)
        else:
            self.blocks.stage(page_id & KEY_MASK, block)
