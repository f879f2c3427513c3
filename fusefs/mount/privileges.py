"""The rules about callers that the kernel leaves to a FUSE daemon."""

import stat
from typing import Final

import pyfuse3

from fusefs.fs.records.inode import Inode
from fusefs.mount.cache.status import OWNERS

ACCESS_ACL: Final = b"system.posix_acl_access"


class Caller:
    """Who made a request."""

    __slots__ = ("gid", "pid", "uid", "umask")

    def __init__(self, uid: int = 0, gid: int = 0, pid: int = 0, umask: int = 0) -> None:
        self.uid = uid
        self.gid = gid
        self.pid = pid
        self.umask = umask


def mode_without_set_id(inode: Inode, caller: Caller) -> int | None:
    """The new mode, if any, when a program's privileges must go with its contents or its owner."""
    mode = inode.mode
    if not mode & (stat.S_ISUID | stat.S_ISGID) or inode.is_directory:
        return None
    if mode & stat.S_IXGRP or not keeps_setgid(inode, caller):
        mode &= ~stat.S_ISGID
    mode &= ~stat.S_ISUID
    return mode if mode != inode.mode else None


def keeps_setgid(inode: Inode, caller: Caller) -> bool:
    if caller.uid == 0 or caller.gid == (gid := OWNERS.gid_of(inode)):
        return True
    try:
        return gid in pyfuse3.get_sup_groups(caller.pid)
    except (OSError, RuntimeError, ValueError):
        return False  # The caller has ended, or is in a pid namespace that we cannot see.


def visible_xattrs(names: list[bytes], caller: Caller) -> list[bytes]:
    if caller.uid == 0:
        return names
    return [name for name in names if not name.startswith(b"trusted.")]
