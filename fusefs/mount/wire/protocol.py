"""The kernel's FUSE wire format, version 7, as `<linux/fuse.h>` and fuse(4) document it.

A request is a header and its arguments, and a reply is a header and its result. Numbers are in the
machine's byte order. A name ends with a NUL. Fields that we never use are padding here.
"""

from enum import IntEnum
from struct import Struct
from typing import Final

from fusefs.mount.cache.status import OWNERS, PREFERRED_IO_BYTES, Status

MAJOR, MINOR = 7, 38
_NS: Final = 10**9


class Opcode(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    SETXATTR = 21
    GETXATTR = 22
    LISTXATTR = 23
    REMOVEXATTR = 24
    INIT = 26
    OPENDIR = 27
    READDIR = 28
    RELEASEDIR = 29
    FSYNCDIR = 30
    CREATE = 35
    INTERRUPT = 36
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45
    LSEEK = 46
    COPY_FILE_RANGE = 47
    TMPFILE = 51
    COPY_FILE_RANGE_64 = 53


# The flags of INIT.
ASYNC_READ: Final = 1 << 0
ATOMIC_O_TRUNC: Final = 1 << 3
EXPORT_SUPPORT: Final = 1 << 4
BIG_WRITES: Final = 1 << 5
DONT_MASK: Final = 1 << 6
AUTO_INVAL_DATA: Final = 1 << 12
DO_READDIRPLUS: Final = 1 << 13
NO_OPEN_SUPPORT: Final = 1 << 17
PARALLEL_DIROPS: Final = 1 << 18
POSIX_ACL: Final = 1 << 20
MAX_PAGES: Final = 1 << 22
CACHE_SYMLINKS: Final = 1 << 23
HANDLE_KILLPRIV_V2: Final = 1 << 28

# Which fields of SETATTR count.
SET_MODE: Final = 1 << 0
SET_UID: Final = 1 << 1
SET_GID: Final = 1 << 2
SET_SIZE: Final = 1 << 3
SET_ATIME: Final = 1 << 4
SET_MTIME: Final = 1 << 5
SET_HANDLE: Final = 1 << 6
SET_ANY: Final = SET_HANDLE - 1
SET_KILL_SUIDGID: Final = 1 << 11

WRITE_CACHE, WRITE_KILL_SUIDGID = 1 << 0, 1 << 2
OPEN_KILL_SUIDGID: Final = 1 << 0
FOPEN_KEEP_CACHE, FOPEN_CACHE_DIR = 1 << 1, 1 << 3

# Length, opcode, the request's id, node, and the caller's uid, gid and pid.
REQUEST: Final = Struct("=IIQQIII4x")
ARGUMENTS: Final = REQUEST.size

INIT_IN: Final = Struct("=IIII")  # Major, minor, readahead, flags.
NUMBER_IN: Final = Struct("=Q")  # A handle, a node or a count, with which many requests begin.
BATCH_FORGET_IN: Final = Struct("=I4x")  # The count of those that follow.
FORGET_ONE: Final = Struct("=QQ")  # Node, count.
# Which fields count, handle, size, atime, mtime, their nanoseconds, mode, uid, gid.
SETATTR_IN: Final = Struct("=I4xQQ8xqq8xII4xI4xII4x")
MKNOD_IN: Final = Struct("=III4x")  # Mode, device, umask.
MKDIR_IN: Final = Struct("=II")  # Mode, umask.
RENAME2_IN: Final = Struct("=QI4x")  # New directory, flags.
OPEN_IN: Final = Struct("=II")  # The flags of open(2), and OPEN_*.
CREATE_IN: Final = Struct("=III4x")  # The flags of open(2), mode, umask.
IO_IN: Final = Struct("=QQII16x")  # Handle, offset, size, WRITE_*.
GETXATTR_IN: Final = Struct("=I4x")  # Room for the value.
FALLOCATE_IN: Final = Struct("=QqqI4x")  # Handle, offset, length, mode.
LSEEK_IN: Final = Struct("=QqI4x")  # Handle, offset, whence.
# The source's handle and offset, the target's, and the length.
COPY_IN: Final = Struct("=Qq8xQqQ8x")

REPLY: Final = Struct("=IiQ")  # Length, a negated errno, the request's id.
# Major, minor, readahead, flags, the most requests in the background and how many of them count as
# congestion, the largest write, the clock's step, the most pages in a request.
INIT_OUT: Final = Struct("=IIIIHHIIH34x")
OPEN_OUT: Final = Struct("=QI4x")  # Handle, FOPEN_*.
SIZE_OUT: Final = Struct("=I4x")
NUMBER_OUT: Final = Struct("=Q")

# Number, size, blocks, three times, their nanoseconds, mode, links, uid, gid, device, I/O size.
_ATTRIBUTES: Final = "QQQqqqIIIIIIIII4x"
_ATTR_OUT: Final = Struct("=Q8x" + _ATTRIBUTES)  # After the seconds that they hold for.
_ENTRY_HEAD: Final = Struct("=Q8xQ")  # Node, and the seconds that the name holds for.
_DIRENT: Final = Struct("=QQII")  # Number, the cookie of the next, the name's length, type.
_PADDING: Final = [bytes(-length % 8) for length in range(8)]


def encode_attributes(status: Status) -> bytes:
    node, inode, blocks, _, seconds = status
    atime, atime_ns = divmod(inode.atime_ns, _NS)
    mtime, mtime_ns = divmod(inode.mtime_ns, _NS)
    ctime, ctime_ns = divmod(inode.ctime_ns, _NS)
    return _ATTR_OUT.pack(
        seconds,
        inode.shown_number or node,
        inode.size,
        blocks,
        atime,
        mtime,
        ctime,
        atime_ns,
        mtime_ns,
        ctime_ns,
        inode.mode,
        inode.nlink,
        inode.uid if inode.uid < OWNERS.uid_limit else OWNERS.uid,
        inode.gid if inode.gid < OWNERS.gid_limit else OWNERS.gid,
        inode.rdev,
        PREFERRED_IO_BYTES,
    )


def encode_entry(status: Status) -> bytes:
    return _ENTRY_HEAD.pack(status[0], status[3]) + encode_attributes(status)


def encode_name(name: bytes, status: Status, cookie: int) -> bytes:
    """One entry of a reply to READDIR."""
    dirent = _DIRENT.pack(
        status[1].shown_number or status[0], cookie, len(name), status[1].mode >> 12
    )
    return dirent + name + _PADDING[len(name) & 7]


def encode_listed(name: bytes, status: Status, cookie: int) -> bytes:
    """One entry of a reply to READDIRPLUS."""
    return encode_entry(status) + encode_name(name, status, cookie)
