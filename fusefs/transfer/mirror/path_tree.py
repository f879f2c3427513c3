"""A tree as paths. They are relative, the top's is empty, and no symlink is followed."""

import errno
import os
import posixpath
import stat
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import is_valid_name
from fusefs.fs.tree import repositories
from fusefs.fs.tree.image import ImageTree, Locator
from fusefs.fs.tree.prefixes import TOP
from fusefs.fs.tree.resolve import Finder
from fusefs.fs.tree.same import Answer, has_same_data
from fusefs.fs.tree.walk import Walk

_MAX_INDEX_BYTES = 256 << 20


def check_paths(given: Iterable[bytes]) -> Generator[None, None, None]:
    for path in given:
        if path and not all(map(is_valid_name, path.split(b"/"))):
            raise OSError(errno.EINVAL, "it is not a plain relative path", path)
        yield


class ComparedAttributes(NamedTuple):
    mode: int
    owner: tuple[int, int] | None
    xattrs: dict[bytes, bytes]


class PathTree(ImageTree):
    """The tree must not change while this is in use. A socket counts as nothing."""

    def __init__(self, files: FileTree) -> None:
        super().__init__(files)
        self.paths_of = Locator(files).paths
        self._finder = Finder(self)

    def find(self, path: bytes) -> Inode | None:
        inode = self._finder.find(path)
        return None if inode and stat.S_ISSOCK(inode.mode) else inode

    def is_folder(self, path: bytes) -> bool:
        inode = self.find(path)
        return inode is not None and inode.is_directory

    def below(self, top: bytes) -> Iterator[bytes]:
        if inode := self.find(top):
            walk = Walk(self, inode, TOP.below(top) if top else TOP)
            yield from (walk.path for _ in walk)

    def attributes(self, inode: Inode) -> ComparedAttributes:
        values = self.xattrs(inode)
        values.pop(b"security.selinux", None)  # The host's policy sets it.
        return ComparedAttributes(inode.mode, (inode.uid, inode.gid), values)


def is_same(path: bytes, one: PathTree, other: PathTree) -> Answer:
    """Whether a path holds the same in two trees, apart from times and from what a folder holds."""
    first, second = one.find(path), other.find(path)
    if first is None or second is None:
        return first is second
    if repositories.is_index(path) and _has_same_index(path, one, other):
        return True
    if not have_same_attributes(one, first, other, second):
        return False
    return (yield from has_same_data(one, first, other, second))


def have_same_attributes(one: PathTree, first: Inode, other: PathTree, second: Inode) -> bool:
    ours, theirs = one.attributes(first), other.attributes(second)
    if first.uid != second.uid and os.geteuid():  # A keep could not give the file to its owner.
        return ours._replace(owner=None) == theirs._replace(owner=None)
    return ours == theirs


def _has_same_index(path: bytes, one: PathTree, other: PathTree) -> bool:
    def read(view: PathTree, name: bytes) -> bytes:
        inode = view.find(posixpath.join(posixpath.dirname(path), name))
        is_fit = inode and stat.S_ISREG(inode.mode) and inode.size < _MAX_INDEX_BYTES
        return view.read(inode, 0, inode.size) if inode and is_fit and not inode.is_hollow else b""

    staged = repositories.staged(partial(read, one))
    return staged is not None and staged == repositories.staged(partial(read, other))
