"""Copying within an image, with the data shared."""

import errno
import os
import posixpath
from typing import TYPE_CHECKING

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.failures import naming
from fusefs.jobs import Mappings, Steps

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.records.inode import Inode


@command(Access.WRITE)
def clone(
    context: Context, source: bytes, destination: bytes, uid: int, gid: int, from_mount_point: bool
) -> Steps[None]:
    """Both paths start at the main tree's root, or at the mount point."""
    from fusefs.fs.history.clone import clone as clone_inode

    yield Mappings()
    fs = context.fs
    root = context.mount.root_tree(fs) if from_mount_point else fs.main
    folder, name = posixpath.split(destination.rstrip(b"/"))
    if name in (b"", b".", b".."):
        raise OSError(errno.EEXIST, "it exists: give the name of the copy", destination)
    places = *_resolve(context, root, source), *_resolve(context, root, folder)
    yield from clone_inode(fs, *places, name, uid, gid, context.mount)


def _resolve(context: Context, root: "FileTree", path: bytes) -> "tuple[FileTree, Inode]":
    from fusefs.fs.history.locate import split_tree
    from fusefs.fs.tree.image import ImageTree
    from fusefs.fs.tree.resolve import resolve

    with naming(os.fsdecode(path)):
        tree, inner = split_tree(context.fs, root, path)
        return tree, resolve(ImageTree(tree), inner)
