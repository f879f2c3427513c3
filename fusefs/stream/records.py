"""The stream's inner layer: records, which say what to change and nothing of how it is stored.

An `inode`, `directory` or `source` is a label that holds within one stream. ROOT is the root's.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from fusefs.stream.errors import damaged

NO_BASE = bytes(16)
MAX_RANGE_BYTES = 128 << 10  # For one Data, Hole or Copy.

_HEAD = struct.Struct("<BI")
_MAX_BODY_BYTES = MAX_RANGE_BYTES + 64


class Begin(NamedTuple):
    uuid: bytes
    base_uuid: bytes
    created_ns: int
    files: int
    data_bytes: int  # What the Data and Copy records cover. It only serves to show progress.
    name: bytes


class End(NamedTuple):
    pass


class Bind(NamedTuple):
    """Give a label to the inode that has this name in the base."""

    inode: int
    directory: int
    name: bytes


class Attributes(NamedTuple):
    """Change an inode, or make one if the label is new."""

    inode: int
    mode: int
    uid: int
    gid: int
    rdev: int
    size: int
    atime_seconds: int
    atime_ns: int
    mtime_seconds: int
    mtime_ns: int
    ctime_seconds: int
    ctime_ns: int
    target: bytes


class SetXattr(NamedTuple):
    inode: int
    name_and_value: bytes  # With a NUL between them.


class RemoveXattr(NamedTuple):
    inode: int
    name: bytes


class Data(NamedTuple):
    inode: int
    offset: int
    data: bytes


class Hole(NamedTuple):
    inode: int
    offset: int
    length: int


class Copy(NamedTuple):
    inode: int
    offset: int
    length: int
    source: int
    source_offset: int
    from_base: int


class Unlink(NamedTuple):
    directory: int
    name: bytes


class Link(NamedTuple):
    inode: int
    directory: int
    name: bytes


class History(NamedTuple):
    """It opens a stream of several trees. The records from here down come only in such a one."""

    origin: bytes  # The sending image's UUID.
    since_uuid: bytes
    sent_ns: int
    settings: bytes  # Lines of NAME=VALUE.


class Branch(NamedTuple):
    """A branch that will come. They are numbered from 1, and the main tree is 0."""

    name: bytes


class Tree(NamedTuple):
    """What the next Begin starts."""

    is_snapshot: int
    is_automatic: int
    line: int  # The number of the main tree or branch that it is, or is a snapshot of.


class Source(NamedTuple):
    """Put the cursor at the root of another tree."""

    uuid: bytes


class Enter(NamedTuple):
    name: bytes


class Share(NamedTuple):
    """A Copy from the file at the cursor."""

    inode: int
    offset: int
    length: int
    source_offset: int


class Finish(NamedTuple):
    pass


class Base(NamedTuple):
    """The next Begin starts the base of this branch with the main tree."""

    line: int
    taken_ns: int
    is_unsettled: int


Record = (
    Begin | End | Bind | Attributes | SetXattr | RemoveXattr | Data | Hole | Copy | Unlink | Link
) | (History | Branch | Tree | Source | Enter | Share | Finish | Base)


class _Layout:
    """The fixed fields of a record. One field more takes the rest of its body."""

    def __init__(self, code: int, record_type: Any, fields: str) -> None:
        self.code = code
        self.record_type = record_type
        self.fixed = struct.Struct("<" + fields)
        self.has_tail = len(record_type._fields) > len(self.fixed.unpack(bytes(self.fixed.size)))

    def encode(self, values: tuple[Any, ...]) -> bytes:
        fixed, tail = (values[:-1], values[-1]) if self.has_tail else (values, b"")
        head = _HEAD.pack(self.code, self.fixed.size + len(tail))
        return b"".join((head, self.fixed.pack(*fixed), tail))

    def decode(self, data: bytes, start: int, end: int) -> Record:
        tail_start = start + self.fixed.size
        if tail_start > end or (tail_start < end and not self.has_tail):
            raise damaged("a record has the wrong length")
        tail = [data[tail_start:end]] if self.has_tail else []
        record: Record = self.record_type(*self.fixed.unpack_from(data, start), *tail)
        return record


_LAYOUTS = (
    _Layout(1, Begin, "16s16sqQQ"),
    _Layout(2, End, ""),
    _Layout(3, Bind, "QQ"),
    _Layout(4, Attributes, "QHIIIQqIqIqI"),
    _Layout(5, SetXattr, "Q"),
    _Layout(6, RemoveXattr, "Q"),
    _Layout(7, Data, "QQ"),
    _Layout(8, Hole, "QQI"),
    _Layout(9, Copy, "QQIQQB"),
    _Layout(10, Unlink, "Q"),
    _Layout(11, Link, "QQ"),
    _Layout(12, History, "16s16sq"),
    _Layout(13, Branch, ""),
    _Layout(14, Tree, "BBQ"),
    _Layout(15, Source, "16s"),
    _Layout(16, Enter, ""),
    _Layout(17, Share, "QQIQ"),
    _Layout(18, Finish, ""),
    _Layout(19, Base, "QqB"),
)
_BY_CODE = {layout.code: layout for layout in _LAYOUTS}
_BY_TYPE = {layout.record_type: layout for layout in _LAYOUTS}


def encode(record: Record) -> bytes:
    return _BY_TYPE[type(record)].encode(record)


class Decoder:
    """Finds the records in bytes that arrive in pieces of any size."""

    def __init__(self) -> None:
        self.rest = b""

    def feed(self, piece: bytes) -> Iterator[Record]:
        """Read every record of a piece before feeding the next."""
        data, at = self.rest + piece, 0
        while at + _HEAD.size <= len(data):
            code, body_bytes = _HEAD.unpack_from(data, at)
            if code not in _BY_CODE or body_bytes > _MAX_BODY_BYTES:
                raise damaged("a record has an unknown type or an impossible length")
            end = at + _HEAD.size + body_bytes
            if end > len(data):
                break
            yield _BY_CODE[code].decode(data, at + _HEAD.size, end)
            at = end
        self.rest = data[at:]
