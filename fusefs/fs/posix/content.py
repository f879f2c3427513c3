"""Reading, writing and truncating files."""

import errno
import stat
from collections.abc import Iterable, Iterator
from heapq import merge
from operator import itemgetter
from typing import Final

from fusefs.fs.batch import extents
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records import items
from fusefs.fs.records.dirty_data import DirtyData
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import MAX_FILE_BYTES, MAX_INLINE_BYTES, refuse
from fusefs.storage import Buffer, Reserve
from fusefs.storage.limits import BLOCK_BYTES

_PIECE_BYTES: Final = 256  # What one more piece costs, in memory and as an extent with its key.


def read(tree: FileTree, inode: Inode, offset: int, size: int) -> Buffer:
    """Short only at the end of the file."""
    return joined(read_pieces(tree, inode, offset, size))


def joined(pieces: list[Buffer]) -> Buffer:
    return pieces[0] if len(pieces) == 1 else b"".join(pieces)


def read_pieces(tree: FileTree, inode: Inode, offset: int, size: int) -> list[Buffer]:
    if inode.mode & 0o170000 != stat.S_IFREG or offset < 0:
        raise not_a_file(inode)
    end = min(offset + size, inode.size)
    if end <= offset:
        return []
    if inode.rdev and inode.is_hollow:
        raise not_stored()
    if inode.inline:
        return [inode.inline[offset:end].ljust(end - offset, b"\0")]
    is_stored = inode.data is None and inode.cut is None
    if is_stored and (mapped := tree.batch.file_maps.read(tree.stored, inode, offset, end)):
        return list(mapped)
    pieces: list[Buffer] = []
    stored, blocks = tree.stored, tree.batch.data_blocks
    if inode.data:
        for start, piece in inode.data.within(offset, end):
            extents.read(stored, blocks, inode, offset, start, pieces)
            pieces.append(piece)
            offset = start + len(piece)
    extents.read(stored, blocks, inode, offset, end, pieces)
    return pieces


def write(
    tree: FileTree, inode: Inode, offset: int, data: bytes, reserve: Reserve = Reserve.ALL
) -> None:
    end = offset + len(data)
    if inode.mode & 0o170000 != stat.S_IFREG or offset < 0:
        raise not_a_file(inode)
    if end > MAX_FILE_BYTES:
        raise refuse(errno.EFBIG)
    if not data:
        return
    cost_bytes = len(data) * tree.batch.copies + (len(data) >> 6) + _PIECE_BYTES
    if end <= MAX_INLINE_BYTES:
        cost_bytes += 2 * end  # Inline data is kept twice.
    starts_run = inode.data is None or offset != inode.data.end
    if starts_run and inode.mapped_bytes:
        cost_bytes += LEAF_BYTES
    if not inode.is_new and (starts_run or (offset - 1) // BLOCK_BYTES != (end - 1) // BLOCK_BYTES):
        extents.probe(tree.stored, inode.number, offset, end)
    if tree.batch.dedup and end > MAX_INLINE_BYTES:
        cost_bytes += LEAF_BYTES * (starts_run + end // BLOCK_BYTES - offset // BLOCK_BYTES)
    tree.charge(cost_bytes, inode, reserve=reserve)
    if inode.data is None:
        inode.data = DirtyData()
    if inode.inline:
        inode.data.put(0, inode.inline)
        inode.inline = b""
    inode.data.put(offset, data)
    if end > inode.size:
        inode.size = end
    inode.mtime_ns = inode.ctime_ns = now_ns()


def write_from_reserve(tree: FileTree, inode: Inode, offset: int, data: bytes) -> None:
    """For bytes that a program believes written already, such as a mapping's, in a full image.

    They may take half of the reserve, a block at a time, so that what each replaces is free
    for the next. Deleting needs less than the rest. A part may be written before ENOSPC.
    """
    for start in range(0, len(data), BLOCK_BYTES):
        piece = data[start : start + BLOCK_BYTES]
        try:
            write(tree, inode, offset + start, piece)
        except OSError as error:
            if error.errno != errno.ENOSPC or not tree.batch.store.space.can_lend(
                len(piece) * tree.batch.copies
            ):
                raise
            write(tree, inode, offset + start, piece, Reserve.SOME)


def truncate(tree: FileTree, inode: Inode, size: int) -> None:
    if inode.mode & 0o170000 != stat.S_IFREG or size < 0:
        raise not_a_file(inode)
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


def data_spans(
    tree: FileTree, inode: Inode, start: int = 0, end: int = MAX_FILE_BYTES
) -> Iterator[tuple[int, int]]:
    """The start and end of what is no hole within a range. They are in order, and may overlap."""
    end = min(end, inode.size)
    waiting: Iterable[tuple[int, int]] = ()
    if start < min(end, len(inode.inline)):
        waiting = [(start, min(end, len(inode.inline)))]
    elif inode.data and start < end:
        waiting = [(at, at + len(piece)) for at, piece in inode.data.within(start, end)]
    return merge(waiting, map(itemgetter(0, 1), extents.visible(tree.stored, inode, start, end)))


def data_ranges(
    tree: FileTree, inode: Inode, low: int = 0, high: int = MAX_FILE_BYTES
) -> Iterator[tuple[int, int]]:
    """The parts of a file that are not holes, as (offset, length), in order and joined."""
    start = end = 0
    for next_start, next_end in data_spans(tree, inode, low, high):
        if next_start > end:
            if end:
                yield start, end - start
            start = next_start
        end = max(end, next_end)
    if end:
        yield start, end - start


def _mapped_below(tree: FileTree, inode: Inode, size: int) -> int:
    """Count whichever side of the cut is shorter."""
    extents.probe(tree.stored, inode.number, size, size + 1)
    tree.probe(items.prefix(inode.number, items.EXTENT + 1))
    if size < inode.size // 2:
        return sum(end - start for start, end, *_ in extents.visible(tree.stored, inode, 0, size))
    above = sum(end - start for start, end, *_ in extents.visible(tree.stored, inode, size))
    return max(0, inode.mapped_bytes - above)


def not_stored() -> OSError:
    return refuse(errno.ENODEV, "its data is in a folder of the host, and not in the image")


def not_a_file(inode: Inode) -> OSError:
    return refuse(errno.EISDIR if inode.is_directory else errno.EINVAL)
