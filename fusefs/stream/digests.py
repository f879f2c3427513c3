"""Digests of whole trees, which are equal in two images if the files are.

Names, types, modes, owners, modification times, link counts, xattrs and data count. Every byte is
read, but of a series of trees each costs only its difference from the one before.
"""

import stat
from collections.abc import Generator, Iterable, Iterator

from xxhash import xxh3_64_intdigest

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.image import ImageTree, Locator, differing_inodes
from fusefs.fs.tree.protocol import Range
from fusefs.fs.tree.same import unshared_ranges
from fusefs.fs.tree.walk import Walk
from fusefs.storage.limits import BLOCK_BYTES
from fusefs.stream.scratch import NumberMap, Scratch

# For each little piece of work, it yields the bytes of data.
Work = Generator[int, None, int]

_MASK = (1 << 63) - 1  # Sums are taken so, which lets a part be taken out again.


class Digester:
    def __init__(self, scratch: Scratch) -> None:
        self._whole = NumberMap(scratch, "whole")  # Of each inode of the last tree.
        self._data = NumberMap(scratch, "data")  # Of the data of its large files.
        self._last: ImageTree | None = None
        self._round = 0
        self._changed = NumberMap(scratch, "changed")  # The last round in which an inode did.

    def digest(self, files: FileTree) -> Work:
        """The tree must not change, and must stay readable until the next one is done."""
        tree, self._round = ImageTree(files), self._round + 1
        if self._last:
            yield from self._find_changed(self._last.files, files)
        top, sums = tree.top(), [0]
        walk = Walk(tree, top, leaving=True)
        for node in walk:
            if walk.is_leaving:
                whole = self._record(tree, node, sums.pop())
            elif (known := self._known(node)) is not None:
                whole = known
                walk.skip()
            elif node.is_directory:
                sums.append(0)
                continue
            else:
                whole = self._record(tree, node, (yield from self._data_of(tree, node)))
            sums[-1] += xxh3_64_intdigest(walk.name, whole)
            yield 0
        self._last = tree
        return self._record(tree, top, sums.pop())

    def _find_changed(self, old: FileTree, new: FileTree) -> Iterator[int]:
        """With the folders above them."""
        locator = Locator(new)
        for number, _ in differing_inodes(old.stored, new.stored):
            waiting = [number]
            while waiting:
                if self._changed.get(number := waiting.pop()) != self._round:
                    self._changed.put(number, self._round)
                    waiting += (directory for directory, _ in locator.links(number))
                yield 0

    def _known(self, node: Inode) -> int | None:
        is_same = self._last and self._changed.get(node.number) != self._round
        return self._whole.get(node.number) if is_same else None

    def _record(self, tree: ImageTree, node: Inode, contents: int) -> int:
        size = 0 if node.is_directory else node.size
        fields = node.mode, node.uid, node.gid, node.nlink, node.mtime_ns, size, contents & _MASK
        more = tree.device(node), tree.target(node), sorted(tree.xattrs(node).items())
        whole = xxh3_64_intdigest(ascii((fields, more)).encode()) & _MASK
        self._whole.put(node.number, whole)
        return whole

    def _data_of(self, tree: ImageTree, node: Inode) -> Work:
        if not stat.S_ISREG(node.mode):
            return 0
        last = self._last
        old = last.files.find(node.number) if last else None
        is_large = old and old.nlink and min(old.size, node.size) > BLOCK_BYTES
        # A second name of the file comes after the first has moved its sum on.
        total = self._data.get(node.number) if is_large and node.nlink == 1 else None
        if last and old and total is not None:
            total -= yield from _sum(last, old, unshared_ranges(last, old, tree, node))
            total += yield from _sum(tree, node, unshared_ranges(last, old, tree, node))
        else:
            total = yield from _sum(tree, node, tree.ranges(node))
        if node.size > BLOCK_BYTES:
            self._data.put(node.number, total & _MASK)
        return total


def _sum(tree: ImageTree, node: Inode, ranges: Iterable[Range]) -> Work:
    """Over the blocks that the ranges touch, even if only past the file's end.

    Zeros add nothing, whether they are stored or not.
    """
    total, done = 0, -1
    for start, length in ranges:
        first, end = max(done + 1, start // BLOCK_BYTES), min(node.size, start + length)
        for done in range(first, -(-end // BLOCK_BYTES) if length else 0):
            offset = done * BLOCK_BYTES
            data = tree.read(node, offset, min(BLOCK_BYTES, node.size - offset))
            if kept := data.rstrip(b"\0"):
                total += xxh3_64_intdigest(kept, done)
            yield len(data)
        yield 0
    return total
