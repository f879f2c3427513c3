"""What a reply says of a node, before it is put in pyfuse3's form or the kernel's."""

from pyfuse3 import EntryAttributes

from fusefs.fs.records.inode import Inode

# Every change passes through the kernel or is reported to it, so what it caches stays true.
CACHE_SECONDS = 365 * 24 * 3600
PREFERRED_IO_BYTES = 128 << 10
# Not even root may change or delete a file whose owner the kernel takes for none.
NO_ID, NOBODY = (1 << 32) - 1, 65534

# The node, its inode, its 512-byte blocks, and for how many seconds the kernel may keep its name
# and its attributes. Most requests make one, and a plain tuple is the quickest to make.
Status = tuple[int, Inode, int, int, int]

MISSING: Status = (0, Inode(0, 0, 0, 0, 0), 0, CACHE_SECONDS, 0)

# pyfuse3 copies a reply before the next request starts, so one object serves them all.
_reply = EntryAttributes()
_reply.st_blksize = PREFERRED_IO_BYTES


def for_pyfuse3(status: Status) -> EntryAttributes:
    """Good until the next call."""
    reply = _reply
    reply.st_ino, inode, reply.st_blocks, reply.entry_timeout, reply.attr_timeout = status
    reply.st_mode = inode.mode
    reply.st_nlink = inode.nlink
    reply.st_uid = inode.uid if inode.uid != NO_ID else NOBODY
    reply.st_gid = inode.gid if inode.gid != NO_ID else NOBODY
    reply.st_rdev = inode.rdev
    reply.st_size = inode.size
    reply.st_atime_ns = inode.atime_ns
    reply.st_mtime_ns = inode.mtime_ns
    reply.st_ctime_ns = inode.ctime_ns
    return reply
