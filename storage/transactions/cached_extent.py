"""CachedExtent: a typed node in memory, decoded once and encoded once a checkpoint.

    state                   held by        meaning
    INITIAL_WRITE_PENDING   a transaction  new
    MUTATION_PENDING        a transaction  a private duplicate, collecting deltas
    CLEAN                   the cache      equal to its block
    DIRTY                   the cache      its block plus the journal
    INVALID                 nobody         replaced, evicted, freed or aborted

Only a pending node ever changes, so a transaction that fails has harmed nothing. Its version
counts the transactions that have changed it since it equalled its block, so it is 0 when CLEAN.
"""

import struct
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, ClassVar, Final, Self

from fusefs.storage.cursor import Cursor
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import NO_PAGE, PageId, describe
from fusefs.storage.pages.page_io import Buffer

_HEADER: Final = struct.Struct("<4sQH")  # Magic number, the node's own PageId, and its owner's id.

_TYPES: dict[bytes, type["CachedExtent"]] = {}


class State(Enum):
    INITIAL_WRITE_PENDING = auto()
    MUTATION_PENDING = auto()
    CLEAN = auto()
    DIRTY = auto()
    INVALID = auto()


_PENDING: Final = (State.INITIAL_WRITE_PENDING, State.MUTATION_PENDING)


class CachedExtent(ABC):
    __slots__ = ("deltas", "owner", "page_id", "size_bytes", "state", "version")

    MAGIC: ClassVar[bytes]

    def __init_subclass__(cls) -> None:
        if _TYPES.setdefault(cls.MAGIC, cls) is not cls:
            raise TypeError(f"{cls.__name__} has the magic number of {_TYPES[cls.MAGIC].__name__}")

    def __init__(self, owner: int, size_bytes: int) -> None:
        self.page_id: PageId = NO_PAGE
        self.owner = owner
        self.size_bytes = size_bytes
        self.state = State.INITIAL_WRITE_PENDING
        self.version = 1
        self.deltas: list[Any] | None = None  # None: the journal needs the whole node.

    @property
    def footprint_bytes(self) -> int:
        """Roughly how much memory it takes."""
        return self.size_bytes + 256

    def require_pending(self) -> None:
        """Call before each change. Others may be reading a node in any other state."""
        if self.state not in _PENDING:
            raise RuntimeError(f"{describe(self.page_id)} cannot change while {self.state.name}")

    def duplicate_for_write(self) -> Self:
        if self.state is State.INVALID:  # The changes since would be lost.
            raise RuntimeError(f"{describe(self.page_id)} has been replaced")
        duplicate = self.copy()
        duplicate.page_id = self.page_id
        duplicate.state = State.MUTATION_PENDING
        duplicate.version = self.version + 1
        duplicate.deltas = []
        return duplicate

    def encode(self) -> bytes:
        return _HEADER.pack(self.MAGIC, self.page_id, self.owner) + self.encode_body()

    @staticmethod
    def decode(page_id: PageId, data: Buffer) -> "CachedExtent":
        cursor = Cursor(data)
        try:
            magic, own_id, owner = cursor.unpack(_HEADER)
            if magic not in _TYPES or own_id != page_id:
                raise DamageError("it is not the node that it should be")
            node = _TYPES[magic].decode_body(owner, cursor)
            cursor.finish()
        except DamageError as error:
            raise DamageError(f"{describe(page_id)} is damaged: {error.strerror}") from None
        node.page_id, node.version = page_id, 0
        return node

    @abstractmethod
    def copy(self) -> Self:
        """The same contents as a new node, with no PageId yet."""

    @abstractmethod
    def links(self) -> list[PageId]:
        """The pages that this one holds a reference to."""

    @abstractmethod
    def encode_body(self) -> bytes: ...

    @classmethod
    @abstractmethod
    def decode_body(cls, owner: int, cursor: Cursor) -> Self: ...

    @abstractmethod
    def encode_deltas(self) -> bytes: ...

    @abstractmethod
    def replay_deltas(self, cursor: Cursor) -> None: ...
