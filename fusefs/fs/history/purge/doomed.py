"""What a purge takes out of one tree after another, at the cost of what each of them changes."""

import errno
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence

from xxhash import xxh3_128_digest

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lineage
from fusefs.fs.history.versions import place_of
from fusefs.fs.posix import links, paths
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.tree.image import ImageTree, Link, differing_inodes
from fusefs.fs.tree.relative_paths import folders_above
from fusefs.fs.tree.resolve import Finder
from fusefs.storage import BTree


def paths_of(fs: FileSystem, root: FileTree, given: Sequence[bytes]) -> list[bytes]:
    """From the top of any tree, in the order given."""
    found = []
    for path in given:
        place = place_of(fs, root, path)
        if place.tree is not root:
            problem = "a purge reaches every tree, not just this one: give the path from the top"
            raise OSError(errno.EINVAL, problem, path)
        found.append(place.path)
    return found


class Doomed:
    """The paths in the tree that it was last moved to, with all that lies below them."""

    def __init__(
        self, wanted: Sequence[bytes], note: Callable[[bytes, bytes], None] | None = None
    ) -> None:
        """`note` hears of each item of a file that loses a name, at least once."""
        self.matched: list[bytes] = []  # The paths that this tree has.
        self.tops: dict[Link, int] = {}  # Those that lie in no other, with their inodes.
        self.gone: set[int] = set()
        self.linked: dict[int, list[Link]] = {}  # Files that keep a name, with those they lose.
        self.ever: set[int] = set()  # All that has lost a name in any tree so far.
        self._names = {path.rpartition(b"/")[2] for path in wanted}
        if b"." in (given := set(wanted)):
            raise OSError(errno.EINVAL, "the top of the tree cannot go: name what is in it")
        self._wanted, self._note = sorted(given), note
        self._nested = {it for it in wanted if not given.isdisjoint(folders_above(it))}
        self._sorted: array[int] | None = None
        self._inside: dict[int, bool] = {}

    @property
    def outermost(self) -> list[bytes]:
        return [path for path in self.matched if path not in self._nested]

    def is_named_in(self, key: bytes) -> bool:
        """Whether a key may hold the name of something that goes, or of one of its xattrs."""
        if len(key) <= items.PREFIX.size or key[8] == items.EXTENT:
            return False
        return int.from_bytes(key[:8]) in self.ever or key[items.PREFIX.size :] in self._names

    def move_to(self, previous: BTree, tree: FileTree) -> Generator[None, None, None]:
        old_tops, self._inside = self.tops, {}
        yield from self._find_tops(tree)
        if not self.tops:
            self.gone, self.linked, self._sorted = set(), {}, None
            return
        waiting = [number for _, number in old_tops.items() ^ self.tops.items()]
        for number, group in differing_inodes(previous, tree.stored) if old_tops else ():
            waiting.append(number)
            for key, _, value in group:
                if value and self._note and (number in self.gone or number in self.linked):
                    self._note(key, value)
                yield
        while waiting:
            yield from self._judge(tree, waiting.pop(), waiting)
            yield

    def edit(self, tree: FileTree, kept: set[int], nameless: set[int]) -> "TreeEdit":
        """`kept` are files that go, but are open, and so stay without a name. `nameless` go too.

        Only a live tree's change times move, so that snapshots that were alike stay so.
        """
        inodes: dict[int, Inode] = {}
        is_live = lineage.is_live(tree.record)

        def copy_of(number: int) -> Inode:
            if number not in inodes:
                value = tree.stored.get(items.prefix(number, items.INODE))
                inodes[number] = Inode.decode(number, value or b"")
            return inodes[number]

        lost = {(link, number) for link, number in self.tops.items()}
        lost |= {(link, number) for number, names in self.linked.items() for link in names}
        lost |= {(link, it) for it in kept for link in links.names_of(tree, tree.inode(it))}
        for (folder, name), number in lost:
            links.detach(copy_of(folder), name, copy_of(number), 0)
        changes: dict[bytes, bytes | None] = {}
        for number in inodes.keys() - self.gone | kept:
            inode, old = inodes[number], tree.inode(number)
            inode.mtime_ns = old.mtime_ns
            inode.ctime_ns = max(old.ctime_ns + 1, now_ns()) if is_live else old.ctime_ns
            value = inode.encode(inode.mapped_bytes, inode.inline)
            changes |= {items.prefix(number, items.INODE): value, **(inode.pending or {})}
        if self._sorted is None:
            self._sorted = array("Q", sorted(self.gone))
        if kept or nameless:
            gone = self.gone - kept | nameless
            return TreeEdit(gone, array("Q", sorted(gone)), changes)
        return TreeEdit(self.gone, self._sorted, changes)

    def _find_tops(self, tree: FileTree) -> Iterator[None]:
        finder, self.matched, self.tops = Finder(ImageTree(tree)), [], {}
        for path in self._wanted:
            folder, _, name = path.rpartition(b"/")
            if (inode := finder.find(path)) and (
                parent := finder.find(folder + b"/" * bool(folder))
            ):
                self.matched.append(path)
                if path not in self._nested:
                    self.tops[parent.number, name] = inode.number
            yield

    def _judge(self, tree: FileTree, number: int, waiting: list[int]) -> Iterator[None]:
        inode = tree.find(number)
        names = list(links.names_of(tree, inode)) if inode else []
        lost = [link for link in names if link in self.tops or self._is_inside(tree, link[0])]
        was_known = bool(self.linked.pop(number, None)) or number in self.gone
        if 0 < len(lost) < len(names):
            self.linked[number] = lost
        if lost:
            self.ever.add(number)
        has_turned = (0 < len(lost) == len(names)) != (number in self.gone)
        if has_turned:
            self.gone ^= {number}
            self._sorted = None
        note = self._note if lost and not was_known else None
        if note or (has_turned and inode and inode.is_directory):
            for key, value in tree.stored.items(*items.inode_range(number)):
                if key[8] == items.ENTRY:
                    waiting.append(items.decode_entry(value)[0])
                elif note:
                    note(key, value)
                yield

    def _is_inside(self, tree: FileTree, folder: int) -> bool:
        unknown, is_inside = [folder], self._inside.get(folder)
        if is_inside is not None:
            return is_inside
        for inode in paths.ancestry(tree, tree.inode(folder)):
            unknown.append(inode.number)
            is_inside = (inode.parent, inode.name) in self.tops or self._inside.get(inode.number)
            if is_inside is not None:
                break
        self._inside |= dict.fromkeys(unknown, bool(is_inside))
        return bool(is_inside)


class TreeEdit:
    """For a Pruner: whole inodes go, and some other items change."""

    def __init__(
        self, gone: set[int], numbers: "array[int]", changes: dict[bytes, bytes | None]
    ) -> None:
        self.gone_count = len(gone)
        self._gone, self._numbers, self._changes = gone, numbers, changes
        self._items = sorted(changes.items())
        self._keys = [key for key, _ in self._items]

    def summary(self, low: bytes, high: bytes) -> Hashable:
        numbers = self._numbers
        start = bisect_left(numbers, int.from_bytes(low[:8].ljust(8, b"\0")))
        stop = bisect_right(numbers, int.from_bytes(high[:8].ljust(8, b"\0")))
        changes = self._items[bisect_left(self._keys, low) : bisect_left(self._keys, high)]
        if start == stop and not changes:
            return None
        return xxh3_128_digest(numbers[start:stop].tobytes() + repr(changes).encode())

    def apply(self, key: bytes, value: bytes) -> bytes | None:
        return None if int.from_bytes(key[:8]) in self._gone else self._changes.get(key, value)
