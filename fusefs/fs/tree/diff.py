"""Which paths differ between two trees of an image, as `same` sees them.

The cost follows the change: the B+trees yield the inodes that differ, and each inode knows its own
names.
"""

import stat
import struct
from collections.abc import Generator, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Literal, NamedTuple

from fusefs.fs.posix.links import names_of
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import MAX_INLINE_BYTES
from fusefs.fs.tree.image import ImageTree, Link, Locator, differing_inodes
from fusefs.fs.tree.prefixes import SortedPaths, Spot
from fusefs.fs.tree.protocol import Range
from fusefs.fs.tree.same import differs, probe
from fusefs.storage.errors import DamageError

_INODES_PER_STEP = 256
_ITEMS_PER_INODE = 8  # Passing over so many items takes as long as comparing an inode.

_MOVED, _ONLY_OLD, _ONLY_NEW, _EDITED = range(4)
_INODE_KEY = bytes([items.INODE])  # After its number.
_FINDING = struct.Struct("<BQIII")


class PathChange(NamedTuple):
    status: Literal["A", "D", "M", "R"]
    path: bytes  # With no leading slash. The top is ".".
    old_path: bytes | None = None
    old_mode: int | None = None
    new_mode: int | None = None


def changes(old: ImageTree, new: ImageTree) -> Generator[PathChange | None, None, None]:
    """In the order of their paths, with a None after each step. Freeze the trees first.

    A renamed directory is one change. A file that was renamed and edited is two.
    """
    for count, change in enumerate(_InodeDiffer(old, new).run(), 1):
        if change:
            yield change
        if not count % _INODES_PER_STEP:
            yield None


class _Finding(NamedTuple):
    """What is known of a path."""

    kind: int
    number: int
    old_mode: int
    new_mode: int
    source: Spot = (0, b"")  # Where it was moved from.


class _Findings(SortedPaths):
    def note(self, spot: Spot, finding: _Finding) -> None:
        if 0 in spot[1] or spot[1].endswith(b"/"):
            raise DamageError(f"inode {finding.number} has an impossible name")
        self.add(spot, _FINDING.pack(*finding[:4], finding.source[0]) + finding.source[1])

    def by_path(self) -> Iterator[tuple[Spot, dict[int, _Finding]]]:
        """Each path's findings, by their kind."""
        for spot, values in groupby(self, itemgetter(0)):
            found = {}
            for _, value in values:
                kind, number, old_mode, new_mode, part = _FINDING.unpack_from(value)
                source = part, value[_FINDING.size :]
                found[kind] = _Finding(kind, number, old_mode, new_mode, source)
            yield spot, found

    def changes_at(self, spot: Spot, found: dict[int, _Finding]) -> Iterator[PathChange]:
        path = self.path(spot)
        if moved := found.get(_MOVED):
            yield PathChange("R", path, self.path(moved.source), moved.old_mode, moved.new_mode)
        if gone := found.get(_ONLY_OLD):
            yield PathChange("D", path, None, gone.old_mode, None)
        if come := found.get(_ONLY_NEW):
            yield PathChange("A", path, None, None, come.new_mode)
        if edited := found.get(_EDITED):
            yield PathChange("M", path, None, edited.old_mode, edited.new_mode)


class _Rename(NamedTuple):
    source: Spot
    target: Spot
    number: int
    old_mode: int
    new_mode: int
    is_edited: bool


class _InodeDiffer:
    def __init__(self, old: ImageTree, new: ImageTree) -> None:
        self._old, self._new = old, new
        self._before, self._after = Locator(old.files), Locator(new.files)
        self._findings = _Findings()
        self._moves: list[_Rename] = []

    def run(self) -> Iterator[PathChange | None]:
        """It yields at least once an inode."""
        for number, group in differing_inodes(self._old.files.stored, self._new.files.stored):
            ranges, inodes = [], None
            for count, (key, *values) in enumerate(group):
                if key[8:] == _INODE_KEY:
                    inodes = [None if it is None else Inode.decode(number, it) for it in values]
                elif key[8] == items.EXTENT:
                    extents = (items.decode_extent(key, value) for value in values if value)
                    ranges += [(extent.start, extent.end - extent.start) for extent in extents]
                if not count % _ITEMS_PER_INODE:
                    yield None
            old, new = inodes or (self._old.files.find(number), self._new.files.find(number))
            yield from self._compare_inode(number, old, new, ranges)
        yield from self._judge_moves()
        for spot, found in self._findings.by_path():
            gone, come = found.get(_ONLY_OLD), found.get(_ONLY_NEW)
            if gone and come and stat.S_ISDIR(gone.old_mode) == stat.S_ISDIR(come.new_mode):
                del found[_ONLY_OLD], found[_ONLY_NEW]  # It was replaced, perhaps by its like.
                old, new = self._old.files.inode(gone.number), self._new.files.inode(come.number)
                if (yield from differs(probe(self._old, old, self._new, new), 1)):
                    found[_EDITED] = _Finding(_EDITED, new.number, old.mode, new.mode)
            yield from self._findings.changes_at(spot, found)

    def _spot(self, locator: Locator, link: Link) -> Spot:
        return self._findings.spot(locator.prefix(link[0]), link[1] or b".")

    def _compare_inode(
        self, number: int, old: Inode | None, new: Inode | None, ranges: list[Range]
    ) -> Iterator[None]:
        old_links = set(names_of(self._old.files, old)) if old else set()
        new_links = set(names_of(self._new.files, new)) if new else set()
        modes, note = (old.mode if old else 0, new.mode if new else 0), self._findings.note
        if old and new and stat.S_IFMT(old.mode) == stat.S_IFMT(new.mode):
            ranges += [(0, MAX_INLINE_BYTES)] * (old.inline != new.inline)
            is_edited = yield from differs(probe(self._old, old, self._new, new, sorted(ranges)), 1)
            for link in old_links & new_links if is_edited else ():
                note(self._spot(self._after, link), _Finding(_EDITED, number, *modes))
                yield
            old_links, new_links = old_links - new_links, new_links - old_links
            for source, target in zip(sorted(old_links), sorted(new_links), strict=False):
                old_links.remove(source)
                new_links.remove(target)
                ends = self._spot(self._before, source), self._spot(self._after, target)
                self._moves.append(_Rename(*ends, number, *modes, is_edited))
                yield
        for link in old_links:
            note(self._spot(self._before, link), _Finding(_ONLY_OLD, number, *modes))
            if len(old_links) > 1:
                yield
        for link in new_links:
            note(self._spot(self._after, link), _Finding(_ONLY_NEW, number, *modes))
            if len(new_links) > 1:
                yield

    def _judge_moves(self) -> Iterator[None]:
        """A file moved over another, or replaced after moving, is an edit of that path."""
        ends = {end for move in self._moves for end in (move.source, move.target)}
        lone: set[tuple[Spot, int]] = set()
        for spot, found in self._findings.by_path() if ends else ():
            if spot in ends:
                lone.update((spot, kind) for kind in found)
            yield
        note = self._findings.note
        for source, target, number, old_mode, new_mode, is_edited in self._moves:
            is_replacing = (source, _ONLY_NEW) in lone or (target, _ONLY_OLD) in lone
            if is_replacing and not stat.S_ISDIR(new_mode):
                for spot, kind in ((source, _ONLY_OLD), (target, _ONLY_NEW)):
                    lone.add((spot, kind))
                    note(spot, _Finding(kind, number, old_mode, new_mode))
            else:
                if source != target:
                    note(target, _Finding(_MOVED, number, old_mode, new_mode, source))
                if is_edited:
                    note(target, _Finding(_EDITED, number, old_mode, new_mode))
            yield
