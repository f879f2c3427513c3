"""Finding, listing, making and removing names."""

import errno
import stat
from bisect import bisect_left
from itertools import islice
from typing import Final

from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import attributes, links, orphans, xattrs
from fusefs.fs.records import items
from fusefs.fs.records.inode import FILE_TYPES, ROOT, Inode, now_ns
from fusefs.fs.records.limits import (
    IDS,
    MAX_LINKS,
    MAX_NAME_BYTES,
    MAX_TARGET_BYTES,
    check_name,
    is_valid_name,
    refuse,
)
from fusefs.storage import Reserve
from fusefs.storage.errors import DamageError

RESERVED_NAMES: Final = (b".snapshots", b".branches")


def lookup(tree: FileTree, directory: Inode, name: bytes) -> Inode | None:
    if directory.mode & 0o170000 != stat.S_IFDIR:
        raise refuse(errno.ENOTDIR)
    if len(name) > MAX_NAME_BYTES:
        raise refuse(errno.ENAMETOOLONG)
    value = tree.item(directory, items.prefix(directory.number, items.ENTRY) + name)
    if value is None:
        return None
    inode = tree.find(items.decode_entry(value)[0])
    if inode is None or not inode.nlink:
        raise DamageError(f"an entry of directory {directory.number} has no inode")
    if inode.is_directory and (inode.parent != directory.number or inode.name != name):
        raise DamageError(f"directory {inode.number} is linked from where it does not belong")
    return inode


def require(tree: FileTree, directory: Inode, name: bytes) -> Inode:
    inode = lookup(tree, directory, name)
    if inode is None:
        raise refuse(errno.ENOENT)
    return inode


def entries(
    tree: FileTree, directory: Inode, after: bytes = b"", limit: int = 256
) -> list[tuple[bytes, int]]:
    """Names that sort after `after`, with their inode numbers. Short only at the end."""
    if not directory.is_directory:
        raise refuse(errno.ENOTDIR)
    low, high = items.kind_range(directory.number, items.ENTRY)
    found = [
        (key[items.PREFIX.size :], items.decode_entry(value)[0])
        for key, value in islice(tree.items(directory, low + after + b"\0", high), limit)
    ]
    if not all(is_valid_name(name) for name, _ in found):
        raise DamageError(f"directory {directory.number} holds an impossible name")
    return found


def stored_children(tree: FileTree, directory: Inode, after: bytes) -> list[tuple[bytes, Inode]]:
    """The next few `entries` with their inodes, past the cache. No change may be waiting."""
    found: list[tuple[bytes, Inode]] = []
    keys: list[bytes] = []
    values: list[bytes] = []
    for name, number in entries(tree, directory, after):
        key = items.prefix(number, items.INODE)
        if not (keys and keys[0] <= key <= keys[-1]):  # Most lie in the leaf of the one before.
            leaf, _ = tree.stored.leaf(key)
            keys, values = leaf.keys, leaf.values
        at = bisect_left(keys, key)
        if at == len(keys) or keys[at] != key:
            raise DamageError(f"an entry of directory {directory.number} has no inode")
        found.append((name, Inode.decode(number, values[at])))
    return found


def create(
    tree: FileTree,
    directory: Inode,
    name: bytes,
    mode: int,
    uid: int,
    gid: int,
    rdev: int = 0,
    target: bytes = b"",
    umask: int = 0,
) -> Inode:
    """Make an inode of any type. `rdev` is a device's number, and `target` a symlink's."""
    _check_new_inode(mode, uid, gid, rdev, target)
    check_free(tree, directory, name)
    if mode & 0o170000 == stat.S_IFDIR and directory.nlink >= MAX_LINKS:
        raise refuse(errno.EMLINK)
    inode, acls, cost_bytes = draft_inode(tree, directory, mode, uid, gid, target, umask)
    inode.rdev = 0 if mode & 0o170000 in (stat.S_IFREG, stat.S_IFDIR) else rdev
    tree.charge(cost_bytes + links.entry_cost(directory), directory)
    add_inode(tree, inode, acls)
    links.attach(directory, name, inode, inode.ctime_ns)
    return inode


def create_unnamed(
    tree: FileTree, directory: Inode, mode: int, uid: int, gid: int, umask: int = 0
) -> Inode:
    """Make a file as O_TMPFILE does. It is an orphan until it is linked or released."""
    mode = stat.S_IFREG | mode & 0o7777
    _check_new_inode(mode, uid, gid, 0, b"")
    if not directory.is_directory:
        raise refuse(errno.ENOTDIR)
    inode, acls, cost_bytes = draft_inode(tree, directory, mode, uid, gid, b"", umask)
    tree.charge(cost_bytes + LEAF_BYTES)
    add_inode(tree, inode, acls)
    tree.orphans.add(inode.number)
    return inode


def draft_inode(
    tree: FileTree, directory: Inode, mode: int, uid: int, gid: int, target: bytes, umask: int
) -> tuple[Inode, list[xattrs.Edit], int]:
    """A new inode with what it inherits, and its cost. Once that is charged, call `add_inode`."""
    inode = Inode(tree.batch.catalog.take_number(), mode, uid, gid, now_ns())
    if directory.mode & stat.S_ISGID:
        inode.gid = directory.gid
        if inode.is_directory:
            inode.mode |= stat.S_ISGID
    acls: list[xattrs.Edit] = []
    cost_bytes = ITEM_BYTES
    if target:
        inode.inline, inode.size = target, len(target)
        cost_bytes += 3 * len(target)
    elif directory.xattr_bytes:
        acls = attributes.inherit_acls(tree, directory, inode, umask)
        cost_bytes += sum(change.cost_bytes for change in acls)
    else:
        inode.mode &= ~umask
    previous = tree.dirty.get(inode.number - 1)
    if not (previous and previous.is_new):  # New inodes all go to the last leaf.
        tree.probe(items.prefix(inode.number, items.INODE))
    return inode, acls, cost_bytes


def add_inode(tree: FileTree, inode: Inode, acls: list[xattrs.Edit]) -> None:
    for change in acls:
        change.apply()
    tree.mark_dirty(inode)
    tree.files += 1


def link(
    tree: FileTree, inode: Inode, directory: Inode, name: bytes, *, may_be_unnamed: bool = False
) -> None:
    check_free(tree, directory, name)
    if inode.is_directory:
        raise refuse(errno.EPERM)
    if not inode.nlink and not (may_be_unnamed and inode.number in tree.orphans):
        raise refuse(errno.ENOENT)
    if inode.nlink >= MAX_LINKS:
        raise refuse(errno.EMLINK)
    tree.probe(items.name_key(inode.number, directory.number, name))
    tree.charge(links.entry_cost(directory) + links.name_cost(inode), directory, inode)
    links.attach(directory, name, inode, now_ns())
    tree.orphans.discard(inode.number)


def unlink(tree: FileTree, directory: Inode, name: bytes) -> None:
    inode = require(tree, directory, name)
    if inode.is_directory:
        raise refuse(errno.EISDIR)
    _remove(tree, directory, name, inode)


def rmdir(tree: FileTree, directory: Inode, name: bytes) -> None:
    inode = require(tree, directory, name)
    check_empty(inode)
    _remove(tree, directory, name, inode)


def release(tree: FileTree, number: int) -> None:
    """Say that an inode is no longer held. This never fails."""
    if number in tree.orphans and tree.writable:
        tree.orphans.remove(number)
        tree.released.add(number)
        orphans.delete_released(tree)


def check_free(tree: FileTree, directory: Inode, name: bytes) -> None:
    check_new_name(directory, name)
    if not directory.is_directory:
        raise refuse(errno.ENOTDIR)
    if tree.item(directory, items.prefix(directory.number, items.ENTRY) + name) is not None:
        raise refuse(errno.EEXIST)


def check_new_name(directory: Inode, name: bytes) -> None:
    check_name(name)
    if not directory.nlink:
        raise refuse(errno.ENOENT)
    if directory.number == ROOT and name in RESERVED_NAMES:
        raise refuse(
            errno.EEXIST, "that name is reserved at the top of an image: use another name or folder"
        )


def check_empty(directory: Inode) -> None:
    if not directory.is_directory:
        raise refuse(errno.ENOTDIR)
    if directory.size:
        raise refuse(errno.ENOTEMPTY)


def _remove(tree: FileTree, directory: Inode, name: bytes, inode: Inode) -> None:
    links.probe_name(tree, inode, directory, name)
    cost_bytes = links.entry_cost(directory) + links.removal_cost(tree, inode)
    tree.charge(cost_bytes, directory, inode, reserve=Reserve.SOME)
    links.detach(directory, name, inode, now_ns())
    links.delete_if_unlinked(tree, inode)


def _check_new_inode(mode: int, uid: int, gid: int, rdev: int, target: bytes) -> None:
    file_type = mode & ~0o7777
    if file_type not in FILE_TYPES or 0 in target or (target and file_type != stat.S_IFLNK):
        raise refuse(errno.EINVAL)
    if (uid | gid | rdev) not in IDS:
        raise refuse(errno.EOVERFLOW)
    if file_type == stat.S_IFLNK and not 0 < len(target) <= MAX_TARGET_BYTES:
        raise refuse(errno.ENAMETOOLONG if target else errno.ENOENT)
