"""One of an image's trees, as the toolkit reads it."""

import errno
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import content, links, namespace, paths, xattrs
from fusefs.fs.records import devices, items
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.tree.prefixes import TOP, Prefix
from fusefs.fs.tree.protocol import Range
from fusefs.storage import BTree

Link = tuple[int, bytes]  # A directory's number, and a name in it.
ItemDifference = tuple[bytes, bytes | None, bytes | None]  # A key, its old value and its new one.

_NAMES_AT_ONCE = 64
_KEPT_PREFIXES = 1 << 16


class ImageTree:
    """A mount may change it between any two steps."""

    def __init__(self, files: FileTree) -> None:
        self.files = files

    def top(self) -> Inode:
        return self.files.inode(ROOT)

    def lookup(self, folder: Inode, name: bytes) -> Inode | None:
        return namespace.lookup(self.files, folder, name)

    def names(self, folder: Inode) -> Iterator[bytes]:
        after = b""
        while directory := self.current(folder):
            found = namespace.entries(self.files, directory, after, _NAMES_AT_ONCE)
            for after, _ in found:
                yield after
            if len(found) < _NAMES_AT_ONCE:
                return

    def current(self, node: Inode) -> Inode | None:
        if self.files.deleted:
            raise OSError(errno.ESTALE, "its snapshot or branch was deleted meanwhile")
        return self.files.find(node.number)

    def xattrs(self, node: Inode) -> dict[bytes, bytes]:
        files = self.files
        return {name: xattrs.get(files, node, name) or b"" for name in xattrs.names(files, node)}

    def target(self, node: Inode) -> bytes:
        return node.inline if stat.S_ISLNK(node.mode) else b""

    def device(self, node: Inode) -> tuple[int, int]:
        return (0, 0) if node.is_hollow else devices.unpack(node.rdev)

    def ranges(self, node: Inode) -> Iterable[Range]:
        if node.mapped_bytes == node.size or node.is_hollow:
            return ((0, node.size),)
        return content.data_ranges(self.files, node)

    def read(self, node: Inode, offset: int, size_bytes: int) -> bytes:
        """The size may have been announced, so zeros stand for what is no longer there."""
        inode = self.current(node)
        data = content.read(self.files, inode, offset, size_bytes) if inode else b""
        return bytes(data).ljust(size_bytes, b"\0")

    def is_stored(self, node: Inode) -> bool:
        """Whether no change to it waits for the next batch."""
        return node.number not in self.files.dirty

    def extents(self, node: Inode) -> Iterator[items.Extent]:
        """Those that are stored."""
        if node.mapped_bytes:
            for item in self.files.stored.items(*items.kind_range(node.number, items.EXTENT)):
                yield items.decode_extent(*item)

    def is_beside(self, other: "ImageTree") -> bool:
        """Whether both lie in one image, so that they can share nodes and blocks."""
        return self.files.batch is other.files.batch


class Locator:
    """From an inode to its paths, in a tree that does not change."""

    def __init__(self, files: FileTree) -> None:
        self._files = files
        self._prefixes = {ROOT: TOP}
        self._limit = _KEPT_PREFIXES

    def links(self, number: int) -> set[Link]:
        inode = self._files.find(number)
        return set(links.names_of(self._files, inode)) if inode else set()

    def paths(self, number: int) -> list[bytes]:
        """The top's is empty."""
        return [self.path(link) for link in sorted(self.links(number))]

    def path(self, link: Link) -> bytes:
        return self.prefix(link[0]).path(link[1])

    def prefix(self, directory: int) -> Prefix:
        """Climbing to the root for each directory of a deep tree would be quadratic."""
        if known := self._prefixes.get(directory):
            return known
        if is_full := len(self._prefixes) > self._limit:
            self._prefixes = {ROOT: TOP}
        unknown, prefix = [], TOP
        for inode in paths.ancestry(self._files, self._files.inode(directory)):
            if known := self._prefixes.get(inode.number):
                prefix = known
                break
            unknown.append((inode.number, inode.name))
        for number, name in reversed(unknown):
            self._prefixes[number] = prefix = prefix.below(name)
        if is_full:
            self._limit = _KEPT_PREFIXES + 2 * len(unknown)
        return prefix


@contextmanager
def frozen(fs: FileSystem, tree: FileTree | TreeRecord) -> Iterator[FileTree]:
    """The tree as it is now, or as a record has it, to be read while it changes or is deleted."""
    fs.flush()
    record = tree.record if isinstance(tree, FileTree) else tree
    with fs.store.guard(record.root):
        yield FileTree(fs.batch, record)


def differing_inodes(old: BTree, new: BTree) -> Iterator[tuple[int, Iterator[ItemDifference]]]:
    """The number of each, with its items that differ. What the trees share is skipped unread."""
    return groupby(old.differences(new), lambda item: items.split_key(item[0])[0])
