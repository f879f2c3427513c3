"""A tree as paths. They are relative, the top's is empty, and no symlink is followed."""

import errno
import os
import posixpath
import stat
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content, links, namespace, paths, xattrs
from fusefs.fs.records import devices, items
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import is_valid_name
from fusefs.mirror import repositories
from fusefs.transfer.entry import PIECE_BYTES, Entry

_MAX_INDEX_BYTES = 256 << 20


def check_paths(given: Iterable[bytes]) -> None:
    for path in given:
        if path and not all(map(is_valid_name, path.split(b"/"))):
            raise OSError(errno.EINVAL, "it is not a plain relative path", path)


class Attributes(NamedTuple):
    mode: int
    owner: tuple[int, int] | None
    xattrs: dict[bytes, bytes]


class View:
    """The tree must not change while this is in use. A socket counts as nothing."""

    def __init__(self, tree: FileTree) -> None:
        self.tree = tree
        self._folders = {b"": ROOT}
        self._paths = {ROOT: b""}

    def find(self, path: bytes) -> Inode | None:
        names = []
        while path not in self._folders:
            path, _, name = path.rpartition(b"/")
            names.append(name)
        inode = self.tree.inode(self._folders[path])
        for name in reversed(names):
            child = namespace.lookup(self.tree, inode, name) if inode.is_directory else None
            if child is None or stat.S_ISSOCK(child.mode):
                return None
            inode, path = child, posixpath.join(path, name)
            if inode.is_directory:
                self._folders[path] = inode.number
        return inode

    def is_folder(self, path: bytes) -> bool:
        inode = self.find(path)
        return inode is not None and inode.is_directory

    def paths_of(self, number: int) -> list[bytes]:
        inode = self.tree.find(number)
        if inode is None or not inode.nlink:
            return []
        if number == ROOT:
            return [b""]
        found = []
        for folder, name in links.names_of(self.tree, inode):
            if folder not in self._paths:
                self._paths[folder] = paths.path_of(self.tree, folder)[1:]
            found.append(posixpath.join(self._paths[folder], name))
        return found

    def below(self, top: bytes) -> Iterator[bytes]:
        waiting = [top]
        while waiting:
            path, after = waiting.pop(), b""
            inode = self.find(path)
            while inode and inode.is_directory:
                found = namespace.entries(self.tree, inode, after)
                if not found:
                    break
                after = found[-1][0]
                children = [posixpath.join(path, name) for name, _ in found]
                yield from children
                waiting += children

    def xattrs(self, inode: Inode) -> dict[bytes, bytes]:
        tree = self.tree
        return {name: xattrs.get(tree, inode, name) or b"" for name in xattrs.names(tree, inode)}

    def attributes(self, inode: Inode) -> Attributes:
        values = self.xattrs(inode)
        values.pop(b"security.selinux", None)  # The host's policy sets it.
        return Attributes(inode.mode, (inode.uid, inode.gid), values)

    def read(self, inode: Inode, offset: int, size_bytes: int) -> bytes:
        return bytes(content.read(self.tree, inode, offset, size_bytes))

    def entry(self, inode: Inode, path: bytes) -> Entry:
        times_ns = inode.atime_ns, inode.mtime_ns
        entry = Entry(path, inode.mode, inode.uid, inode.gid, *times_ns, self.xattrs(inode))
        if not stat.S_ISREG(inode.mode):
            return entry._replace(target=inode.inline, device=devices.unpack(inode.rdev))
        ranges = list(content.data_ranges(self.tree, inode))
        return entry._replace(size=inode.size, ranges=ranges, read=partial(self.read, inode))


def is_same(path: bytes, one: View, other: View) -> bool:
    """Whether a path holds the same in two trees, apart from times and from what a folder holds."""
    first, second = one.find(path), other.find(path)
    if first is None or second is None:
        return first is second
    if repositories.is_index(path) and _has_same_index(path, one, other):
        return True
    ours, theirs = one.attributes(first), other.attributes(second)
    if first.uid != second.uid and os.geteuid():  # A keep could not give the file to its owner.
        ours, theirs = ours._replace(owner=None), theirs._replace(owner=None)
    return ours == theirs and has_same_data(one, first, other, second)


def has_same_contents(path: bytes, one: View, other: View) -> bool:
    """The same, whatever its mode, owner and xattrs."""
    first, second = one.find(path), other.find(path)
    if first is None or second is None:
        return first is second
    return has_same_data(one, first, other, second) or (
        repositories.is_index(path) and _has_same_index(path, one, other)
    )


def has_same_data(one: View, first: Inode, other: View, second: Inode) -> bool:
    if (stat.S_IFMT(first.mode), first.rdev) != (stat.S_IFMT(second.mode), second.rdev):
        return False
    if not stat.S_ISREG(first.mode):
        return first.inline == second.inline
    if first.size != second.size:
        return False
    if first.inline == second.inline and _extents(one, first) == _extents(other, second):
        return True
    ranges = chain(content.data_ranges(one.tree, first), content.data_ranges(other.tree, second))
    return all(
        one.read(first, offset, PIECE_BYTES) == other.read(second, offset, PIECE_BYTES)
        for start, length in set(ranges)
        for offset in range(start, start + length, PIECE_BYTES)
    )


def _extents(view: View, inode: Inode) -> list[tuple[bytes, bytes]]:
    if not inode.mapped_bytes:
        return []
    return list(view.tree.items(inode, *items.kind_range(inode.number, items.EXTENT)))


def _has_same_index(path: bytes, one: View, other: View) -> bool:
    def read(view: View, name: bytes) -> bytes:
        inode = view.find(posixpath.join(posixpath.dirname(path), name))
        is_fit = inode and stat.S_ISREG(inode.mode) and inode.size < _MAX_INDEX_BYTES
        return view.read(inode, 0, inode.size) if inode and is_fit else b""

    staged = repositories.staged(partial(read, one))
    return staged is not None and staged == repositories.staged(partial(read, other))
