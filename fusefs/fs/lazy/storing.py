"""Bringing a file of the host into a lazy tree and its base, alike and in one batch."""

import errno
import os
import stat
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from xxhash import xxh32_intdigest

from fusefs.fs.batch import extents
from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.lazy.sightings import inode_of, stamp_of
from fusefs.fs.posix import content, links, namespace, xattrs
from fusefs.fs.posix.remapping import remap
from fusefs.fs.records import items
from fusefs.fs.records.inode import HOLLOW, Inode
from fusefs.storage import Reserve

STEP_BYTES = 2 << 20

_UNSHARED_BYTES = 32 << 10  # Sharing blocks writes the batch, so this much is stored twice.
_TRIES = 3


def has_name(tree: FileTree, folder: Inode, name: bytes) -> bool:
    return tree.item(folder, items.prefix(folder.number, items.ENTRY) + name) is not None


def hollow_inode(number: int, path: bytes, status: os.stat_result, target: bytes) -> Inode:
    inode = inode_of(number, status)
    if stat.S_ISREG(inode.mode):
        inode.rdev, inode.size = HOLLOW | xxh32_intdigest(path), status.st_size
    elif target:
        inode.inline, inode.size = target, len(target)
    return inode


def add(
    trees: Sequence[FileTree],
    folder_number: int,
    name: bytes,
    inodes: Sequence[Inode],
    values: Mapping[bytes, bytes],
) -> None:
    """Name an inode in each tree, and move no time. One with no name yet gets these xattrs."""
    folders = [tree.inode(folder_number) for tree in trees]
    edits = [
        [xattrs.Edit(tree, inode, *item) for item in values.items() if not inode.nlink]
        for tree, inode in zip(trees, inodes, strict=True)
    ]
    cost_bytes = sum(edit.cost_bytes for some in edits for edit in some)
    for tree, folder, inode in zip(trees, folders, inodes, strict=True):
        tree.probe(items.name_key(inode.number, folder_number, name))
        cost_bytes += links.entry_cost(folder) + ITEM_BYTES + 3 * len(inode.inline)
        previous = tree.dirty.get(inode.number - 1)  # A listing numbers a folder's files in a row.
        has_leaf = bool(previous and previous.is_new and not inode.nlink)
        cost_bytes += LEAF_BYTES * ((not has_leaf) + (folder_number not in tree.dirty))
    trees[0].charge(cost_bytes)
    for tree, folder, inode, some in zip(trees, folders, inodes, edits, strict=True):
        if not inode.nlink:
            namespace.add_inode(tree, inode, some)
        tree.mark_dirty(folder)
        tree.mark_dirty(inode)
        kept = folder.mtime_ns, folder.ctime_ns, inode.ctime_ns
        links.attach(folder, name, inode, 0)
        folder.mtime_ns, folder.ctime_ns, inode.ctime_ns = kept


def remove(trees: Sequence[FileTree], number: int) -> None:
    """Undo `add` for a file with one name."""
    inodes = [tree.inode(number) for tree in trees]
    folders = [tree.inode(inodes[0].parent) for tree in trees]
    costs = map(links.removal_cost, trees, inodes)
    trees[0].charge(sum(costs) + 3 * LEAF_BYTES * len(trees), reserve=Reserve.SOME)
    for tree, folder, inode in zip(trees, folders, inodes, strict=True):
        tree.mark_dirty(folder)
        kept = folder.mtime_ns, folder.ctime_ns
        links.detach(folder, inode.name, inode, 0)
        links.delete(tree, inode)
        folder.mtime_ns, folder.ctime_ns = kept
    trees[0].batch.write()  # The number may come back, and a batch holds one inode for each.


def close(trees: Sequence[FileTree], number: int) -> None:
    """Mark an inode as whole."""
    inodes = [tree.inode(number) for tree in trees]
    trees[0].charge(LEAF_BYTES * len(trees))
    for tree, inode in zip(trees, inodes, strict=True):
        tree.mark_dirty(inode)
        inode.rdev = 0


def copy_data(
    base: FileTree, tree: FileTree, number: int, file: int
) -> Generator[None, None, None]:
    """Give the host's data to a hollow file of the base, and of the tree if it is hollow there.

    It stays hollow until the last step, so a crash leaves no part that passes for the whole.
    """

    def holders() -> list[FileTree]:
        return [it for it in (base, tree) if (inode := it.find(number)) and inode.is_hollow]

    try:
        for tries in range(1, _TRIES + 1):
            before = os.fstat(file)
            _start(holders(), number, before)
            for count, offset in enumerate(_steps(file, before.st_size)):
                if count:
                    yield
                data = os.pread(file, min(STEP_BYTES, before.st_size - offset), offset)
                _write(holders(), number, offset, data)
            after = os.fstat(file)
            # What keeps growing is a log, whose start is a true earlier state.
            has_grown = tries == _TRIES and after.st_size > before.st_size
            if stamp_of(after)[:3] == stamp_of(before)[:3] or has_grown:
                return close(holders(), number)
            if holders() == [base]:
                break
        raise OSError(errno.EBUSY, "a program on the host keeps changing it: stop that first")
    except OSError:
        drop_data(holders(), number)
        raise


def drop_data(trees: Sequence[FileTree], number: int) -> None:
    """Free what an unfinished copy has taken."""
    for tree in trees:
        with suppress(OSError):
            _empty(tree, tree.inode(number))


def _steps(file: int, size: int) -> Iterator[int]:
    offset = 0
    while offset < size:
        try:
            offset = os.lseek(file, offset, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
        if offset < size:
            yield offset
        offset += STEP_BYTES


def _start(trees: Sequence[FileTree], number: int, status: os.stat_result) -> None:
    """While the tree shows the host's data, the base is the host's present state."""
    inodes = [tree.inode(number) for tree in trees]
    for tree, inode in zip(trees, inodes, strict=True):
        _empty(tree, inode)
    if len(trees) < 2:
        return
    trees[0].charge(2 * LEAF_BYTES)
    old = inodes[0].mtime_ns, inodes[0].ctime_ns
    for tree, inode in zip(trees, inodes, strict=True):
        tree.mark_dirty(inode)
        inode.size = status.st_size
        if inode.mtime_ns == old[0]:
            inode.mtime_ns = status.st_mtime_ns
        if inode.ctime_ns == old[1] and inode.mode == status.st_mode:
            inode.ctime_ns = status.st_ctime_ns


def _empty(tree: FileTree, inode: Inode) -> None:
    if inode.mapped_bytes or inode.inline or inode.data:
        with _unnoticed(tree, inode):
            content.truncate(tree, inode, 0)


def _write(trees: Sequence[FileTree], number: int, offset: int, data: bytes) -> None:
    base, end = trees[0], offset + len(data)
    for tree in trees:
        with _unnoticed(tree, inode := tree.inode(number)):
            if tree is base or len(data) <= _UNSHARED_BYTES:
                content.write(tree, inode, offset, data)
            else:
                base.batch.write()
                shared = list(extents.visible(base.stored, base.inode(number), offset, end))
                remap(tree, inode, offset, end, inode.size, shared)


@contextmanager
def _unnoticed(tree: FileTree, inode: Inode) -> Iterator[None]:
    """The block's change of the data leaves the size and the times."""
    kept = inode.size, inode.mtime_ns, inode.ctime_ns
    yield
    if inode.number not in tree.dirty:
        tree.charge(0, inode, reserve=Reserve.NONE)
    inode.size, inode.mtime_ns, inode.ctime_ns = kept
