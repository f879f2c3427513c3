"""Replacing the extents of a range of a file, which punching a hole and sharing blocks both do.

Readers look for extents only in the tree, so unlike other changes this one is written at once.
"""

from collections.abc import Iterable, Sequence

from fusefs.fs.batch import extents
from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records.dirty_data import DirtyData
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.items import Extent, extent_key
from fusefs.fs.records.limits import MAX_INLINE_BYTES
from fusefs.storage import Reserve

_CHANGED = ("size", "mapped_bytes", "inline", "data", "hole", "pending", "mtime_ns", "ctime_ns")


def store_extents(tree: FileTree, inode: Inode) -> None:
    """Have the tree hold all of a file's extents, and no others."""
    if inode.data or inode.cut is not None:
        tree.batch.store.latch.require_writable()
        tree.batch.write()


def remap(
    tree: FileTree,
    inode: Inode,
    start: int,
    end: int,
    size: int,
    shared: Sequence[Extent] = (),
    head: bytes = b"",
) -> None:
    """Make a range a hole, but for the `shared` extents or a `head` of bytes, and set the size."""
    store_extents(tree, inode)
    extents.probe(tree.stored, inode.number, start, end)
    old_bytes = _length(extents.visible(tree.stored, inode, start, end))
    cost_bytes = 4 * LEAF_BYTES + len(shared) * ITEM_BYTES // 4
    adds_data = bool(shared or head or inode.inline)
    if adds_data:
        cost_bytes += 6 * MAX_INLINE_BYTES + 3 * LEAF_BYTES * tree.batch.dedup
    tree.charge(cost_bytes, inode, reserve=Reserve.ALL if adds_data else Reserve.SOME)

    before = [getattr(inode, field) for field in _CHANGED]
    if inode.inline or head:
        inode.data = DirtyData()
        if inode.inline:
            inode.data.put(0, inode.inline)
            inode.data.remove(start, end)
        if head:
            inode.data.put(start, head)
    inode.size, inode.inline, inode.hole = size, b"", (start, end) if old_bytes else None
    inode.mapped_bytes = max(0, inode.mapped_bytes - old_bytes) + _length(shared)
    added = {extent_key(inode.number, extent.end): extent.encode() for extent in shared}
    inode.pending = {**(inode.pending or {}), **added}
    inode.mtime_ns = inode.ctime_ns = now_ns()
    try:
        tree.batch.write()
    except BaseException:
        if inode.number in tree.dirty:
            for field, value in zip(_CHANGED, before, strict=True):
                setattr(inode, field, value)
        raise


def _length(found: Iterable[Extent]) -> int:
    return sum(extent.end - extent.start for extent in found)
