"""How extended attributes are stored: each value in pieces that fit a tree node."""

import errno
from typing import Final

from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import MAX_NAME_BYTES, MAX_XATTR_BYTES, refuse
from fusefs.storage import PLAIN

PIECE_BYTES: Final = 4096


def get(tree: FileTree, inode: Inode, name: bytes) -> bytes | None:
    pieces = _pieces(tree, inode, name)
    return b"".join([value[1:] for _, value in pieces]) if pieces else None


def names(tree: FileTree, inode: Inode) -> list[bytes]:
    if not inode.xattr_bytes:
        return []
    found = tree.items(inode, *items.kind_range(inode.number, items.XATTR))
    return [key[items.PREFIX.size : -2] for key, _ in found if key.endswith(b"\0\0")]


class Edit:
    """Setting an xattr, or removing it for None. It is checked now, and `apply` cannot fail."""

    def __init__(self, tree: FileTree, inode: Inode, name: bytes, value: bytes | None) -> None:
        if not 0 < len(name) <= MAX_NAME_BYTES or 0 in name:
            raise refuse(errno.ERANGE, "an xattr's name must be 1 to 255 bytes, with no NUL")
        if value is not None and len(value) > MAX_XATTR_BYTES:
            raise refuse(errno.E2BIG, "an xattr's value cannot be over 64 KiB")
        if not (inode.is_new or inode.xattr_bytes):
            tree.probe(_key(inode, name) + b"\0\0")
        self._inode = inode
        self._items: dict[bytes, bytes | None] = {
            key: None for key, _ in _pieces(tree, inode, name)
        }
        self.existed = bool(self._items)
        self._list_change = ((value is not None) - self.existed) * (len(name) + 1)
        if inode.xattr_bytes + self._list_change > MAX_XATTR_BYTES:
            raise refuse(errno.ENOSPC, "the names of a file's xattrs cannot total over 64 KiB")
        self.cost_bytes = ITEM_BYTES if inode.is_new else LEAF_BYTES
        if value is not None:
            self.cost_bytes += 3 * len(value)
            for index, start in enumerate(range(0, len(value) or 1, PIECE_BYTES)):
                key = _key(inode, name) + bytes([0, index])
                self._items[key] = PLAIN + value[start : start + PIECE_BYTES]

    def apply(self) -> None:
        for key, value in self._items.items():
            self._inode.set_item(key, value)
        self._inode.xattr_bytes = max(0, self._inode.xattr_bytes + self._list_change)


def _key(inode: Inode, name: bytes) -> bytes:
    return items.prefix(inode.number, items.XATTR) + name


def _pieces(tree: FileTree, inode: Inode, name: bytes) -> list[tuple[bytes, bytes]]:
    if not inode.xattr_bytes:
        return []
    key = _key(inode, name)
    return list(tree.items(inode, key + b"\0", key + b"\1"))
