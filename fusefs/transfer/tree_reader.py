"""Reading one of an image's trees, which a mount may change between any two steps."""

import errno
import stat
from collections.abc import Iterator
from functools import partial

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content, namespace, xattrs
from fusefs.fs.records.inode import Inode
from fusefs.transfer import devices
from fusefs.transfer.entry import Entry, HardLinks, Notes, parent_prefix

_NAMES_AT_ONCE = 64


class TreeReader:
    def __init__(self, tree: FileTree, notes: Notes) -> None:
        self.changed = False  # Whether a file changed while it was read.
        self._tree = tree
        self._notes = notes
        self._links = HardLinks()
        self._path = b""

    def entries(self, top: int, name: bytes) -> Iterator[Entry]:
        """A folder and then all that it holds, in order of name. A lone file is called `name`."""
        try:
            inode = self._tree.inode(top)
            yield from self._entry(inode, b"" if inode.is_directory else name)
            if inode.is_directory:
                yield from self._below(top)
        except OSError as error:
            raise self._named(error) from None

    def _below(self, top: int) -> Iterator[Entry]:
        stack = [(top, self._names(top))]
        prefix = b""
        while stack:
            number, names = stack[-1]
            self._path = prefix
            name, directory = next(names, None), self._find(number)
            if name is None or directory is None:
                stack.pop()
                prefix = parent_prefix(prefix)
                continue
            self._path = prefix + name
            if inode := namespace.lookup(self._tree, directory, name):
                yield from self._entry(inode, prefix + name)
                if inode.is_directory:
                    stack.append((inode.number, self._names(inode.number)))
                    prefix += name + b"/"

    def _names(self, number: int) -> Iterator[bytes]:
        after = b""
        while directory := self._find(number):
            found = namespace.entries(self._tree, directory, after, _NAMES_AT_ONCE)
            yield from (name for name, _ in found)
            if len(found) < _NAMES_AT_ONCE:
                return
            after = found[-1][0]

    def _entry(self, inode: Inode, path: bytes) -> Iterator[Entry]:
        tree, number = self._tree, inode.number
        common = (path, inode.mode, inode.uid, inode.gid, inode.atime_ns, inode.mtime_ns)
        link_count = 1 if inode.is_directory else inode.nlink
        if stat.S_ISSOCK(inode.mode):
            self._notes.add(path, "left out, since it is a socket")
            return
        if first := self._links.earlier_path(number, path, link_count):
            yield Entry(*common, same_as=first)
            return
        values = {name: xattrs.get(tree, inode, name) or b"" for name in xattrs.names(tree, inode)}
        if not stat.S_ISREG(inode.mode):
            yield Entry(*common, values, target=inode.inline, device=devices.unpack(inode.rdev))
            return
        size, before = inode.size, _version(inode)
        ranges = ((0, size),) if inode.mapped_bytes == size else content.data_ranges(tree, inode)
        yield Entry(*common, values, size, ranges, partial(self._read, number))
        if _version(self._find(number)) != before:
            self.changed = True
            self._notes.add(path, "it changed while it was read")

    def _read(self, number: int, offset: int, size_bytes: int) -> bytes:
        """The size has been announced, so zeros stand for what is no longer there."""
        try:
            inode = self._find(number)
            data = content.read(self._tree, inode, offset, size_bytes) if inode else b""
        except OSError as error:
            raise self._named(error) from None
        return bytes(data).ljust(size_bytes, b"\0")

    def _find(self, number: int) -> Inode | None:
        if self._tree.deleted:
            raise OSError(errno.ESTALE, "its snapshot or branch was deleted meanwhile")
        return self._tree.find(number)

    def _named(self, error: OSError) -> OSError:
        error.filename = self._path or None
        return error


def _version(inode: Inode | None) -> tuple[int, int] | None:
    return (inode.size, inode.mtime_ns) if inode else None
