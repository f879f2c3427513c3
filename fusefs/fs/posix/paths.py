"""From a path to its inode, and back."""

import errno
import stat
from collections.abc import Iterator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import links, namespace
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import refuse
from fusefs.storage.errors import DamageError

MAX_SYMLINKS = 40


def resolve(tree: FileTree, path: bytes, *, follow: bool = True) -> Inode:
    """The tree's root is the root for absolute symlinks and for "..", so no path leaves it."""
    inode = tree.inode(ROOT)
    names = path.split(b"/")[::-1]
    symlinks = 0
    while names:
        name = names.pop()
        if not inode.is_directory:
            raise refuse(errno.ENOTDIR)
        if name == b"..":
            inode = tree.inode(inode.parent)
        elif name not in (b"", b"."):
            child = namespace.require(tree, inode, name)
            if not stat.S_ISLNK(child.mode) or not (names or follow):
                inode = child
                continue
            symlinks += 1
            if symlinks > MAX_SYMLINKS:
                raise refuse(errno.ELOOP)
            names += child.inline.split(b"/")[::-1]
            if child.inline.startswith(b"/"):
                inode = tree.inode(ROOT)
    return inode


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
