"""Which paths differ between two trees, at a cost that follows the change.

The B+trees yield the inodes that differ, and each inode knows its own names. Times alone are no
difference, and neither are the same bytes written again.
"""

import stat
import struct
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
from fusefs.sorted_records import SortedRecords
from fusefs.storage.errors import DamageError

_COMPARE_BYTES = 1 << 20
_INODES_PER_STEP = 256
_ITEMS_PER_INODE = 8  # That take as long to pass over as an inode takes to compare.
_KEPT_DIRECTORIES = 1 << 16

_MOVED, _ONLY_OLD, _ONLY_NEW, _EDITED = range(4)
_FINDING = struct.Struct("<BQII")

_Link = tuple[int, bytes]  # A directory's number, and a name in it.


class Change(NamedTuple):
    status: Literal["A", "D", "M", "R"]
    path: bytes  # With no leading slash. The root is ".".
    old_path: bytes | None = None
    old_mode: int | None = None
    new_mode: int | None = None


def changes(fs: FileSystem, old: FileTree, new: FileTree) -> Generator[Change | None, None, None]:
    """Compare the trees as they are now. They may change at each None, which is a pause.

    The changes come in the order of their paths. A renamed directory is one change. A file that
    was renamed and edited is two.
    """
    with frozen(fs, old) as before, frozen(fs, new) as after:
        for count, change in enumerate(_Differ(before, after).run(), 1):
            if change:
                yield change
            if not count % _INODES_PER_STEP:
                yield None


def diff(fs: FileSystem, old: FileTree, new: FileTree) -> Generator[None, None, list[Change]]:
    """The same as a list."""
    found = []
    with closing(changes(fs, old, new)) as steps:
        for change in steps:
            if change:
                found.append(change)
            else:
                yield
    return found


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
    return diff(fs, old_tree, fs.main if new is None else named_tree(fs, new))


class _Side:
    def __init__(self, tree: FileTree) -> None:
        self.tree = tree
        self._directories: dict[int, bytes] = {ROOT: b""}

    def links(self, inode: Inode | None) -> set[_Link]:
        return set(links.names_of(self.tree, inode)) if inode else set()

    def path(self, link: _Link) -> bytes:
        directory, name = link
        if directory not in self._directories:
            inode = self.tree.inode(directory)
            above = self._directories.get(inode.parent)
            if len(self._directories) > _KEPT_DIRECTORIES:
                self._directories = {ROOT: b""}
            # Walking to the root for each directory of a deep tree would be quadratic.
            path = paths.path_of(self.tree, directory)[1:] if above is None else above + inode.name
            self._directories[directory] = path + b"/"
        return self._directories[directory] + name or b"."


class _Move(NamedTuple):
    source: bytes
    target: bytes
    number: int
    old_mode: int
    new_mode: int
    is_edited: bool


class _Finding(NamedTuple):
    """What is known of a path. Those of one path sort by their kind."""

    path: bytes
    kind: int
    number: int
    old_mode: int
    new_mode: int
    old_path: bytes = b""

    def encode(self) -> bytes:
        return self.path + b"\0" + _FINDING.pack(*self[1:5]) + self.old_path

    @classmethod
    def decode(cls, record: bytes) -> "_Finding":
        path, _, rest = record.partition(b"\0")
        kind, number, old_mode, new_mode = _FINDING.unpack_from(rest)
        return cls(path, kind, number, old_mode, new_mode, rest[_FINDING.size :])


class _Differ:
    def __init__(self, old: FileTree, new: FileTree) -> None:
        self._old, self._new = _Side(old), _Side(new)
        self._findings = SortedRecords()
        self._moves: list[_Move] = []

    def run(self) -> Iterator[Change | None]:
        """It yields at least once an inode."""
        differences = self._old.tree.stored.differences(self._new.tree.stored)
        for number, group in groupby(differences, lambda item: items.split_key(item[0])[0]):
            ranges = []
            for count, (key, *values) in enumerate(group):
                if key[8] == items.EXTENT:
                    extents = (items.decode_extent(key, value) for value in values if value)
                    ranges += [(extent.start, extent.end - extent.start) for extent in extents]
                if not count % _ITEMS_PER_INODE:
                    yield None
            self._compare_inode(number, ranges)
        yield from self._judge_moves()
        for _, found in groupby(map(_Finding.decode, self._findings), lambda each: each.path):
            yield from self._judge_path(list(found))

    def _note(self, finding: _Finding) -> None:
        if 0 in finding.path:
            raise DamageError(f"inode {finding.number} has an impossible name")
        self._findings.add(finding.encode())

    def _compare_inode(self, number: int, ranges: list[tuple[int, int]]) -> None:
        old, new = self._old.tree.find(number), self._new.tree.find(number)
        old_links, new_links = self._old.links(old), self._new.links(new)
        modes = old.mode if old else 0, new.mode if new else 0
        if old and new and stat.S_IFMT(old.mode) == stat.S_IFMT(new.mode):
            is_edited = self._differ(old, new, [(0, MAX_INLINE_BYTES), *ranges])
            kept = old_links & new_links
            old_links, new_links = old_links - kept, new_links - kept
            for link in kept if is_edited else ():
                self._note(_Finding(self._new.path(link), _EDITED, number, *modes))
            for source, target in zip(sorted(old_links), sorted(new_links), strict=False):
                old_links.remove(source)
                new_links.remove(target)
                ends = self._old.path(source), self._new.path(target)
                self._moves.append(_Move(*ends, number, *modes, is_edited))
        for link in old_links:
            self._note(_Finding(self._old.path(link), _ONLY_OLD, number, *modes))
        for link in new_links:
            self._note(_Finding(self._new.path(link), _ONLY_NEW, number, *modes))

    def _judge_moves(self) -> Iterator[None]:
        """A file moved over another, or replaced after moving, is an edit of that path."""
        ends = {end for move in self._moves for end in (move.source, move.target)}
        lone = set()
        for finding in map(_Finding.decode, self._findings if ends else ()):
            if finding.path in ends:
                lone.add((finding.path, finding.kind))
            yield
        for source, target, number, old_mode, new_mode, is_edited in self._moves:
            is_replacing = (source, _ONLY_NEW) in lone or (target, _ONLY_OLD) in lone
            if is_replacing and not stat.S_ISDIR(new_mode):
                for path, kind in ((source, _ONLY_OLD), (target, _ONLY_NEW)):
                    lone.add((path, kind))
                    self._note(_Finding(path, kind, number, old_mode, new_mode))
            else:
                if source != target:
                    self._note(_Finding(target, _MOVED, number, old_mode, new_mode, source))
                if is_edited:
                    self._note(_Finding(target, _EDITED, number, old_mode, new_mode))
            yield

    def _judge_path(self, findings: list[_Finding]) -> Iterator[Change | None]:
        by_kind = {finding.kind: finding for finding in findings}
        path, gone, come = findings[0].path, by_kind.get(_ONLY_OLD), by_kind.get(_ONLY_NEW)
        if moved := by_kind.get(_MOVED):
            yield Change("R", path, moved.old_path, moved.old_mode, moved.new_mode)
        if gone and come and stat.S_ISDIR(gone.old_mode) == stat.S_ISDIR(come.new_mode):
            old, new = self._old.tree.inode(gone.number), self._new.tree.inode(come.number)
            ranges = chain(
                content.data_ranges(self._old.tree, old), content.data_ranges(self._new.tree, new)
            )
            is_edited = self._differ(old, new, ranges)
            yield Change("M", path, None, old.mode, new.mode) if is_edited else None
        else:
            if gone:
                yield Change("D", path, None, gone.old_mode, None)
            if come:
                yield Change("A", path, None, None, come.new_mode)
        if edited := by_kind.get(_EDITED):
            yield Change("M", path, None, edited.old_mode, edited.new_mode)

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


def _xattrs(tree: FileTree, inode: Inode) -> Iterator[tuple[bytes, bytes | None]]:
    return ((name, xattrs.get(tree, inode, name)) for name in xattrs.names(tree, inode))


def _windows(ranges: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    for start, length in ranges:
        for offset in range(start, start + length, _COMPARE_BYTES):
            yield offset, min(_COMPARE_BYTES, start + length - offset)
