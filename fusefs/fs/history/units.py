"""The files of a tree that must not be taken apart: databases, and the ends of a rename."""

import errno
import os
import stat
from collections.abc import Collection, Generator, Iterator
from typing import NamedTuple

from fusefs import databases
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content, namespace
from fusefs.fs.tree.image import ImageTree, Locator
from fusefs.fs.tree.resolve import find

_FILES_PER_STEP = 128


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


def replaced_under_writers(
    kept: FileTree, tree: FileTree, written: Collection[int]
) -> Iterator[str]:
    """An open database is refused: its program finds side files by name, and would mix the two."""

    def is_replaced(path: bytes) -> bool:
        before, after = find(ImageTree(kept), path), find(ImageTree(tree), path)
        return (before and before.number) != (after and after.number)

    for path in paths_of(kept, written):
        if any(map(is_replaced, files := database_files(path, kept, tree))):
            problem = "a program has this database open, and would damage it: stop that first"
            raise OSError(errno.EBUSY, problem, b"/" + files[0])
        if is_replaced(path):
            yield cut_off(path)


def paths_of(tree: FileTree, numbers: Collection[int]) -> list[bytes]:
    locator = Locator(tree)
    return sorted(path for number in numbers for path in locator.paths(number))


def cut_off(path: bytes) -> str:
    problem = "was open for writing, and its writer cannot reach what is there now"
    return f"/{os.fsdecode(path)} {problem}: restart it"


def remove_old_side_files(
    old: FileTree, draft: FileTree, among: Collection[int] | None = None
) -> Generator[None, None, list[bytes]]:
    """Those of each database that a draft has replaced, which would be applied to the new one.

    `among` has the numbers of the only files that may go.
    """
    locator, reader, removed = Locator(old), ImageTree(draft), []
    for count, number in enumerate(sorted(draft.orphans), 1):
        for directory, name in locator.links(number):
            database, *sides = databases.unit_of(name)
            if name != database or not (folder := draft.find(directory)):
                continue
            for side in sides:
                if (inode := reader.lookup(folder, side)) and old.find(inode.number):
                    path = locator.path((directory, side))
                    may_go = among is None or inode.number in among
                    if may_go and path in database_files(path, old, draft):
                        namespace.unlink(draft, draft.inode(directory), side)
                        removed.append(path)
        if not count % _FILES_PER_STEP:
            yield
    return removed


def renames(old: Locator, new: Locator, number: int) -> Iterator[Rename]:
    """How an inode itself has moved. What only lies in a renamed folder has not."""
    before, after = old.links(number), new.links(number)
    for source, target in zip(sorted(before - after), sorted(after - before), strict=False):
        yield Rename(old.path(source), new.path(target))
