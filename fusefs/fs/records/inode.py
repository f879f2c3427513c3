"""An inode: its stored record, and the changes to it that wait for the next batch."""

import stat
import struct
import sys
import time
from functools import partial
from typing import Final

from mypy_extensions import mypyc_attr

from fusefs.fs.records.dirty_data import DirtyData
from fusefs.fs.records.limits import INODE_BITS, MAX_FILE_BYTES, MAX_INLINE_BYTES, MAX_TARGET_BYTES
from fusefs.host.folder import TICK_NS
from fusefs.storage.errors import DamageError

ROOT: Final = 1
# In the `rdev` of a regular file or a directory: what it holds is on the host, or may be.
HOLLOW: Final = 1 << 31

FILE_TYPES: Final = frozenset(
    (
        stat.S_IFREG,
        stat.S_IFDIR,
        stat.S_IFLNK,
        stat.S_IFIFO,
        stat.S_IFSOCK,
        stat.S_IFCHR,
        stat.S_IFBLK,
    )
)

_RECORD: Final = struct.Struct("<xHIIIIQQqIqIqIIQB")
_NS: Final = 10**9
_CLOCK_REALTIME_COARSE: Final = 5
_PAUSE_NS: Final = 10**6

# Linux stamps files from its coarse clock. A finer one would put ours in other files' future.
now_ns = (
    partial(time.clock_gettime_ns, _CLOCK_REALTIME_COARSE)
    if sys.platform == "linux"
    else time.time_ns
)


def wait_past(time_ns: int) -> bool:
    """Let the clock tick, so that every change is stamped later. False if that takes too long."""
    for _ in range(TICK_NS // _PAUSE_NS):
        ahead_ns = time_ns - now_ns()
        if not 0 <= ahead_ns < TICK_NS:
            return ahead_ns < 0
        time.sleep(_PAUSE_NS / _NS)
    return False


@mypyc_attr(weakrefs=True, acyclic=True)
class Inode:
    __slots__ = (
        "__weakref__",
        "atime_ns",
        "ctime_ns",
        "cut",
        "data",
        "deleted",
        "gid",
        "hole",
        "inline",
        "is_new",
        "mapped_bytes",
        "mode",
        "mtime_ns",
        "name",
        "nlink",
        "number",
        "parent",
        "pending",
        "rdev",
        "shown_number",
        "size",
        "uid",
        "xattr_bytes",
    )

    def __init__(self, number: int, mode: int, uid: int, gid: int, time_ns: int) -> None:
        self.number = number
        self.mode = mode
        self.uid = uid
        self.gid = gid
        self.atime_ns = self.mtime_ns = self.ctime_ns = time_ns
        self.nlink = self.rdev = 0
        self.size = 0  # For a directory, its number of entries.
        self.mapped_bytes = 0  # What its extents cover.
        self.xattr_bytes = 0  # The length of the list of its xattrs' names.
        # One of its links, if `parent` is not 0. Any others are NAME items.
        self.parent = 0
        self.name = b""
        self.inline = b""  # A symlink's target, or the first bytes of a file with no extents.
        # The rest is not stored.
        self.is_new = True
        self.deleted = False
        self.shown_number = 0  # What a mount gives as st_ino, if not its node.
        self.pending: dict[bytes, bytes | None] | None = None  # Its other items. None deletes.
        self.data: DirtyData | None = None
        self.cut: int | None = None  # Its extents in the tree count only below this offset.
        self.hole: tuple[int, int] | None = None  # A range whose extents in the tree are to go.

    @property
    def is_directory(self) -> bool:
        return self.mode & 0o170000 == stat.S_IFDIR

    @property
    def is_hollow(self) -> bool:
        return self.rdev >= HOLLOW and self.mode & 0o170000 in (stat.S_IFREG, stat.S_IFDIR)

    @property
    def blocks(self) -> int:
        """In units of 512 bytes, before compression and sharing, so only holes are left out."""
        size_bytes = self.mapped_bytes + len(self.inline)
        if self.data:
            size_bytes = min(size_bytes + self.data.size_bytes, self.size)
        return (size_bytes + 511) >> 9

    def set_item(self, key: bytes, value: bytes | None) -> None:
        if self.pending is None:
            self.pending = {}
        self.pending[key] = value

    def encode(self, mapped_bytes: int, inline: bytes) -> bytes:
        record = _RECORD.pack(
            self.mode,
            self.uid,
            self.gid,
            self.nlink,
            self.rdev,
            self.size,
            mapped_bytes,
            *divmod(self.atime_ns, _NS),
            *divmod(self.mtime_ns, _NS),
            *divmod(self.ctime_ns, _NS),
            self.xattr_bytes,
            self.parent,
            len(self.name),
        )
        return record + self.name + inline

    @staticmethod
    def decode(number: int, value: bytes) -> "Inode":
        if len(value) < _RECORD.size or value[0]:
            raise DamageError(f"inode {number} is malformed")
        inode = Inode(number, 0, 0, 0, 0)
        (
            inode.mode,
            inode.uid,
            inode.gid,
            inode.nlink,
            inode.rdev,
            inode.size,
            inode.mapped_bytes,
            atime,
            atime_ns,
            mtime,
            mtime_ns,
            ctime,
            ctime_ns,
            inode.xattr_bytes,
            inode.parent,
            name_bytes,
        ) = _RECORD.unpack_from(value)
        inode.atime_ns = atime * _NS + atime_ns
        inode.mtime_ns = mtime * _NS + mtime_ns
        inode.ctime_ns = ctime * _NS + ctime_ns
        inode.name = value[_RECORD.size : _RECORD.size + name_bytes]
        inode.inline = value[_RECORD.size + name_bytes :]
        inode.is_new = False
        if (
            atime_ns >= _NS
            or mtime_ns >= _NS
            or ctime_ns >= _NS
            or len(inode.name) != name_bytes
            or (number | inode.parent) >> INODE_BITS
            or not inode._has_sound_content()
        ):
            raise DamageError(f"inode {number} is malformed")
        return inode

    def _has_sound_content(self) -> bool:
        file_type, inline_bytes = self.mode & 0o170000, len(self.inline)
        if file_type == stat.S_IFREG:
            return (
                inline_bytes + self.mapped_bytes <= self.size <= MAX_FILE_BYTES
                and inline_bytes <= (0 if self.mapped_bytes else MAX_INLINE_BYTES)
            )
        if self.mapped_bytes or file_type not in FILE_TYPES:
            return False
        if file_type == stat.S_IFLNK:
            return 0 < inline_bytes == self.size <= MAX_TARGET_BYTES and 0 not in self.inline
        return not inline_bytes and not self.size >> (INODE_BITS if self.is_directory else 0)
