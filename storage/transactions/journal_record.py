"""The body of a journal record: the transactions since the last one, then their data blocks."""

import struct
from collections.abc import Callable, Mapping
from typing import Final, NamedTuple

from fusefs.storage.counts.page_allocator import RefUpdates
from fusefs.storage.cursor import Cursor
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.entry import ENTRY, MAX_RAW_BYTES, TWICE, Encoded, Entry
from fusefs.storage.page_id import KEY_BITS, PageId, describe
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.transactions.cached_extent import CachedExtent
from fusefs.storage.transactions.transaction import ROOT_COUNT

_COUNTS: Final = struct.Struct("<II")
_TRANSACTION: Final = struct.Struct(f"<QQIIII{ROOT_COUNT}Q")
_NODE: Final = struct.Struct("<Q?I")
_PAGE_ID: Final = struct.Struct("<Q")


class LoggedNode(NamedTuple):
    page_id: PageId
    version: int  # That of the node once this is applied.
    is_whole: bool  # Else `data` holds deltas.
    data: bytes

    def applied_to(self, find: Callable[[PageId], CachedExtent | None]) -> CachedExtent:
        """The node as its transaction left it. The one that `find` gives does not change."""
        if self.is_whole:
            node = CachedExtent.decode(self.page_id, self.data)
            node.version = self.version
            return node
        base = find(self.page_id)
        if base is None:
            raise DamageError("it has deltas for a block of data")
        if base.version != self.version - 1:
            raise DamageError(
                f"it has deltas for version {self.version - 1} of {describe(self.page_id)}, "
                f"which is at version {base.version}"
            )
        node = base.duplicate_for_write()
        node.replay_deltas(Cursor(self.data))
        return node


class LoggedTransaction(NamedTuple):
    user: int
    slot: int
    roots: list[PageId]
    updates: RefUpdates
    nodes: list[LoggedNode]


def encode_transaction(
    user: int, slot: int, roots: list[PageId], updates: RefUpdates, nodes: list[CachedExtent]
) -> bytes:
    born, changes, dropped = updates.born, updates.changes, updates.dropped
    parts = [
        _TRANSACTION.pack(user, slot, len(born), len(changes), len(dropped), len(nodes), *roots),
        struct.pack(
            f"<{len(born) + len(changes) + len(dropped)}Q{len(changes)}q",
            *born,
            *changes,
            *dropped,
            *changes.values(),
        ),
    ]
    for node in nodes:
        data = node.encode() if node.deltas is None else node.encode_deltas()
        parts += (_NODE.pack(node.page_id, node.deltas is None, len(data)), data)
    return b"".join(parts)


def encode_record(transactions: list[bytes], blocks: dict[PageId, Encoded | Entry]) -> bytes:
    """A block that has a place goes in as its entry. A staged one brings its bytes."""
    parts: list[Buffer] = [_COUNTS.pack(len(transactions), len(blocks)), *transactions]
    for page_id, block in blocks.items():
        parts.append(_PAGE_ID.pack(page_id))
        if isinstance(block, Entry):
            parts.append(block.encode())
        else:
            stored, generation, raw_bytes, method, _ = block
            parts += (ENTRY.pack(0, 0, 0, generation, len(stored), raw_bytes, method), stored)
    return b"".join(parts)


class RecordDecoder:
    """Decodes one journal's records, in their order.

    No version is stored. Every node is clean at the checkpoint, and every later change is logged,
    so a node's nth entry makes its version n. A client's slots show that no entry is missing.
    """

    def __init__(self, last_slots: Mapping[int, int]) -> None:
        """`last_slots` has each client's at the checkpoint, as far as they are known."""
        self._last_slots = dict(last_slots)
        self._versions: dict[PageId, int] = {}

    def decode(self, body: Buffer) -> tuple[list[LoggedTransaction], dict[PageId, Encoded | Entry]]:
        cursor = Cursor(body)
        transaction_count, block_count = cursor.unpack(_COUNTS)
        transactions = [self._decode_transaction(cursor) for _ in range(transaction_count)]
        blocks = dict(_decode_block(cursor) for _ in range(block_count))
        cursor.finish()
        return transactions, blocks

    def _decode_transaction(self, cursor: Cursor) -> LoggedTransaction:
        user, slot, born_count, change_count, drop_count, node_count, *roots = cursor.unpack(
            _TRANSACTION
        )
        if slot >> 62:
            raise DamageError("a transaction has an impossible slot")
        last_slot = self._last_slots.get(user, slot)
        if slot > last_slot + 1:
            raise DamageError("a transaction is missing")
        self._last_slots[user] = max(slot, last_slot)
        born = list(cursor.numbers("Q", born_count))
        changed = cursor.numbers("Q", change_count)
        dropped = list(cursor.numbers("Q", drop_count))
        changes = dict(zip(changed, cursor.numbers("q", change_count), strict=True))
        nodes = []
        for _ in range(node_count):
            page_id, is_whole, size_bytes = cursor.unpack(_NODE)
            version = self._versions[page_id] = self._versions.get(page_id, 0) + 1
            nodes.append(LoggedNode(page_id, version, is_whole, cursor.take(size_bytes)))
        return LoggedTransaction(user, slot, roots, RefUpdates(born, changes, dropped), nodes)


def _decode_block(cursor: Cursor) -> tuple[PageId, Encoded | Entry]:
    (page_id,) = cursor.unpack(_PAGE_ID)
    entry = Entry(*cursor.unpack(ENTRY))
    if entry.generation != page_id >> KEY_BITS or not (
        entry.stored_bytes > 0 and max(entry.stored_bytes, entry.raw_bytes) <= MAX_RAW_BYTES
    ):
        raise DamageError("a block has an impossible entry")
    if entry.offset:
        return page_id, entry
    stored = cursor.take(entry.stored_bytes)
    mirrored = bool(entry.method & TWICE)
    return page_id, Encoded(stored, entry.generation, entry.raw_bytes, entry.method, mirrored)
