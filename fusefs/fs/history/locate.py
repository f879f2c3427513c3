"""Paths as a mount shows them, where /.snapshots/NAME and /.branches/NAME lead to other trees."""

import errno
import re
from contextlib import suppress

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lazy, snapshots
from fusefs.fs.records.catalog import Kind
from fusefs.quoting import printable

FOLDER_OF_KIND = {Kind.SNAPSHOT: ".snapshots", Kind.BRANCH: ".branches"}

_OTHER_TREE = re.compile(rb"(?:\.?/)*\.(?:(snapshots)|branches)/+([^/]+)")


def split_tree(fs: FileSystem, root: FileTree, path: bytes) -> tuple[FileTree, bytes]:
    """The tree that a path lies in, and the path within that tree. A lazy one is refused."""
    tree, inner = _split_tree(fs, root, path)
    return lazy.require_whole(fs, tree), inner


def _split_tree(fs: FileSystem, root: FileTree, path: bytes) -> tuple[FileTree, bytes]:
    match = _OTHER_TREE.match(path)
    if match is None:
        return root, path
    kind = Kind.SNAPSHOT if match[1] else Kind.BRANCH
    return snapshots.open_tree(fs, kind, match[2]), path[match.end() :] or b"/"


def named_tree(fs: FileSystem, name: bytes) -> FileTree:
    """A snapshot wins over a branch of the same name, which `.branches/NAME` still reaches."""
    if _OTHER_TREE.fullmatch(name):
        return _split_tree(fs, fs.main, name)[0]
    for kind in FOLDER_OF_KIND:
        with suppress(FileNotFoundError):
            return snapshots.open_tree(fs, kind, name)
    raise OSError(
        errno.ENOENT,
        f"no snapshot or branch is named '{printable(name)}': see `fusefs snapshot list`",
    )
