"""The items of a file tree. Keys sort by inode number, then by kind, so they are big-endian.

kind     rest of the key             value
INODE                                the inode, with its first name and any inline data
XATTR    name, NUL, piece number     a piece of the value
NAME     directory's number, name    nothing: it marks one more hard link
ENTRY    name                        the entry's inode number and file type
EXTENT   offset of the extent's end  a link to a block, and the part of it that is used
"""

import struct
from typing import Final, NamedTuple

from fusefs.storage import PLAIN, PageId
from fusefs.storage.errors import DamageError

INODE: Final = 0
XATTR: Final = 1
NAME: Final = 2
ENTRY: Final = 3
EXTENT: Final = 4

PREFIX: Final = struct.Struct(">QB")
_NUMBERED: Final = struct.Struct(">QBQ")
_ENTRY: Final = struct.Struct("<xQB")
_EXTENT: Final = struct.Struct("<BQII")

NAME_VALUE: Final = PLAIN

prefix = PREFIX.pack


class Extent(NamedTuple):
    start: int
    end: int
    page_id: PageId
    skip: int  # Bytes of the block that come before `start`.

    def encode(self) -> bytes:
        return _EXTENT.pack(1, self.page_id, self.skip, self.end - self.start)

    def clipped(self, start: int, end: int) -> "Extent":
        return Extent(start, end, self.page_id, self.skip + start - self.start)


def split_key(key: bytes) -> tuple[int, int, bytes]:
    """A key's inode number, kind and rest."""
    if len(key) < PREFIX.size:
        raise DamageError("a file tree holds a key that is too short")
    number, kind = PREFIX.unpack_from(key)
    return number, kind, key[PREFIX.size :]


def inode_range(number: int) -> tuple[bytes, bytes]:
    return prefix(number, INODE), prefix(number + 1, INODE)


def kind_range(number: int, kind: int) -> tuple[bytes, bytes]:
    return prefix(number, kind), prefix(number, kind + 1)


def name_key(number: int, directory: int, name: bytes) -> bytes:
    return _NUMBERED.pack(number, NAME, directory) + name


def decode_name(key: bytes) -> tuple[int, bytes]:
    if len(key) <= _NUMBERED.size:
        raise DamageError("a hard link's record is malformed")
    return _NUMBERED.unpack_from(key)[2], key[_NUMBERED.size :]


def encode_entry(number: int, mode: int) -> bytes:
    return _ENTRY.pack(number, mode >> 12)


def decode_entry(value: bytes) -> tuple[int, int]:
    """The inode number, and the file type as `stat.S_IFMT` gives it."""
    if len(value) != _ENTRY.size or value[0]:
        raise DamageError("a directory entry is malformed")
    number, file_type = _ENTRY.unpack(value)
    return number, file_type << 12


def extent_key(number: int, end: int) -> bytes:
    return _NUMBERED.pack(number, EXTENT, end)


def decode_extent(key: bytes, value: bytes) -> Extent:
    return Extent(*extent_fields(key, value))


def extent_fields(key: bytes, value: bytes) -> tuple[int, int, PageId, int]:
    if len(key) == _NUMBERED.size and len(value) == _EXTENT.size:
        end = _NUMBERED.unpack(key)[2]
        is_link, page_id, skip, length = _EXTENT.unpack(value)
        if is_link and 0 < length <= end:
            return end - length, end, page_id, skip
    raise DamageError("a file's extent is malformed")
