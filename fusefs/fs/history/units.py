"""The files of a tree that a restore must not take apart: databases, and the ends of a rename."""

import stat
from collections.abc import Iterator
from typing import NamedTuple

from fusefs import databases
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.history.file_pairs import find
from fusefs.fs.posix import content, links, paths


class Rename(NamedTuple):
    old_path: bytes
    new_path: bytes


def database_files(path: bytes, *trees: FileTree) -> list[bytes]:
    """Those that the trees have of the database that a path belongs to, if it belongs to one."""
    database, *sides = databases.unit_of(path)
    starts = [
        bytes(content.read(tree, inode, 0, databases.START_BYTES))
        for tree in trees
        if (inode := find(tree, database)) and stat.S_ISREG(inode.mode)
    ]
    sides = [
        side
        for side in sides
        if any((inode := find(tree, side)) and stat.S_ISREG(inode.mode) for tree in trees)
    ]
    # A person's "travel" and "travel-journal" are no database.
    is_plain = b"." not in database.rpartition(b"/")[2] and sides == [database + b"-journal"]
    is_one = any(map(databases.is_database, starts)) or (starts and sides and not is_plain)
    return [database, *sides] if is_one else []


def renames(old: FileTree, new: FileTree, number: int) -> Iterator[Rename]:
    """How an inode itself has moved. What only lies in a renamed folder has not."""
    before, after = _links(old, number), _links(new, number)
    for source, target in zip(sorted(before - after), sorted(after - before), strict=False):
        yield Rename(_path(old, *source), _path(new, *target))


def paths_of(tree: FileTree, number: int) -> list[bytes]:
    return [_path(tree, *link) for link in sorted(_links(tree, number))]


def _links(tree: FileTree, number: int) -> set[tuple[int, bytes]]:
    inode = tree.find(number)
    return set(links.names_of(tree, inode)) if inode else set()


def _path(tree: FileTree, directory: int, name: bytes) -> bytes:
    return (paths.path_of(tree, directory) + b"/" + name).lstrip(b"/")
