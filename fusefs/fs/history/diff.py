"""Which paths differ between two trees, at a cost that follows the change.

The B+trees yield the inodes that differ, and each inode knows its own names. Times alone are no
difference, and neither are the same bytes written again.
"""

import stat
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, groupby, zip_longest
from typing import Literal, NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.locate import named_tree
from fusefs.fs.posix import content, links, paths, xattrs
from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import MAX_INLINE_BYTES

_COMPARE_BYTES = 1 << 20
_INODES_PER_STEP = 256

_Link = tuple[int, bytes]  # A directory's number, and a name in it.


class Change(NamedTuple):
    status: Literal["A", "D", "M", "R"]
    path: bytes  # With no leading slash. The root is ".".
    old_path: bytes | None = None
    old_mode: int | None = None
    new_mode: int | None = None


def diff(fs: FileSystem, old: FileTree, new: FileTree) -> Generator[None, None, list[Change]]:
    """Compare the trees as they are now, an inode a step. They may change between the steps.

    A renamed directory is one change. A file that was renamed and edited is two.
    """
    with frozen(fs, old) as before, frozen(fs, new) as after:
        return (yield from _Differ(before, after).run())


@contextmanager
def frozen(fs: FileSystem, tree: FileTree) -> Iterator[FileTree]:
    """The tree as it is now, to be read while it goes on changing."""
    fs.flush()
    with fs.store.guard(tree.record.root):
        yield FileTree(fs.batch, tree.record)


def diff_by_name(
    fs: FileSystem, old: bytes, new: bytes | None
) -> Generator[None, None, list[Change]]:
    """For two snapshots or branches. None is the main tree."""
    old_tree = named_tree(fs, old)
    return diff_in_steps(fs, old_tree, fs.main if new is None else named_tree(fs, new))


def diff_in_steps(
    fs: FileSystem, old: FileTree, new: FileTree
) -> Generator[None, None, list[Change]]:
    """The same in longer steps."""
    with closing(diff(fs, old, new)) as steps:
        while True:
            try:
                for _ in range(_INODES_PER_STEP):
                    next(steps)
            except StopIteration as stop:
                changes: list[Change] = stop.value
                return changes
            yield


class _Side:
    def __init__(self, tree: FileTree) -> None:
        self.tree = tree
        self.only: dict[bytes, tuple[int, int]] = {}  # Paths on this side alone: (inode, mode).
        self._directories: dict[int, bytes] = {ROOT: b""}

    def links(self, inode: Inode | None) -> set[_Link]:
        return set(links.names_of(self.tree, inode)) if inode else set()

    def path(self, link: _Link) -> bytes:
        directory, name = link
        if directory not in self._directories:
            inode = self.tree.inode(directory)
            above = self._directories.get(inode.parent)
            # Walking to the root for each directory of a deep tree would be quadratic.
            path = paths.path_of(self.tree, directory)[1:] if above is None else above + inode.name
            self._directories[directory] = path + b"/"
        return self._directories[directory] + name or b"."


class _Differ:
    def __init__(self, old: FileTree, new: FileTree) -> None:
        self._old, self._new = _Side(old), _Side(new)
        self._changes: list[Change] = []
        self._moves: list[tuple[bytes, bytes, Inode, Inode, bool]] = []

    def run(self) -> Generator[None, None, list[Change]]:
        differences = self._old.tree.stored.differences(self._new.tree.stored)
        for number, group in groupby(differences, lambda item: items.split_key(item[0])[0]):
            ranges = [
                (extent.start, extent.end - extent.start)
                for key, *values in group
                if key[8] == items.EXTENT
                for extent in (items.decode_extent(key, value) for value in values if value)
            ]
            self._compare_inode(number, ranges)
            yield
        self._report_moves()
        yield from self._report_unmatched()
        return sorted(self._changes, key=lambda change: (change.path, change.status == "M"))

    def _compare_inode(self, number: int, ranges: list[tuple[int, int]]) -> None:
        old, new = self._old.tree.find(number), self._new.tree.find(number)
        old_links, new_links = self._old.links(old), self._new.links(new)
        if old and new and stat.S_IFMT(old.mode) == stat.S_IFMT(new.mode):
            edited = self._differ(old, new, [(0, MAX_INLINE_BYTES), *ranges])
            kept = old_links & new_links
            old_links, new_links = old_links - kept, new_links - kept
            if edited:
                self._changes += [_edit(self._new.path(link), old, new) for link in kept]
            for source, target in zip(sorted(old_links), sorted(new_links), strict=False):
                old_links.remove(source)
                new_links.remove(target)
                self._moves.append(
                    (self._old.path(source), self._new.path(target), old, new, edited)
                )
        for side, inode, only in ((self._old, old, old_links), (self._new, new, new_links)):
            if inode:
                side.only.update({side.path(link): (number, inode.mode) for link in only})

    def _report_moves(self) -> None:
        """A file moved over another, or replaced after moving, is an edit of that path."""
        for source, target, old, new, edited in self._moves:
            if not new.is_directory and (source in self._new.only or target in self._old.only):
                self._old.only[source] = (old.number, old.mode)
                self._new.only[target] = (new.number, new.mode)
                continue
            if source != target:
                self._changes.append(Change("R", target, source, old.mode, new.mode))
            if edited:
                self._changes.append(_edit(target, old, new))

    def _report_unmatched(self) -> Iterator[None]:
        for path, (number, mode) in self._old.only.items():
            yield
            found = self._new.only.get(path)
            if not found or stat.S_ISDIR(found[1]) != stat.S_ISDIR(mode):
                self._changes.append(Change("D", path, None, mode, None))
                continue
            old = self._old.tree.inode(number)
            new = self._new.tree.inode(self._new.only.pop(path)[0])
            ranges = chain(
                content.data_ranges(self._old.tree, old), content.data_ranges(self._new.tree, new)
            )
            if self._differ(old, new, ranges):
                self._changes.append(_edit(path, old, new))
        self._changes += [
            Change("A", path, None, None, mode) for path, (_, mode) in self._new.only.items()
        ]

    def _differ(self, old: Inode, new: Inode, ranges: Iterable[tuple[int, int]]) -> bool:
        """Compare two inodes, and those ranges of their data."""
        if (old.mode, old.uid, old.gid, old.rdev) != (new.mode, new.uid, new.gid, new.rdev):
            return True
        pairs = zip_longest(_xattrs(self._old.tree, old), _xattrs(self._new.tree, new))
        if any(before != after for before, after in pairs):
            return True
        if not stat.S_ISREG(old.mode):
            return old.inline != new.inline
        return old.size != new.size or any(
            bytes(content.read(self._old.tree, old, *window))
            != bytes(content.read(self._new.tree, new, *window))
            for window in _windows(ranges)
        )


def _edit(path: bytes, old: Inode, new: Inode) -> Change:
    return Change("M", path, None, old.mode, new.mode)


def _xattrs(tree: FileTree, inode: Inode) -> Iterator[tuple[bytes, bytes | None]]:
    return ((name, xattrs.get(tree, inode, name)) for name in xattrs.names(tree, inode))


def _windows(ranges: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    for start, length in ranges:
        for offset in range(start, start + length, _COMPARE_BYTES):
            yield offset, min(_COMPARE_BYTES, start + length - offset)
