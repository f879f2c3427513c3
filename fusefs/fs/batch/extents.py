"""A file's extents: reading through them, and replacing them when its batch is written."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Final

from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.items import Extent, decode_extent, extent_key
from fusefs.fs.records.limits import MAX_FILE_BYTES, MAX_INLINE_BYTES
from fusefs.storage import BlockWriter, BTree, BTreeWriter, Buffer, DataBlocks
from fusefs.storage.errors import DamageError, OriginError
from fusefs.storage.limits import BLOCK_BYTES

Changes = dict[bytes, bytes | None]

_ZEROS: Final = bytes(BLOCK_BYTES)
_TINY_BYTES: Final = 1024


def overlapping(
    tree: BTree, number: int, start: int, end: int = MAX_FILE_BYTES
) -> Iterator[Extent]:
    """The stored extents that hold any of a range's bytes."""
    high = items.prefix(number, items.EXTENT + 1)
    previous_end = 0
    for key, value in tree.items(extent_key(number, start + 1), high):
        extent = decode_extent(key, value)
        if extent.start < previous_end:
            raise DamageError(f"two extents of inode {number} overlap")
        if extent.start >= end:
            return
        yield extent
        previous_end = extent.end
        if previous_end >= end:
            return


def visible(tree: BTree, inode: Inode, start: int, end: int = MAX_FILE_BYTES) -> Iterator[Extent]:
    """The same, clipped to the range and to a truncation that waits for its batch."""
    if inode.cut is not None:
        end = min(end, inode.cut)
    if inode.mapped_bytes and start < end:
        for extent in overlapping(tree, inode.number, start, end):
            if start <= extent.start and extent.end <= end:
                yield extent
            else:
                yield extent.clipped(max(start, extent.start), min(end, extent.end))


def probe(tree: BTree, number: int, start: int, end: int) -> None:
    """Read each leaf that a change of these blocks needs, so that damage fails it at once."""
    last = extent_key(number, end + -end % BLOCK_BYTES)
    low = extent_key(number, start - start % BLOCK_BYTES)
    for key, _ in tree.items(low, items.prefix(number, items.EXTENT + 1)):
        if key >= last:
            return


def read(
    tree: BTree, blocks: DataBlocks, inode: Inode, start: int, end: int, pieces: list[Buffer]
) -> None:
    """Add a range of the stored data to `pieces`. This is `visible`, straight from the leaves."""
    number, cut, position = inode.number, inode.cut, start
    stop = 0 if not inode.mapped_bytes else end if cut is None else min(end, cut)
    ranges: list[tuple[int, int, int]] = []
    low, high = extent_key(number, start + 1), items.prefix(number, items.EXTENT + 1)
    while position < stop and low < high and tree.root:
        leaf, next_low = tree.leaf(low)
        keys = leaf.keys
        at = bisect_left(keys, low)
        while position < stop and at < len(keys) and keys[at] < high:
            first, last, page_id, skip = items.extent_fields(keys[at], leaf.values[at])
            if first >= stop:
                stop = position
                break
            if first > position:
                blocks.read_ranges(ranges, pieces)
                pieces.append(bytes(first - position))
                ranges, position = [], first
            elif first < position and (position > start or last <= position):
                raise DamageError(f"two extents of inode {number} overlap")
            last = min(last, stop)
            ranges.append((page_id, skip + position - first, skip + last - first))
            position, at = last, at + 1
        low = next_low
    blocks.read_ranges(ranges, pieces)
    if position < end:
        pieces.append(bytes(end - position))


def read_extent(blocks: DataBlocks, extent: Extent) -> Buffer:
    start, end, page_id, skip = extent
    return blocks.cut_from_block(page_id, skip, skip + end - start)


class ExtentWriter:
    """Turns the waiting data of one tree's files into blocks, and into `changes` of its items."""

    def __init__(
        self, tree: BTreeWriter, changes: Changes, blocks: DataBlocks, writer: BlockWriter
    ) -> None:
        self._tree = tree
        self._changes = changes
        self._blocks = blocks
        self._writer = writer

    def write(self, inode: Inode) -> tuple[int, bytes]:
        """Return the inode's new `mapped_bytes` and `inline`. The inode itself does not change."""
        if inode.cut is not None:
            self._cut(inode.number, inode.cut)
        if inode.hole:
            self._unmap(inode.number, *inode.hole)
        data, mapped_bytes = inode.data, inode.mapped_bytes
        if not data or not data.end:
            return mapped_bytes, inode.inline
        if not mapped_bytes and data.end <= MAX_INLINE_BYTES:
            inline = b""
            for start, piece in zip(data.starts, data.pieces, strict=True):
                inline = inline.ljust(start, b"\0") + piece
            return 0, inline
        for start, block in data.blocks(BLOCK_BYTES):
            if inode.mapped_bytes:
                if len(block) < _TINY_BYTES:
                    start, block = self._join_tiny(inode.number, start, block)
                mapped_bytes -= self._punch(inode.number, start, start + len(block))
            if not _ZEROS.startswith(block):
                self._put(
                    inode.number, Extent(start, start + len(block), self._writer.write(block), 0)
                )
                mapped_bytes += len(block)
        return mapped_bytes, b""

    def _cut(self, number: int, size: int) -> None:
        last = next(overlapping(self._tree, number, size, size + 1), None)
        high = items.prefix(number, items.EXTENT + 1)
        self._tree.delete_range(extent_key(number, size + 1), high)
        if last and last.start < size:
            self._tree.update({extent_key(number, size): last.clipped(last.start, size).encode()})

    def _unmap(self, number: int, start: int, end: int) -> None:
        """Unlike `_punch`, it changes the tree at once, and drops whole subtrees unread."""
        first = next(overlapping(self._tree, number, start, start + 1), None)
        last = next(overlapping(self._tree, number, end - 1, end), None)
        self._tree.delete_range(extent_key(number, start + 1), extent_key(number, end + 1))
        kept = []
        if first and first.start < start:
            kept.append(first.clipped(first.start, start))
        if last and last.end > end:
            kept.append(last.clipped(end, last.end))
        self._tree.update({extent_key(number, extent.end): extent.encode() for extent in kept})

    def _current(self, number: int, start: int, end: int) -> Iterator[Extent]:
        """Stored extents, as the file's earlier blocks in this batch have left them."""
        for extent in list(overlapping(self._tree, number, start, end)):
            key = extent_key(number, extent.end)
            if key not in self._changes:
                yield extent
            elif value := self._changes[key]:
                yield decode_extent(key, value)

    def _punch(self, number: int, start: int, end: int) -> int:
        """Unmap a range, keeping the ends of the extents that reach past it. Return its bytes."""
        unmapped_bytes = 0
        for extent in self._current(number, start, end):
            self._changes[extent_key(number, extent.end)] = None
            if extent.start < start:
                self._put(number, extent.clipped(extent.start, start))
            if extent.end > end:
                self._put(number, extent.clipped(end, extent.end))
            unmapped_bytes += min(end, extent.end) - max(start, extent.start)
        return unmapped_bytes

    def _join_tiny(self, number: int, start: int, block: Buffer) -> tuple[int, Buffer]:
        """Take in a tiny extent that ends here, so a synced log gets no block for each line."""
        key = extent_key(number, start)
        value = None if key in self._changes else self._tree.get(key)
        if value and start % BLOCK_BYTES:
            extent = decode_extent(key, value)
            if extent.end - extent.start < 4 * _TINY_BYTES:
                try:
                    return extent.start, b"".join((read_extent(self._blocks, extent), block))
                except (DamageError, OriginError):
                    pass  # It stays as it is, and reading it reports the damage.
        return start, block

    def _put(self, number: int, extent: Extent) -> None:
        self._changes[extent_key(number, extent.end)] = extent.encode()
