"""One link, seen from both ends: the directory's entry, and the inode's record of its name.

`attach`, `detach` and `delete_if_unlinked` are the last step of an operation, so they cannot fail.
"""

from collections.abc import Iterator
from typing import Final

from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode

_SMALL_DIRECTORY: Final = 64
_FEW_LINKS: Final = 32


def entry_cost(directory: Inode) -> int:
    """A small directory's entries share its inode's leaf, which is charged with the inode."""
    return ITEM_BYTES if directory.is_new or directory.size < _SMALL_DIRECTORY else LEAF_BYTES


def name_cost(inode: Inode) -> int:
    return LEAF_BYTES if inode.nlink > _FEW_LINKS else ITEM_BYTES


def removal_cost(tree: FileTree, inode: Inode) -> int:
    """A large file's items end in another leaf than its inode's."""
    if not (inode.mapped_bytes or inode.xattr_bytes):
        return name_cost(inode)
    tree.probe(items.prefix(inode.number, items.EXTENT + 1))
    return name_cost(inode) + LEAF_BYTES


def probe_name(tree: FileTree, inode: Inode, directory: Inode, name: bytes) -> None:
    """Call before a link comes or goes that the inode's own record may not hold."""
    if not inode.parent or (inode.nlink > 1 and not inode.is_directory):
        tree.probe(items.name_key(inode.number, directory.number, name))


def attach(directory: Inode, name: bytes, inode: Inode, time_ns: int) -> None:
    key = items.prefix(directory.number, items.ENTRY) + name
    directory.set_item(key, items.encode_entry(inode.number, inode.mode))
    if inode.parent:
        inode.set_item(items.name_key(inode.number, directory.number, name), items.NAME_VALUE)
    else:
        inode.parent, inode.name = directory.number, name
    _count(directory, inode, 1, time_ns)


def detach(directory: Inode, name: bytes, inode: Inode, time_ns: int) -> None:
    directory.set_item(items.prefix(directory.number, items.ENTRY) + name, None)
    if inode.parent == directory.number and inode.name == name:
        inode.parent, inode.name = 0, b""
    else:
        inode.set_item(items.name_key(inode.number, directory.number, name), None)
    _count(directory, inode, -1, time_ns)


def delete_if_unlinked(tree: FileTree, inode: Inode) -> None:
    """Delete an inode that has lost its last link, or keep it as an orphan while it is held."""
    if inode.nlink:
        return
    if tree.is_held(inode.number):
        tree.orphans.add(inode.number)
    else:
        delete(tree, inode)


def delete(tree: FileTree, inode: Inode) -> None:
    tree.mark_dirty(inode)
    inode.deleted, inode.data = True, None
    tree.files -= 1


def names_of(tree: FileTree, inode: Inode) -> Iterator[tuple[int, bytes]]:
    """Each link to an inode, as its directory's number and its name."""
    if inode.parent:
        yield inode.parent, inode.name
    if not inode.is_directory and inode.nlink > bool(inode.parent):
        for key, _ in tree.items(inode, *items.kind_range(inode.number, items.NAME)):
            yield items.decode_name(key)


def _count(directory: Inode, inode: Inode, change: int, time_ns: int) -> None:
    # The floors matter only in an image whose counts are wrong, which must still be writable.
    directory.size = max(0, directory.size + change)
    if inode.is_directory:
        directory.nlink = max(2, directory.nlink + change)
        inode.nlink = max(0, inode.nlink + 2 * change)  # Its name, and its own ".".
    else:
        inode.nlink = max(0, inode.nlink + change)
    directory.mtime_ns = directory.ctime_ns = inode.ctime_ns = time_ns
