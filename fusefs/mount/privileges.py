"""The rules about callers that the kernel leaves to a FUSE daemon."""

import stat

import pyfuse3
from pyfuse3 import RequestContext

from fusefs.fs.records.inode import Inode

ACCESS_ACL = b"system.posix_acl_access"


def mode_after_truncating(inode: Inode, caller: RequestContext) -> int | None:
    """The new mode, if a program's privileges must go with its contents."""
    mode = inode.mode
    if not mode & (stat.S_ISUID | stat.S_ISGID) or caller.uid == 0:
        return None
    if mode & stat.S_IXGRP or not keeps_setgid(inode, caller):
        mode &= ~stat.S_ISGID
    return mode & ~stat.S_ISUID


def keeps_setgid(inode: Inode, caller: RequestContext) -> bool:
    if caller.uid == 0 or caller.gid == inode.gid:
        return True
    try:
        return inode.gid in pyfuse3.get_sup_groups(caller.pid)
    except (OSError, RuntimeError, ValueError):
        return False  # The caller has ended, or is in a pid namespace that we cannot see.


def visible_xattrs(names: list[bytes], caller: RequestContext) -> list[bytes]:
    if caller.uid == 0:
        return names
    return [name for name in names if not name.startswith(b"trusted.")]
