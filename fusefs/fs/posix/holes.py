"""fallocate(2), and finding a file's holes as lseek(2) does."""

import errno
import stat

from fusefs.fs.batch import extents
from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content
from fusefs.fs.posix.remapping import remap
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import MAX_FILE_BYTES, refuse
from fusefs.storage import Reserve

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x02, 0x10

_MODES = (0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE)
_UNCOUNTED_BYTES = 64 << 20  # More than the changes that can wait in a batch.


def fallocate(tree: FileTree, inode: Inode, mode: int, offset: int, length: int) -> None:
    """Every write takes new blocks, so none is set aside: it only checks that the range fits."""
    if offset < 0 or length <= 0:
        raise refuse(errno.EINVAL)
    if mode not in _MODES:
        raise refuse(errno.EOPNOTSUPP)
    if not stat.S_ISREG(inode.mode):
        raise refuse(errno.EISDIR if inode.is_directory else errno.ENODEV)
    end = offset + length
    if end > MAX_FILE_BYTES:
        raise refuse(errno.EFBIG)
    if not mode & PUNCH_HOLE and tree.writable:
        _check_room(tree, inode, offset, end)
    size = inode.size if mode & KEEP_SIZE else max(inode.size, end)
    zeroes = mode & (PUNCH_HOLE | ZERO_RANGE)
    if zeroes:
        # Charging may write the batch, which would turn waiting data into extents.
        tree.charge(ITEM_BYTES + 3 * len(inode.inline) + LEAF_BYTES, inode, reserve=Reserve.SOME)
        if next(extents.visible(tree.stored, inode, offset, end), None):
            remap(tree, inode, offset, end, size)
            return
        if inode.data:
            inode.data.remove(offset, end)
        tail = inode.inline[end:]
        inode.inline = (
            inode.inline[:offset].ljust(end, b"\0") + tail if tail else inode.inline[:offset]
        )
    else:
        tree.charge(0, inode)
    inode.size = size
    inode.mtime_ns = inode.ctime_ns = now_ns()


def seek_data(tree: FileTree, inode: Inode, offset: int, unit_bytes: int = 1) -> int:
    """Here and below, a unit of the file is a hole only if all of it is."""
    _check_offset(inode, offset)
    for start, _ in content.data_spans(tree, inode, offset - offset % unit_bytes):
        return max(offset, start - start % unit_bytes)
    raise refuse(errno.ENXIO)


def seek_hole(tree: FileTree, inode: Inode, offset: int, unit_bytes: int = 1) -> int:
    """The end of the file counts as a hole."""
    _check_offset(inode, offset)
    if inode.mapped_bytes == inode.size:
        return inode.size
    hole = offset - offset % unit_bytes
    for start, end in content.data_spans(tree, inode, hole):
        if start >= hole + unit_bytes:
            break
        hole = max(hole, end + -end % unit_bytes)
    return min(max(offset, hole), inode.size)


def is_hole(tree: FileTree, inode: Inode, offset: int, unit_bytes: int) -> bool:
    _check_offset(inode, offset)
    start = offset - offset % unit_bytes
    return next(content.data_spans(tree, inode, start, start + unit_bytes), None) is None


def _check_offset(inode: Inode, offset: int) -> None:
    if not 0 <= offset < inode.size:
        raise refuse(errno.ENXIO)


def _check_room(tree: FileTree, inode: Inode, start: int, end: int) -> None:
    space = tree.batch.store.space
    if end - start + _UNCOUNTED_BYTES <= space.usage().available_bytes:
        return
    tree.batch.write()
    space.show_frees()
    held_bytes = sum(length for _, length in content.data_ranges(tree, inode, start, end))
    if end - start - held_bytes > space.usage().available_bytes:
        raise refuse(errno.ENOSPC)
