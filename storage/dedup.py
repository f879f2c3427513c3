"""The index that lets equal blocks of data share a key.

It holds each pair both ways. It holds no reference, so an entry goes with its block. It only saves
space, so work goes on without a part of it that is damaged.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Final

from fusefs.storage.counts.page_allocator import ONE_OWNER
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.cipher import Cipher
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import PageId
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.transactions.transaction import Transaction
from fusefs.storage.trees import page_sums
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.tree_node import PLAIN

DEDUP_ROOT: Final = 4
BY_HASH, BY_BLOCK = b"h", b"b"


def fingerprint_for(cipher: Cipher | None) -> Callable[[Buffer], bytes]:
    """It is keyed in an encrypted image, which must hold no plain hash of its contents."""
    from blake3 import blake3

    hasher = partial(blake3, key=cipher.derive(b"fusefs dedup")) if cipher else blake3
    return lambda data: hasher(data).digest()


def is_indexed(index: BTree, page_id: PageId) -> bool:
    """Where the index is damaged, there is nothing to be done for the block either."""
    try:
        return bool(index.get(BY_BLOCK + page_id.to_bytes(8, "big")))
    except DamageError:
        return True


class DedupIndex:
    def __init__(self, blocks: FileBlock) -> None:
        self._blocks = blocks

    def writer(self, transaction: Transaction) -> "BlockWriter":
        is_on = self._blocks.storing.dedup
        return BlockWriter(self._blocks, transaction, self._fingerprint if is_on else None)

    @cached_property
    def _fingerprint(self) -> Callable[[Buffer], bytes]:
        return fingerprint_for(self._blocks.codec.cipher)

    def forget(self, transaction: Transaction, pages: list[PageId]) -> None:
        index = BTreeWriter.at_root(transaction, DEDUP_ROOT)
        changes: dict[bytes, bytes | None] = {}
        for page_id in pages:
            name = page_id.to_bytes(8, "big")
            with suppress(DamageError):
                if value := index.get(BY_BLOCK + name):
                    changes[BY_BLOCK + name] = None
                    if index.get(BY_HASH + value[1:]) == PLAIN + name:
                        changes[BY_HASH + value[1:]] = None
        index.update(changes)


class BlockWriter:
    """Writes the blocks of one transaction. Call `finish` before it ends."""

    def __init__(
        self,
        blocks: FileBlock,
        transaction: Transaction,
        fingerprint: Callable[[Buffer], bytes] | None,
    ) -> None:
        self._blocks = blocks
        self._transaction = transaction
        self._fingerprint = fingerprint
        self._added: dict[bytes, PageId] = {}

    def write(self, data: Buffer) -> PageId:
        if self._fingerprint is None:
            return self._transaction.write_block(data)
        digest = self._fingerprint(data)
        page_id = self._added.get(digest) or self._find(digest, data)
        if not page_id:
            page_id = self._added[digest] = self._transaction.write_block(data)
        return page_id

    def enter(self, page_id: PageId) -> PageId:
        """Put a stored block into the index, or return the equal one that is there."""
        transaction = self._transaction
        index = BTree(transaction, transaction.roots[DEDUP_ROOT], DEDUP_ROOT)
        if self._fingerprint is None or is_indexed(index, page_id):
            return page_id
        data = self._blocks.read(page_id)
        digest = self._fingerprint(data)
        return (
            self._added.get(digest)
            or self._find(digest, data)
            or self._added.setdefault(digest, page_id)
        )

    def finish(self) -> None:
        self._transaction.stage_blocks()
        if self._transaction.page_sums:
            page_sums.update(self._transaction, self._transaction.page_sums)
        if not self._added:
            return
        changes = {}
        index = BTreeWriter.at_root(self._transaction, DEDUP_ROOT)
        for digest, page_id in self._added.items():
            name = page_id.to_bytes(8, "big")
            with suppress(DamageError):
                index.get(BY_HASH + digest), index.get(BY_BLOCK + name)
                changes[BY_HASH + digest], changes[BY_BLOCK + name] = PLAIN + name, PLAIN + digest
        index.update(changes)

    def _find(self, digest: bytes, data: Buffer) -> PageId | None:
        """An equal block. It is read back, so that new data never leans on a damaged block."""
        transaction = self._transaction
        try:
            index = BTree(transaction, transaction.roots[DEDUP_ROOT], DEDUP_ROOT)
            value = index.get(BY_HASH + digest)
            page_id = int.from_bytes(value[1:9], "big") if value else None
            if page_id is None or transaction.allocator.ref_count(page_id) < ONE_OWNER:
                return None
            return page_id if bytes(self._blocks.read(page_id)) == bytes(data) else None
        except DamageError:
            return None
