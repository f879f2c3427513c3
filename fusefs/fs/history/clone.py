"""Copying a file or a directory so that the copy shares its data."""

import errno
from collections.abc import Generator, Iterator

from fusefs.fs.batch.costs import ITEM_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.diff import frozen
from fusefs.fs.history.long_change import LongChange
from fusefs.fs.posix import attributes, namespace, paths, xattrs
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import refuse

_SET_ID_BITS = 0o6000
_FILES_PER_STEP = 128
_EXTENTS_PER_FILE = 16  # That take as long to copy as a small file does.


def clone(
    fs: FileSystem,
    source_tree: FileTree,
    source: Inode,
    tree: FileTree,
    directory: Inode,
    name: bytes,
    uid: int,
    gid: int,
) -> Iterator[None]:
    """As `cp -a` would for that user: only root keeps other users as owners.

    The source is copied as it is now, and the copy shows after the last step, whole. The caller
    commits it.
    """
    namespace.check_free(tree, directory, name)
    if source_tree is tree and source.is_directory and paths.is_within(tree, directory, source):
        raise refuse(
            errno.EINVAL, "a directory cannot be cloned into itself: choose a place outside it"
        )
    with frozen(fs, source_tree) as original, LongChange(fs, tree) as change:
        cloner = Cloner(original, change.draft, uid, gid)
        for count, _ in enumerate(cloner.run(source.number, directory.number, name), 1):
            if not count % _FILES_PER_STEP:
                yield
        yield from change.merge()


class Cloner:
    def __init__(self, source_tree: FileTree, tree: FileTree, uid: int, gid: int) -> None:
        self._source_tree = source_tree
        self._tree = tree
        self._uid = uid
        self._gid = gid
        self.linked: dict[int, int] = {}  # The copies of files that have several names.

    def run(self, source: int, directory: int, name: bytes) -> Iterator[None]:
        top = yield from self.copy(self._source_tree.inode(source), directory, name)
        stack = [(source, top, b"")] if self._tree.inode(top).is_directory else []
        while stack:
            source, copy, after = stack.pop()
            original = self._source_tree.inode(source)
            found = namespace.entries(self._source_tree, original, after)
            if not found:
                self.copy_attributes(original, self._tree.inode(copy))
                continue
            stack.append((source, copy, found[-1][0]))
            for name, _ in found:
                child = namespace.require(self._source_tree, self._source_tree.inode(source), name)
                number = yield from self.copy(child, copy, name)
                if child.is_directory:
                    stack.append((child.number, number, b""))

    def copy(self, source: Inode, directory_number: int, name: bytes) -> Generator[None, None, int]:
        yield
        tree = self._tree
        directory = tree.inode(directory_number)
        if source.number in self.linked:
            namespace.link(tree, tree.inode(self.linked[source.number]), directory, name)
            return self.linked[source.number]
        is_file = source.mode & 0o170000 == 0o100000
        target = b"" if is_file else source.inline
        copy = namespace.create(
            tree, directory, name, source.mode, self._uid, self._gid, source.rdev, target
        )
        if is_file:
            yield from self._share_data(source, copy)
        if not source.is_directory:
            self.copy_attributes(source, copy)
            if source.nlink > 1:
                self.linked[source.number] = copy.number
        return copy.number

    def _share_data(self, source: Inode, copy: Inode) -> Iterator[None]:
        self._tree.charge(3 * len(source.inline), copy)
        copy.size, copy.inline, copy.mapped_bytes = source.size, source.inline, source.mapped_bytes
        prefix = items.prefix(copy.number, items.EXTENT)
        if not source.mapped_bytes:
            return
        extents = self._source_tree.stored.items(*items.kind_range(source.number, items.EXTENT))
        for count, (key, value) in enumerate(extents, 1):
            self._tree.charge(ITEM_BYTES // 4, copy)
            copy.set_item(prefix + key[items.PREFIX.size :], value)
            if not count % _EXTENTS_PER_FILE:
                yield

    def copy_attributes(self, source: Inode, copy: Inode) -> None:
        tree, is_root = self._tree, not self._uid
        for name in xattrs.names(tree, copy):  # Inherited from the new directory.
            attributes.remove_xattr(tree, copy, name)
        for name in xattrs.names(self._source_tree, source):
            if is_root or name.startswith((b"user.", b"system.")):
                value = xattrs.get(self._source_tree, source, name)
                attributes.set_xattr(tree, copy, name, value or b"")
        keeps_owner = is_root or source.uid == self._uid
        attributes.change(
            tree,
            copy,
            mode=source.mode if keeps_owner else source.mode & ~_SET_ID_BITS,
            uid=source.uid if keeps_owner else None,
            gid=source.gid if keeps_owner else None,
            atime_ns=source.atime_ns,
            mtime_ns=source.mtime_ns,
        )
