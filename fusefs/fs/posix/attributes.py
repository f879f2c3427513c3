"""Changing an inode's mode, owner, times and xattrs, with its ACL and its mode kept in step."""

import errno

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content, xattrs
from fusefs.fs.records import acl
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import IDS, TIMES_NS, refuse
from fusefs.host.portable import ENODATA
from fusefs.storage import Reserve


def change(
    tree: FileTree,
    inode: Inode,
    *,
    mode: int | None = None,
    uid: int | None = None,
    gid: int | None = None,
    atime_ns: int | None = None,
    mtime_ns: int | None = None,
    size: int | None = None,
) -> None:
    for value, allowed in ((uid, IDS), (gid, IDS), (atime_ns, TIMES_NS), (mtime_ns, TIMES_NS)):
        if value is not None and not (isinstance(value, int) and value in allowed):
            raise refuse(errno.EOVERFLOW)
    new_acl = None
    if mode is not None:
        mode = inode.mode & 0o170000 | mode & 0o7777
        if inode.xattr_bytes and (access := xattrs.get(tree, inode, acl.ACCESS)):
            new_acl = xattrs.Edit(tree, inode, acl.ACCESS, acl.Acl(access).with_mode(mode))
    # A full image must let its owner make a directory writable, in order to empty it.
    tree.charge(new_acl.cost_bytes if new_acl else 0, inode, reserve=Reserve.SOME)
    if size is not None:
        content.truncate(tree, inode, size)
    if new_acl:
        new_acl.apply()
    if mode is not None:
        inode.mode = mode
    if uid is not None:
        inode.uid = uid
    if gid is not None:
        inode.gid = gid
    if atime_ns is not None:
        inode.atime_ns = atime_ns
    if mtime_ns is not None:
        inode.mtime_ns = mtime_ns
    inode.ctime_ns = now_ns()


def set_xattr(tree: FileTree, inode: Inode, name: bytes, value: bytes) -> None:
    mode, stored = inode.mode, bytes(value) if value or name != acl.DEFAULT else None
    if name == acl.ACCESS:
        access = acl.Acl(value)
        mode = mode & ~0o777 | access.permissions
        stored = None if access.is_minimal else stored
    elif name == acl.DEFAULT and stored:
        acl.Acl(stored)
        if not inode.is_directory:
            raise refuse(errno.EACCES, "only a directory can have a default ACL")
    _apply(tree, inode, xattrs.Edit(tree, inode, name, stored), Reserve.ALL)
    inode.mode = mode


def remove_xattr(tree: FileTree, inode: Inode, name: bytes) -> None:
    removal = xattrs.Edit(tree, inode, name, None)
    if not removal.existed and name not in (acl.ACCESS, acl.DEFAULT):
        raise refuse(ENODATA)
    _apply(tree, inode, removal, Reserve.SOME)


def inherit_acls(tree: FileTree, directory: Inode, inode: Inode, umask: int) -> list[xattrs.Edit]:
    """Narrow a new inode's mode by the default ACL or else the umask, and return its ACLs."""
    default = xattrs.get(tree, directory, acl.DEFAULT)
    if not default:
        inode.mode &= ~umask
        return []
    access = acl.Acl(default)
    inode.mode &= ~0o777 | access.permissions
    changes = [xattrs.Edit(tree, inode, acl.DEFAULT, default)] if inode.is_directory else []
    if not access.is_minimal:
        changes.append(xattrs.Edit(tree, inode, acl.ACCESS, access.with_mode(inode.mode)))
    return changes


def _apply(tree: FileTree, inode: Inode, xattr: xattrs.Edit, reserve: Reserve) -> None:
    tree.charge(xattr.cost_bytes, inode, reserve=reserve)
    xattr.apply()
    inode.ctime_ns = now_ns()
