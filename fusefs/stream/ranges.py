"""Changing a range of a draft's file: writing it, emptying it, or sharing another's blocks.

A batch cannot hold both new data and changed extents for one file, so going from one to the other
writes the batch.
"""

from itertools import takewhile

from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import content
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.items import Extent

# Finding a range's extents reads all of the file's waiting items.
_MAX_WAITING_ITEMS = 256


class Ranges:
    def __init__(self, fs: FileSystem, tree: FileTree) -> None:
        self._fs = fs
        self._tree = tree

    def resize(self, inode: Inode, size: int) -> None:
        if size != inode.size:
            self._store_extents(inode)
            content.truncate(self._tree, inode, size)

    def write(self, inode: Inode, offset: int, data: bytes) -> None:
        if data:
            self._store_extents(inode)
            content.write(self._tree, inode, offset, data)

    def punch(self, inode: Inode, start: int, end: int) -> None:
        self._store_data(inode)
        self._replace(inode, start, end, [])

    def copy(
        self, inode: Inode, start: int, end: int, tree: FileTree, source: Inode, source_start: int
    ) -> None:
        self._store_data(inode)
        self._store_data(source)
        shift, source_end = start - source_start, source_start + end - start
        inline = source.inline[source_start:source_end]
        shared = []
        for extent in _overlapping(tree, source, source_start, source_end):
            part = extent.clipped(max(source_start, extent.start), min(source_end, extent.end))
            shared.append(part._replace(start=part.start + shift, end=part.end + shift))
        self._replace(inode, start, end, shared)
        self.write(inode, start, inline)

    def _replace(self, inode: Inode, start: int, end: int, added: list[Extent]) -> None:
        removed = _overlapping(self._tree, inode, start, end)
        if removed and removed[0].start < start:
            added.append(removed[0].clipped(removed[0].start, start))
        if removed and removed[-1].end > end:
            added.append(removed[-1].clipped(end, removed[-1].end))
        cost_bytes = len(added) * ITEM_BYTES // 4 + (LEAF_BYTES if inode.mapped_bytes else 0)
        self._tree.charge(cost_bytes, inode)
        for extent in removed:
            inode.set_item(items.extent_key(inode.number, extent.end), None)
            inode.mapped_bytes -= extent.end - extent.start
        for extent in added:
            inode.set_item(items.extent_key(inode.number, extent.end), extent.encode())
            inode.mapped_bytes += extent.end - extent.start
        # A file with extents has no inline data, so what is left of that is written anew.
        inline, inode.inline = inode.inline, b""
        self.write(inode, 0, inline[:start])
        self.write(inode, end, inline[end:])

    def _store_extents(self, inode: Inode) -> None:
        if inode.pending and any(items.split_key(key)[1] == items.EXTENT for key in inode.pending):
            self._fs.flush()

    def _store_data(self, inode: Inode) -> None:
        if inode.data or inode.cut is not None or len(inode.pending or ()) > _MAX_WAITING_ITEMS:
            self._fs.flush()


def _overlapping(tree: FileTree, inode: Inode, start: int, end: int) -> list[Extent]:
    """Unlike `extents.overlapping`, this sees the extents that wait for their batch."""
    low = items.extent_key(inode.number, start + 1)
    found = tree.items(inode, low, items.prefix(inode.number, items.EXTENT + 1))
    decoded = (items.decode_extent(key, value) for key, value in found)
    return list(takewhile(lambda extent: extent.start < end, decoded))
