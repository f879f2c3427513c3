"""Which file of the base each file of a side is, and what the side did to it.

A file has one id in all three trees: its number in the base, or for a new one its number and its
side's tag. An inode number follows a file through renames. A new inode that stands where a file of
the base stood is that file, as an editor saves it.
"""

import os
import stat
from collections import Counter, defaultdict
from collections.abc import Generator, Iterator
from typing import NamedTuple

from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import INODE_BITS, MAX_NAME_BYTES
from fusefs.fs.tree import repositories
from fusefs.fs.tree.image import ImageTree, Locator, differing_inodes
from fusefs.fs.tree.merge import lines
from fusefs.fs.tree.merge.plan import Attributes, Side
from fusefs.fs.tree.resolve import Finder
from fusefs.fs.tree.same import has_same_data

Place = tuple[int, bytes]  # A folder's id, and a name in it.
Work = Generator[None, None, None]
# The folders that have gone, by the name, size and time of each thing that they held.
_Former = defaultdict[tuple[bytes, int, int], list[int]]

_ITEMS_PER_PAUSE = 8
_MOST_COMPARISONS = 4096
_MOST_NAMESAKES = 8


class TreeById:
    """One of the three trees, read by id."""

    def __init__(self, tree: ImageTree) -> None:
        self.tree = tree
        self._locator, self._finder = Locator(tree.files), Finder(tree)
        self._ids: dict[int, int] = {}  # Where the two differ.
        self._numbers: dict[int, int] = {}

    def id_of(self, number: int) -> int:
        return self._ids.get(number, number)

    def node(self, file: int) -> Inode | None:
        node = self.tree.files.find(self._numbers.get(file, file))
        return node if node and node.nlink else None

    def places(self, file: int) -> frozenset[Place]:
        node = self.node(file)
        links = self._locator.links(node.number) if node else ()
        return frozenset((self.id_of(folder), name) for folder, name in links)

    def paths(self, file: int) -> list[bytes]:
        node = self.node(file)
        return self._locator.paths(node.number) if node else []

    def at(self, place: Place) -> int:
        """The file there, or 0."""
        folder = self.node(place[0]) if len(place[1]) <= MAX_NAME_BYTES else None
        node = self.tree.lookup(folder, place[1]) if folder and folder.is_directory else None
        return self.id_of(node.number) if node else 0

    def find(self, path: bytes) -> int:
        node = self._finder.find(path)
        return self.id_of(node.number) if node else 0

    def attributes(self, file: int) -> Attributes | None:
        node = self.node(file)
        if node is None:
            return None
        xattrs = self.tree.xattrs(node)
        xattrs.pop(b"security.selinux", None)  # The host's policy sets it.
        return Attributes(stat.S_IMODE(node.mode), (node.uid, node.gid), xattrs)

    def read(self, file: int, most_bytes: int = lines.MAX_TEXT_BYTES) -> bytes | None:
        """All of a regular file, unless it is longer."""
        node = self.node(file)
        if node and stat.S_ISREG(node.mode) and node.size <= most_bytes and not node.is_hollow:
            return self.tree.read(node, 0, node.size)
        return None

    def text(self, file: int) -> bytes | None:
        data = self.read(file)
        return None if data is None or 0 in data else data


def data_differs(
    one: TreeById, file: int, other: TreeById, other_file: int = 0
) -> Generator[None, None, bool]:
    first, second = one.node(file), other.node(other_file or file)
    if first is None or second is None:
        return first is not second
    return not (yield from has_same_data(one.tree, first, other.tree, second))


class Deeds(NamedTuple):
    """What a side changed of a file. Adding or deleting it changes all."""

    data: bool = False
    attributes: bool = False
    places: bool = False


class SideTree(TreeById):
    """Ours or theirs."""

    def __init__(self, side: Side, base: TreeById, tree: ImageTree) -> None:
        super().__init__(tree)
        self.side, self.base = side, base
        self.touched: dict[int, Deeds] = {}
        self.split: set[int] = set()  # Files of which one hard link was replaced.
        self._tag = (1 if side is Side.OURS else 2) << INODE_BITS
        self._unknown: dict[int, Inode] = {}  # New inodes that are no other file, so far.

    def did(self, file: int) -> Deeds:
        return self.touched.get(file) or Deeds()

    def match(self, other: "SideTree | None") -> Work:
        """What both sides have put in one place is one file, so the second is given the first."""
        new = {}
        former: _Former = defaultdict(list)
        for number, group in differing_inodes(self.base.tree.files.stored, self.tree.files.stored):
            if old := self.base.node(number):
                self.touched[number] = Deeds()
                if not (self.node(number) or self.node(old.parent)):
                    former[old.name, old.size, old.mtime_ns].append(old.parent)
            elif node := self.node(number):
                new[number] = node
            yield from (None for count, _ in enumerate(group) if not count % _ITEMS_PER_PAUSE)
        for number in list(new):
            above = []
            while node := new.pop(number, None):
                above.append(node)
                number = node.parent
            while above:
                node = above.pop()
                file = self._replaced(node, other)
                if former and node.is_directory and not file:
                    file = yield from self._copied_folder(node, former)
                file = file or self._tag | node.number
                if displaced := self.node(file):
                    above.append(displaced)
                self._identify(node, file)
                yield

    def match_copies(self, other: "SideTree") -> Work:
        """A file that was renamed by copying it, or renamed and then saved, has a new inode.

        That matters only if the other side changed it. It is the one new file with the same bytes,
        or else the one that shares half of its lines.
        """
        for file in other.touched:
            is_lost = self.base.node(file) and not self.node(file)
            for copy in map(self.at, other.places(file)) if is_lost else ():
                is_new = copy in self._unknown and not (self.node(file) or other.node(copy))
                if is_new and not (yield from data_differs(self.base, file, self, copy)):
                    self._adopt(copy, file)
            yield
        gone = [file for file in other.touched if self._is_lost(file) and other.node(file)]
        by_size: defaultdict[int, set[int]] = defaultdict(set)
        for file, node in self._unknown.items() if gone else ():
            if not other.node(file) and _is_plain(self, file):
                by_size[node.size].add(file)
            yield
        new = [file for files in by_size.values() for file in files]
        is_affordable = len(gone) * len(new) <= _MOST_COMPARISONS
        outlines: dict[tuple[TreeById, int], Counter[int]] = {}
        for file in gone:
            old, found = self.base.node(file), []
            for copy in by_size.get(old.size, ()) if old else ():
                if not (yield from data_differs(self.base, file, self, copy)):
                    found.append(copy)
                if len(found) > 1:
                    break
            for copy in new if is_affordable and not found else ():
                pair = (self.base, file), (self, copy)
                for state, it in pair:
                    if (state, it) not in outlines:
                        outlines[state, it] = yield from lines.outline(state.text(it) or b"")
                if (yield from lines.are_alike(outlines[pair[0]], outlines[pair[1]])):
                    found.append(copy)
                yield
            if len(found) == 1:
                self._adopt(found[0], file)

    def judge(self) -> Work:
        for file in self.touched:
            old, new = self.base.attributes(file), self.attributes(file)
            is_edited = yield from data_differs(self.base, file, self)
            is_moved = self.base.places(file) != self.places(file)
            self.touched[file] = Deeds(is_edited, old != new, is_moved)
            yield

    def changed(self) -> Iterator[int]:
        return (file for file, deeds in self.touched.items() if any(deeds))

    def describe(self, file: int) -> str:
        before, after, did = self.base.paths(file), self.paths(file), self.did(file)
        if not (before and after):
            return "deleted it" if before else "added it" if after else "left it alone"
        deeds = ["changed it"] * did.data + ["changed its mode, owner or xattrs"] * did.attributes
        if did.places:
            come = sorted({*after} - {*before})
            verb = "linked it as" if len(after) > len(before) else "renamed it to"
            deeds.append(f"{verb} {os.fsdecode(come[0])}" if come else "deleted a hard link to it")
        return " and ".join(deeds) or "left it alone"

    def _replaced(self, node: Inode, other: "SideTree | None") -> int:
        links = sorted(self._locator.links(node.number))
        for state in (self.base, other) if other else (self.base,):
            for folder, name in links:
                file = state.at((self.id_of(folder), name))
                old = state.node(file)
                if not old or old.is_directory != node.is_directory:
                    continue
                is_moved_here = state is other and self.base.node(file)
                if not self.node(file) and (node.is_directory or not is_moved_here):
                    return file
                if state is self.base and not node.is_directory:
                    if file not in self._numbers and not self.places(file) & state.places(file):
                        return file  # The old inode has become a backup.
                    self.split.add(file)
        return 0

    def _copied_folder(self, node: Inode, former: _Former) -> Generator[None, None, int]:
        """The folder that has gone, of whose entries this new one has most, with their times."""
        votes: Counter[int] = Counter()
        for name in self.tree.names(node):
            child = self.tree.lookup(node, name)
            folders = former.get((name, child.size, child.mtime_ns), []) if child else []
            votes.update(folders if len(folders) <= _MOST_NAMESAKES else ())
            yield
        for folder, count in votes.most_common(1):
            old = self.base.node(folder)
            is_free = not (self.node(folder) or any(map(self.at, self.base.places(folder))))
            if old and is_free and 2 * count > old.size and not _in_repository(self.base, folder):
                return folder
        return 0

    def _identify(self, node: Inode, file: int) -> None:
        self._ids[node.number], self._numbers[file] = file, node.number
        self.touched[file] = Deeds()
        if file & self._tag:
            self._unknown[file] = node

    def _adopt(self, copy: int, file: int) -> None:
        if node := self._unknown.pop(copy, None):
            del self.touched[copy]
            self._identify(node, file)

    def _is_lost(self, file: int) -> bool:
        return file in self.touched and not self.node(file) and _is_plain(self.base, file)


def _is_plain(state: TreeById, file: int) -> bool:
    node = state.node(file)
    is_file = node and stat.S_ISREG(node.mode) and node.size
    return bool(is_file) and not _in_repository(state, file)


def _in_repository(state: TreeById, file: int) -> bool:
    return any(map(repositories.repository_of, state.paths(file)))
