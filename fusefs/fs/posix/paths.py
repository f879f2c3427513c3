"""From an inode up to the root."""

import errno
from collections.abc import Iterator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import links
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import refuse
from fusefs.storage.errors import DamageError


def path_of(tree: FileTree, number: int) -> bytes:
    """One path of an inode, starting with a slash. An orphan has none: ENOENT."""
    if number == ROOT:
        return b"/"
    for directory, name in links.names_of(tree, tree.inode(number)):
        above = [inode.name for inode in ancestry(tree, tree.inode(directory))]
        return b"/" + b"/".join([*reversed(above), name])
    raise refuse(errno.ENOENT)


def is_within(tree: FileTree, directory: Inode, top: Inode) -> bool:
    return top.number == ROOT or any(
        inode.number == top.number for inode in ancestry(tree, directory)
    )


def ancestry(tree: FileTree, directory: Inode) -> Iterator[Inode]:
    """A directory and those above it, short of the root."""
    seen = set()
    inode: Inode | None = directory
    while inode and inode.number not in seen:
        if inode.number == ROOT:
            return
        seen.add(inode.number)
        yield inode
        inode = tree.find(inode.parent)
    raise DamageError(f"directory {directory.number} is cut off from the root")
