"""The files of a tree that a restore must not take apart: databases, and the ends of a rename."""

import stat
from collections.abc import Iterator
from typing import NamedTuple

from fusefs import databases
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content
from fusefs.fs.tree.image import ImageTree, Locator
from fusefs.fs.tree.resolve import find


class Rename(NamedTuple):
    old_path: bytes
    new_path: bytes


def database_files(path: bytes, *files: FileTree) -> list[bytes]:
    """Those that the trees have of the database that a path belongs to, if it belongs to one."""
    database, *sides = databases.unit_of(path)
    trees = list(map(ImageTree, files))
    starts = [
        bytes(content.read(tree.files, inode, 0, databases.START_BYTES))
        for tree in trees
        if (inode := find(tree, database)) and stat.S_ISREG(inode.mode)
    ]
    sides = [
        side
        for side in sides
        if any((inode := find(tree, side)) and stat.S_ISREG(inode.mode) for tree in trees)
    ]
    return [database, *sides] if databases.is_unit(database, sides, starts) else []


def renames(old: Locator, new: Locator, number: int) -> Iterator[Rename]:
    """How an inode itself has moved. What only lies in a renamed folder has not."""
    before, after = old.links(number), new.links(number)
    for source, target in zip(sorted(before - after), sorted(after - before), strict=False):
        yield Rename(old.path(source), new.path(target))
