"""Reading, writing and truncating files."""

import errno
import stat
from collections.abc import Iterator
from heapq import merge

from fusefs.fs.batch import extents
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records import items
from fusefs.fs.records.dirty_data import DirtyData
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import MAX_FILE_BYTES, MAX_INLINE_BYTES, refuse
from fusefs.storage import Buffer, Reserve
from fusefs.storage.limits import BLOCK_BYTES

_PIECE_BYTES = 256  # What one more piece costs, in memory and as an extent with its key.


def read(tree: FileTree, inode: Inode, offset: int, size: int) -> Buffer:
    """Short only at the end of the file."""
    if inode.mode & 0o170000 != stat.S_IFREG or offset < 0:
        raise _not_a_file(inode)
    end = min(offset + size, inode.size)
    if end <= offset:
        return b""
    if inode.inline:
        return inode.inline[offset:end].ljust(end - offset, b"\0")
    pieces: list[Buffer] = []
    if inode.data:
        for start, piece in inode.data.within(offset, end):
            _read_stored(tree, inode, offset, start, pieces)
            pieces.append(piece)
            offset = start + len(piece)
    _read_stored(tree, inode, offset, end, pieces)
    return pieces[0] if len(pieces) == 1 else b"".join(pieces)


def write(tree: FileTree, inode: Inode, offset: int, data: bytes) -> None:
    end = offset + len(data)
    if inode.mode & 0o170000 != stat.S_IFREG or offset < 0:
        raise _not_a_file(inode)
    if end > MAX_FILE_BYTES:
        raise refuse(errno.EFBIG)
    if not data:
        return
    cost_bytes = len(data) + (len(data) >> 6) + _PIECE_BYTES
    if end <= MAX_INLINE_BYTES:
        cost_bytes += 2 * end  # Inline data is kept twice.
    starts_run = inode.data is None or offset != inode.data.end
    if starts_run and inode.mapped_bytes:
        cost_bytes += LEAF_BYTES
    if not inode.is_new and (starts_run or (offset - 1) // BLOCK_BYTES != (end - 1) // BLOCK_BYTES):
        extents.probe(tree.stored, inode.number, offset, end)
    if tree.batch.dedup and end > MAX_INLINE_BYTES:
        cost_bytes += LEAF_BYTES * (starts_run + end // BLOCK_BYTES - offset // BLOCK_BYTES)
    tree.charge(cost_bytes, inode)
    if inode.data is None:
        inode.data = DirtyData()
    if inode.inline:
        inode.data.put(0, inode.inline)
        inode.inline = b""
    inode.data.put(offset, data)
    if end > inode.size:
        inode.size = end
    inode.mtime_ns = inode.ctime_ns = now_ns()


def truncate(tree: FileTree, inode: Inode, size: int) -> None:
    if inode.mode & 0o170000 != stat.S_IFREG or size < 0:
        raise _not_a_file(inode)
    if size > MAX_FILE_BYTES:
        raise refuse(errno.EFBIG)
    cuts_extents = size < inode.size and inode.mapped_bytes
    tree.charge(2 * LEAF_BYTES if cuts_extents else 0, inode, reserve=Reserve.SOME)
    if size < inode.size:
        if inode.mapped_bytes:
            inode.mapped_bytes = _mapped_below(tree, inode, size)
            inode.cut = size if inode.cut is None else min(size, inode.cut)
        if inode.data:
            inode.data.remove(size, inode.size)
        inode.inline = inode.inline[:size]
    inode.size = size
    inode.mtime_ns = inode.ctime_ns = now_ns()


def data_ranges(tree: FileTree, inode: Inode) -> Iterator[tuple[int, int]]:
    """The parts of a file that are not holes, as (offset, length), in order and joined."""
    waiting = [(0, len(inode.inline))] if inode.inline else []
    if inode.data:
        waiting += [(at, at + len(piece)) for at, piece in inode.data.within(0, inode.size)]
    stored = (extent[:2] for extent in extents.visible(tree.stored, inode, 0, inode.size))
    start = end = 0
    for next_start, next_end in merge(waiting, stored):
        if next_start > end:
            if end:
                yield start, end - start
            start = next_start
        end = max(end, next_end)
    if end:
        yield start, end - start


def _read_stored(tree: FileTree, inode: Inode, start: int, end: int, pieces: list[Buffer]) -> None:
    blocks = tree.batch.data_blocks
    for extent in extents.visible(tree.stored, inode, start, end):
        if extent.start > start:
            pieces.append(bytes(extent.start - start))
        skip, length = extent.skip, extent.end - extent.start
        found = blocks.read_range(extent.page_id, skip, skip + length)
        pieces += found or [extents.read_extent(blocks, extent)]
        start = extent.end
    if end > start:
        pieces.append(bytes(end - start))


def _mapped_below(tree: FileTree, inode: Inode, size: int) -> int:
    """Count whichever side of the cut is shorter."""
    extents.probe(tree.stored, inode.number, size, size + 1)
    tree.probe(items.prefix(inode.number, items.EXTENT + 1))
    if size < inode.size // 2:
        return sum(end - start for start, end, *_ in extents.visible(tree.stored, inode, 0, size))
    above = sum(end - start for start, end, *_ in extents.visible(tree.stored, inode, size))
    return max(0, inode.mapped_bytes - above)


def _not_a_file(inode: Inode) -> OSError:
    return refuse(errno.EISDIR if inode.is_directory else errno.EINVAL)
