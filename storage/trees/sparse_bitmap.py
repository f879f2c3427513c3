"""SparseBitmap: a stored set of integers. Only leaves with a set bit exist."""

import struct
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Final, Self

from fusefs.storage.cursor import Cursor
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import PageId, describe
from fusefs.storage.transactions.cached_extent import CachedExtent
from fusefs.storage.transactions.node_cache import NodeSource, misplaced
from fusefs.storage.transactions.transaction import Transaction
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.guard import NodeGuard
from fusefs.storage.trees.tree_node import link_to, target_of

LEAF_BYTES: Final = 1024
BITS_PER_LEAF: Final = 8 * LEAF_BYTES

_INDEX: Final = struct.Struct("<Q")


class BitmapLeaf(CachedExtent):
    __slots__ = ("bits", "index")

    MAGIC = b"bits"

    def __init__(self, owner: int, index: int, bits: int = 0) -> None:
        super().__init__(owner, _INDEX.size + LEAF_BYTES)
        self.index = index  # Repeats the directory's key, so that a wrong link is noticed.
        self.bits = bits

    def positions(self) -> Iterator[int]:
        digits = bin(self.bits)[:1:-1]
        position = digits.find("1")
        while position >= 0:
            yield position
            position = digits.find("1", position + 1)

    def flip(self, positions: list[int]) -> None:
        self.require_pending()
        for position in positions:
            self.bits ^= 1 << position
        if self.deltas is not None:
            self.deltas += positions

    def copy(self) -> Self:
        return type(self)(self.owner, self.index, self.bits)

    def links(self) -> list[PageId]:
        return []

    def encode_body(self) -> bytes:
        return _INDEX.pack(self.index) + self.bits.to_bytes(LEAF_BYTES, "little")

    @classmethod
    def decode_body(cls, owner: int, cursor: Cursor) -> Self:
        (index,) = cursor.unpack(_INDEX)
        return cls(owner, index, int.from_bytes(cursor.take(LEAF_BYTES), "little"))

    def encode_deltas(self) -> bytes:
        positions = self.deltas or []
        return struct.pack(f"<{len(positions)}H", *positions)

    def replay_deltas(self, cursor: Cursor) -> None:
        positions = cursor.numbers("H", cursor.left_bytes // 2)
        if max(positions, default=0) >= BITS_PER_LEAF:
            raise DamageError("a delta lies outside its bitmap")
        self.flip(list(positions))


class SparseBitmap:
    """The set that hangs from one of the store's roots. Its directory is a B+tree of leaves.

    The root's slot is also the owner id of its nodes.
    """

    def __init__(self, slot: int) -> None:
        self._slot = slot

    def members(self, source: NodeSource, roots: list[PageId]) -> Iterator[int]:
        for key, link in BTree(source, roots[self._slot], self._slot).items():
            leaf = _checked(source.read(target_of(link), BitmapLeaf), key)
            if leaf.owner != self._slot:
                raise misplaced(leaf.page_id)
            for position in leaf.positions():
                yield leaf.index * BITS_PER_LEAF + position

    def add(self, transaction: Transaction, numbers: Iterable[int]) -> None:
        self._set(transaction, numbers, True)

    def remove(self, transaction: Transaction, numbers: Iterable[int]) -> None:
        self._set(transaction, numbers, False)

    def _set(self, transaction: Transaction, numbers: Iterable[int], value: bool) -> None:
        directory = BTreeWriter.at_root(transaction, self._slot)
        for index, group in groupby(sorted(set(numbers)), lambda number: number // BITS_PER_LEAF):
            key = index.to_bytes(8, "big")
            link = directory.get(key)
            if link is None:
                if not value:
                    continue
                link = link_to(transaction.add(BitmapLeaf(self._slot, index)))
                directory.update({key: link})
            with NodeGuard(transaction, target_of(link), BitmapLeaf, self._slot) as guard:
                bits = _checked(guard.node, key).bits
                positions = [number % BITS_PER_LEAF for number in group]
                flips = [position for position in positions if bits >> position & 1 != value]
                if flips:
                    if guard.shadow():
                        directory.update({key: link_to(guard.node.page_id)})
                    guard.write().flip(flips)
            if not guard.node.bits:
                directory.update({key: None})
                transaction.drop(guard.node.page_id)


def _checked(leaf: BitmapLeaf, key: bytes) -> BitmapLeaf:
    if leaf.index.to_bytes(8, "big") != key:
        raise DamageError(f"{describe(leaf.page_id)} is not the bitmap leaf that it should be")
    return leaf
