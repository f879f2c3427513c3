"""Listing a folder of an image for a Manifest."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from fusefs.failures import naming
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import namespace
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.entry import STAMPS
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import resolve
from fusefs.fs.tree.walk import Walk
from fusefs.transfer.manifest import SIGNATURE

_NAMES_PER_PART = 512


def parts_of(files: FileTree, path: bytes) -> Iterator[bytes]:
    """What `Manifest.add` takes, for all that lies below a path of a frozen tree."""
    with naming(os.fsdecode(path)), suppress(FileNotFoundError):
        if (top := resolve(ImageTree(files), path)).is_directory:
            return _parts(files, top)
    return iter(())


def _parts(files: FileTree, top: Inode) -> Iterator[bytes]:
    tree, fields = _FoldersOnly(files), list[bytes]()
    walk = Walk(tree, top)
    for folder in chain([top], walk):
        prefix, after = b"" if folder is top else walk.path + b"/", b""
        while children := namespace.stored_children(files, folder, after):
            for after, it in children:
                if is_folder := it.mode & 0o170000 == stat.S_IFDIR:
                    tree.listed.append(after)
                facts = it.mode, 0 if is_folder else it.size, it.mtime_ns, it.ctime_ns % STAMPS
                fields += (prefix + after, SIGNATURE % facts)
            if len(fields) >= 2 * _NAMES_PER_PART:
                yield b"\0".join(fields)
                fields = []
    if fields:
        yield b"\0".join(fields)


class _FoldersOnly(ImageTree):
    """A walk visits only the folders, which are found as the one above them is listed."""

    def __init__(self, files: FileTree) -> None:
        super().__init__(files)
        self.listed: list[bytes] = []

    def names(self, folder: Inode) -> Iterator[bytes]:
        names, self.listed = self.listed, []
        return iter(names)
