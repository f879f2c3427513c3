"""A node of the B+tree: sorted byte-string keys, each with a value.

A value's first byte is PLAIN or LINK. A link goes on with a PageId, which the tree counts, and then
whatever its owner likes. A branch's values are links to its children, and its first key is empty.
"""

import struct
from collections.abc import Iterable
from operator import lt
from typing import Final, Self

from fusefs.storage.cursor import Cursor
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import PageId
from fusefs.storage.transactions.cached_extent import CachedExtent

PLAIN: Final[bytes] = b"\0"
LINK: Final = b"\1"
LINK_BYTES: Final = 9

MAX_NODE_BYTES: Final = 16 << 10
MAX_ITEM_BYTES: Final = 5 << 10  # A key and its value together.
ITEM_OVERHEAD_BYTES: Final = 4

_MAX_LEVEL: Final = 16
_HEADER: Final = struct.Struct("<HH")
_SPLICE: Final = struct.Struct("<III")


def link_to(page_id: PageId) -> bytes:
    return LINK + page_id.to_bytes(8, "little")


def target_of(link: bytes) -> PageId:
    return int.from_bytes(link[1:LINK_BYTES], "little")


def targets_of(values: Iterable[bytes]) -> list[PageId]:
    return [int.from_bytes(value[1:LINK_BYTES], "little") for value in values if value[0]]


def size_of(keys: list[bytes], values: list[bytes]) -> int:
    return sum(map(len, keys)) + sum(map(len, values)) + ITEM_OVERHEAD_BYTES * len(keys)


class TreeNode(CachedExtent):
    __slots__ = ("keys", "level", "values")

    MAGIC = b"tree"

    def __init__(
        self, owner: int, level: int, keys: list[bytes], values: list[bytes], size_bytes: int = -1
    ) -> None:
        super().__init__(owner, size_of(keys, values) if size_bytes < 0 else size_bytes)
        self.level = level
        self.keys = keys
        self.values = values

    @property
    def footprint_bytes(self) -> int:
        return self.size_bytes + 96 * len(self.keys) + 384

    def splice(self, start: int, stop: int, keys: list[bytes], values: list[bytes]) -> None:
        """Replace a range of items: the one change that the journal holds as a delta."""
        self.require_pending()
        if stop > start:
            self.size_bytes -= size_of(self.keys[start:stop], self.values[start:stop])
        if keys:
            self.size_bytes += size_of(keys, values)
        self.keys[start:stop] = keys
        self.values[start:stop] = values
        if self.deltas is not None:
            self.deltas.append((start, stop, keys, values))

    def refill(self, level: int, keys: list[bytes], values: list[bytes]) -> None:
        self.require_pending()
        self.level, self.keys, self.values = level, keys, values
        self.size_bytes, self.deltas = size_of(keys, values), None

    def copy(self) -> Self:
        return type(self)(
            self.owner, self.level, self.keys.copy(), self.values.copy(), self.size_bytes
        )

    def links(self) -> list[PageId]:
        return targets_of(self.values)

    def encode_body(self) -> bytes:
        return _HEADER.pack(self.level, len(self.keys)) + _encode_items(self.keys, self.values)

    @classmethod
    def decode_body(cls, owner: int, cursor: Cursor) -> Self:
        level, count = cursor.unpack(_HEADER)
        size_bytes = cursor.left_bytes
        node = cls(owner, level, *_decode_items(cursor, count), size_bytes)
        node._validate()
        return node

    def encode_deltas(self) -> bytes:
        return b"".join(
            [
                _SPLICE.pack(start, stop, len(keys)) + _encode_items(keys, values)
                for start, stop, keys, values in self.deltas or ()
            ]
        )

    def replay_deltas(self, cursor: Cursor) -> None:
        while cursor.left_bytes:
            start, stop, count = cursor.unpack(_SPLICE)
            if not start <= stop <= len(self.keys):
                raise DamageError("a delta lies outside its node")
            self.splice(start, stop, *_decode_items(cursor, count))
        self._validate()

    def _validate(self) -> None:
        keys = self.keys
        if self.size_bytes > MAX_NODE_BYTES or not all(map(lt, keys, keys[1:])):
            raise DamageError("a tree node is too large or out of order")
        if self.level and (
            self.level > _MAX_LEVEL or keys[:1] != [b""] or len(self.links()) != len(keys)
        ):
            raise DamageError("a branch of the tree is malformed")


def _encode_items(keys: list[bytes], values: list[bytes]) -> bytes:
    items = keys + values
    return struct.pack(f"<{len(items)}H", *map(len, items)) + b"".join(items)


def _decode_items(cursor: Cursor, count: int) -> tuple[list[bytes], list[bytes]]:
    sizes = cursor.numbers("H", 2 * count)
    key_sizes, value_sizes = sizes[:count], sizes[count:]
    if count and (0 in value_sizes or max(sizes) > MAX_ITEM_BYTES):
        raise DamageError("an item of a tree node has an impossible size")
    return cursor.pieces(key_sizes), cursor.pieces(value_sizes)
