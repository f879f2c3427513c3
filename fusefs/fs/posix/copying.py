"""copy_file_range(2), which shares blocks, from any tree of an image to any that can change."""

import errno
import stat
from itertools import islice

from fusefs.fs.batch import extents
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content
from fusefs.fs.posix.remapping import remap, store_extents
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.items import Extent
from fusefs.fs.records.limits import MAX_FILE_BYTES, refuse
from fusefs.storage.limits import BLOCK_BYTES

# Less is copied, since sharing writes the batch, and would keep a whole block for a part of it.
_MIN_SHARED_BYTES = BLOCK_BYTES
_MAX_EXTENTS = 2048  # In one call, which other requests wait for.


def copy_range(
    source_tree: FileTree,
    source: Inode,
    source_offset: int,
    tree: FileTree,
    inode: Inode,
    offset: int,
    length: int,
) -> int:
    """Return how much was copied, all at once. It may be less, but 0 only at the end."""
    for file in (source, inode):
        if not stat.S_ISREG(file.mode):
            raise content.not_a_file(file)
        if file.is_hollow:
            raise refuse(errno.EXDEV, "its data is on the host: read it and write it instead")
    if min(source_offset, offset, length) < 0:
        raise refuse(errno.EINVAL)
    length = min(length, source.size - source_offset)
    if length <= 0:
        return 0
    if offset >= MAX_FILE_BYTES:
        raise refuse(errno.EFBIG)
    length = min(length, MAX_FILE_BYTES - offset)
    if tree is source_tree and inode is source and abs(offset - source_offset) < length:
        raise refuse(errno.EINVAL, "the two ranges overlap")
    if length < _MIN_SHARED_BYTES:
        data = content.read(source_tree, source, source_offset, length)
        content.write(tree, inode, offset, bytes(data))
        return length

    store_extents(source_tree, source)
    found = extents.visible(source_tree.stored, source, source_offset, source_offset + length)
    shift = offset - source_offset
    shared = [
        Extent(start + shift, end + shift, page_id, skip)
        for start, end, page_id, skip in islice(found, _MAX_EXTENTS)
    ]
    end = shared[-1].end if len(shared) == _MAX_EXTENTS else offset + length
    head = source.inline[source_offset:]
    remap(tree, inode, offset, end, max(inode.size, end), shared, head)
    return end - offset
