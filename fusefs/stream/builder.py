"""Applying untrusted records to a draft.

No record holds a count, a pointer or an inode's number. The file system works those out, so a
record can ask only for what some file could be.
"""

import errno
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fusefs.fs.batch.costs import ITEM_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import namespace, xattrs
from fusefs.fs.records import acl, items
from fusefs.fs.records.inode import FILE_TYPES, ROOT, Inode
from fusefs.fs.records.limits import MAX_FILE_BYTES, MAX_TARGET_BYTES, MAX_XATTR_BYTES
from fusefs.storage.errors import ImageError
from fusefs.stream import records
from fusefs.stream.errors import damaged
from fusefs.stream.names import Names
from fusefs.stream.ranges import Ranges
from fusefs.stream.scratch import NumberMap, Scratch
from fusefs.stream.sender import require_present

_NS = 10**9
# With these the file system refuses a name, an xattr or an ACL. Any other is the image's failure.
_REFUSALS = (
    errno.E2BIG,
    errno.EEXIST,
    errno.EINVAL,
    errno.ENAMETOOLONG,
    errno.ENOTDIR,
    errno.ERANGE,
)


class Earlier(NamedTuple):
    """What the trees of one stream have in common."""

    find_tree: Callable[[bytes], FileTree]
    numbers: NumberMap  # For each label that has made an inode, its number << 4 | its type.


class Builder:
    def __init__(
        self,
        fs: FileSystem,
        draft: FileTree,
        base: FileTree | None,
        scratch: Scratch,
        earlier: Earlier | None,
    ) -> None:
        self._earlier = earlier
        self._cursor: tuple[FileTree, int] | None = None
        self.done_bytes = 0
        self._tree = draft
        self._base = base
        self._ranges = Ranges(fs, draft)
        self._names = Names(draft, scratch)
        self._numbers = NumberMap(scratch, "numbers")
        self._numbers.put(ROOT, ROOT)

    def apply(self, record: records.Record) -> None:
        try:
            self._apply(record)
        except OSError as error:
            if error.errno in _REFUSALS and not isinstance(error, ImageError):
                raise damaged(f"a record cannot be applied: {error.strerror}") from None
            raise

    def finish(self, files: int) -> Iterator[None]:
        yield from self._names.finish()
        if self._tree.files != files:
            raise damaged("it does not give the number of files that it promised")

    def _apply(self, record: records.Record) -> None:
        match record:
            case records.Attributes():
                self._set_attributes(record)
            case records.Data() | records.Hole() | records.Copy() | records.Share():
                self._change_range(record)
            case records.Link(label, directory_label, name):
                directory, inode = self._inode(directory_label), self._inode(label)
                with _keeping_times(directory, inode):
                    self._names.link(directory, name, inode)
            case records.Unlink(directory_label, name):
                directory = self._inode(directory_label)
                inode = _named(self._tree, directory, name)
                with _keeping_times(directory, inode):
                    self._names.unlink(directory, name, inode)
            case records.Bind(label, directory_label, name):
                if self._numbers.get(label):
                    raise damaged("a label is given twice")
                self._numbers.put(label, _named(*self._in_base(directory_label), name).number)
            case records.SetXattr(label, name_and_value):
                name, separator, value = name_and_value.partition(b"\0")
                if not separator:
                    raise damaged("an xattr has no value")
                self._set_xattr(self._inode(label), name, value)
            case records.RemoveXattr(label, name):
                self._set_xattr(self._inode(label), name, None)
            case records.Source(uuid) if self._earlier:
                self._cursor = self._earlier.find_tree(uuid), ROOT
            case records.Enter(name):
                tree, directory = self._at_cursor()
                self._cursor = tree, _named(tree, directory, name).number
            case records.Begin():
                raise damaged("it begins twice")
            case _:
                raise damaged("a record is out of place")

    def _at_cursor(self) -> tuple[FileTree, Inode]:
        if self._cursor is None:
            raise damaged("a record has no source")
        tree, number = self._cursor
        require_present(tree)
        return tree, tree.inode(number)

    def _number(self, label: int) -> int:
        number = self._numbers.get(label)
        if number is None:
            raise damaged("a record names an unknown inode")
        return number

    def _inode(self, label: int) -> Inode:
        return self._tree.inode(self._number(label))

    def _in_base(self, label: int) -> tuple[FileTree, Inode]:
        if self._base and (inode := self._base.find(self._number(label))):
            return self._base, inode
        raise damaged("a record names an inode that its base does not have")

    def _set_attributes(self, record: records.Attributes) -> None:
        _check_attributes(record)
        number = self._numbers.get(record.inode)
        inode = self._tree.inode(number) if number else self._create(record)
        if stat.S_IFMT(inode.mode) != stat.S_IFMT(record.mode):
            raise damaged("an inode changes its type")
        if stat.S_ISREG(inode.mode):
            self._ranges.resize(inode, record.size)
        self._tree.charge(3 * len(record.target), inode)
        if record.target:
            inode.inline, inode.size = record.target, len(record.target)
        inode.mode, inode.uid, inode.gid = record.mode, record.uid, record.gid
        inode.rdev = record.rdev
        inode.atime_ns = record.atime_seconds * _NS + record.atime_ns
        inode.mtime_ns = record.mtime_seconds * _NS + record.mtime_ns
        inode.ctime_ns = record.ctime_seconds * _NS + record.ctime_ns

    def _create(self, record: records.Attributes) -> Inode:
        """Its number is this image's own, so it never stands for two files."""
        tree = self._tree
        inode = Inode(self._new_number(record), record.mode, 0, 0, 0)
        inode.inline, inode.size = record.target, record.size or len(record.target)
        self._numbers.put(record.inode, inode.number)
        self._names.add_unnamed(inode)
        if not tree.dirty:
            tree.probe(items.prefix(inode.number, items.INODE))
        tree.charge(ITEM_BYTES)
        tree.mark_dirty(inode)
        tree.files += 1
        return inode

    def _new_number(self, record: records.Attributes) -> int:
        """A file that an earlier tree of the stream has made is the same file here."""
        numbers, file_type = self._earlier.numbers if self._earlier else None, record.mode >> 12
        number, old_type = divmod((numbers.get(record.inode) or 0) if numbers else 0, 16)
        if old_type != file_type or self._tree.find(number):
            number = self._tree.batch.catalog.take_number()
            if numbers:
                numbers.put(record.inode, number << 4 | file_type)
        return number

    def _change_range(
        self, record: records.Data | records.Hole | records.Copy | records.Share
    ) -> None:
        inode, start = self._inode(record.inode), record.offset
        length = len(record.data) if isinstance(record, records.Data) else record.length
        _check_range(inode, start, length)
        with _keeping_times(inode):
            if isinstance(record, records.Hole):
                self._ranges.punch(inode, start, start + length)
                return
            if isinstance(record, records.Data):
                self._ranges.write(inode, start, record.data)
            else:
                tree, source = self._source(record)
                _check_range(source, record.source_offset, length)
                self._ranges.copy(inode, start, start + length, tree, source, record.source_offset)
        self.done_bytes += length

    def _source(self, record: records.Copy | records.Share) -> tuple[FileTree, Inode]:
        if isinstance(record, records.Share):
            return self._at_cursor()
        if record.from_base > 1:
            raise damaged("a copy comes from an unknown tree")
        if record.from_base:
            return self._in_base(record.source)
        return self._tree, self._inode(record.source)

    def _set_xattr(self, inode: Inode, name: bytes, value: bytes | None) -> None:
        if value is not None and name in (acl.ACCESS, acl.DEFAULT):
            acl.Acl(value)
            if name == acl.DEFAULT and not inode.is_directory:
                raise damaged("a file has a default ACL")
        is_added = value is not None and xattrs.get(self._tree, inode, name) is None
        if is_added and inode.xattr_bytes + len(name) >= MAX_XATTR_BYTES:
            raise damaged("an inode has too many xattrs")
        change = xattrs.Edit(self._tree, inode, name, value)
        self._tree.charge(change.cost_bytes, inode)
        change.apply()


def _named(tree: FileTree, directory: Inode, name: bytes) -> Inode:
    inode = namespace.lookup(tree, directory, name)
    if inode is None:
        raise damaged("a record uses a name that does not exist")
    return inode


def _check_attributes(record: records.Attributes) -> None:
    file_type, target = stat.S_IFMT(record.mode), record.target
    if (
        file_type not in FILE_TYPES
        or record.size > (MAX_FILE_BYTES if file_type == stat.S_IFREG else 0)
        or bool(target) != (file_type == stat.S_IFLNK)
        or len(target) > MAX_TARGET_BYTES
        or 0 in target
        or max(record.atime_ns, record.mtime_ns, record.ctime_ns) >= _NS
    ):
        raise damaged("an inode has impossible attributes")


def _check_range(inode: Inode, start: int, length: int) -> None:
    if not stat.S_ISREG(inode.mode) or start + length > inode.size:
        raise damaged("data lies outside a file")
    if not 0 < length <= records.MAX_RANGE_BYTES:
        raise damaged("data has an impossible length")


@contextmanager
def _keeping_times(*inodes: Inode) -> Iterator[None]:
    """Only Attributes sets a time."""
    times = [(inode.mtime_ns, inode.ctime_ns) for inode in inodes]
    yield
    for inode, (mtime_ns, ctime_ns) in zip(inodes, times, strict=True):
        inode.mtime_ns, inode.ctime_ns = mtime_ns, ctime_ns
