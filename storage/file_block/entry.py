"""An entry: the only kind of pointer that holds a place in the image."""

import struct
from typing import Final, NamedTuple

from fusefs.storage.pages.layout import FAR_APART_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer

ENTRY: Final = struct.Struct("<QQQIIII")

BLOCK_BYTES: Final = 64 << 10  # The largest block that we write.
MAX_RAW_BYTES: Final = 128 << 10  # The largest that the format allows.

# The lowest byte of a method: the codec, the level of zstd that was tried, and a flag.
CODEC_MASK: Final = 0x03
LEVEL_MASK, LEVEL_SHIFT = 0x7C, 2
TWICE: Final = 0x80  # File data with a second copy, which would otherwise mark metadata.


class Entry(NamedTuple):
    offset: int = 0  # Zero: there is no block.
    mirror: int = 0  # Where the second copy lies. Zero: there is only one.
    checksum: int = 0  # XXH3-64 of the stored bytes.
    generation: int = 0
    stored_bytes: int = 0
    raw_bytes: int = 0
    method: int = 0  # Above its lowest byte is the salt of a block in parts.

    @property
    def places(self) -> tuple[int, ...]:
        if not self.offset:
            return ()
        return (self.offset, self.mirror) if self.mirror else (self.offset,)

    @property
    def mirrored(self) -> bool:
        return bool(self.mirror)

    @property
    def is_metadata(self) -> bool:
        return bool(self.mirror) and not self.method & TWICE

    @property
    def is_far_apart(self) -> bool:
        return are_far(self.offset, self.mirror, self.stored_bytes)

    def encode(self) -> bytes:
        return ENTRY.pack(*self)

    def unplaced(self, stored: Buffer) -> "Encoded":
        """The same block, from these stored bytes, ready for a new place."""
        return Encoded(stored, self.generation, self.raw_bytes, self.method, self.mirrored)


NO_ENTRY: Final = Entry()


def are_far(offset: int, other: int, size_bytes: int) -> bool:
    return abs(offset - other) - size_bytes >= FAR_APART_PAGES * PAGE_SIZE


def entry_at(page: Buffer, slot: int) -> Entry:
    return tuple.__new__(Entry, ENTRY.unpack_from(page, slot * ENTRY.size))


def set_entry(page: bytearray, slot: int, entry: Entry) -> None:
    ENTRY.pack_into(page, slot * ENTRY.size, *entry)


class Encoded(NamedTuple):
    """A block in its stored form, which has no place yet."""

    stored: Buffer
    generation: int
    raw_bytes: int
    method: int
    mirrored: bool

    @property
    def is_metadata(self) -> bool:
        return self.mirrored and not self.method & TWICE
