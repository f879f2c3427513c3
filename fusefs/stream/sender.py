"""Turning a snapshot, or its differences from a base, into records.

It goes over the differences three times: to measure them, for the inodes and the names that they
lose, and for the names that they gain. An inode's label is its number here.
"""

import errno
import stat
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

from fusefs.fs.batch import extents
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.lazy import require_whole
from fusefs.fs.posix import links, paths, xattrs
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.items import Extent
from fusefs.fs.tree.image import ItemDifference, differing_inodes
from fusefs.jobs import Output, Steps
from fusefs.quoting import printable
from fusefs.storage import NO_PAGE, Progress
from fusefs.storage.errors import DamageError
from fusefs.stream import records
from fusefs.stream.records import Record
from fusefs.stream.scratch import NumberMap, Scratch, open_scratch
from fusefs.stream.sent_blocks import SentBlocks

_STEP_BYTES = 512 << 10
_STEP_ITEMS = 512
# Looking at one item of the base costs about as much as sending this many bytes.
_BYTES_PER_SEARCHED_ITEM = 64
_NS = 10**9

_Records = Iterator[Record | None]  # None stands for work that gave no record.


def send(fs: FileSystem, tree: FileTree, base: FileTree | None) -> Steps[None]:
    """Output the encoded records. The image may change between them."""
    with open_scratch() as scratch:
        yield from Sender(fs, tree, base, scratch, SentBlocks(fs.store, scratch), {}).steps()


def open_snapshot(fs: FileSystem, name: bytes) -> FileTree:
    try:
        return require_whole(fs, snapshots.open_tree(fs, Kind.SNAPSHOT, name))
    except FileNotFoundError:
        message = f"no snapshot is named '{printable(name)}': see `fusefs snapshot list`"
        raise OSError(errno.ENOENT, message) from None


def require_present(*trees: FileTree | None) -> None:
    """Call before each step: the blocks of a deleted snapshot may be gone."""
    for tree in trees:
        if tree and tree.deleted:
            message = f"snapshot '{printable(tree.name)}' was deleted meanwhile: use another"
            raise OSError(errno.ESTALE, message)


class Sender:
    def __init__(
        self,
        fs: FileSystem,
        tree: FileTree,
        base: FileTree | None,
        scratch: Scratch,
        places: SentBlocks,
        others: Mapping[int, FileTree],
    ) -> None:
        """`others` has, by id, any further tree that `places` names."""
        self.data_bytes = self.sent_bytes = 0
        self.orphan_count = 0  # Files that are unlinked but open, which are left out.
        self._tree = require_whole(fs, tree)
        self._base = base
        self._old = base.stored if base else fs.store.tree(NO_PAGE, roots.FILES)
        self._places = places
        self._others = others
        self._cursor = (0, 0)  # The receiver's, as a tree's id and an inode's number.
        self._bound = NumberMap(scratch, "bound")

    def steps(self) -> Iterator[Output | Progress]:
        found, output, is_done = self._records(), bytearray(), False
        while not is_done:
            require_present(self._tree, self._base)
            for record in islice(found, _STEP_ITEMS):
                if record is not None:
                    output += records.encode(record)
                is_done = isinstance(record, records.End)
                if len(output) >= _STEP_BYTES:
                    break
            if is_done or len(output) >= _STEP_BYTES:
                yield Output(bytes(output))
                output.clear()
            yield Progress(self.sent_bytes, self.data_bytes)

    def _records(self) -> _Records:
        yield from self._survey()
        record = self._tree.record
        base_uuid = self._base.record.uuid if self._base else records.NO_BASE
        files = record.files - self.orphan_count
        yield records.Begin(
            record.uuid, base_uuid, record.created_ns, files, self.data_bytes, record.name
        )
        for number, group in differing_inodes(self._old, self._tree.stored):
            yield from self._inode(number, group)
        for key, _, new in self._differences():
            directory, kind, name = items.split_key(key)
            if kind == items.ENTRY and new:
                number = items.decode_entry(new)[0]
                yield from self._bind(number)
                yield records.Link(number, directory, name)
            else:
                yield None
        yield records.End()

    def _differences(self) -> Iterator[ItemDifference]:
        return self._old.differences(self._tree.stored)

    def _survey(self) -> Iterator[None]:
        """Measure the data, and find where the base has any of it.

        A block does not know its files, so the source of a clone has to be searched for. The
        search is never allowed more time than sending the data would take.
        """
        shared_bytes, base_id = 0, self._base.record.tree_id if self._base else 0
        for key, old, new in self._differences():
            number, kind, _ = items.split_key(key)
            if kind == items.EXTENT and old:
                self._places.add(number, items.decode_extent(key, old), base_id)
            if kind == items.EXTENT and new:
                extent = items.decode_extent(key, new)
                self.data_bytes += extent.end - extent.start
                if self._base and self._places.is_shared(extent) and not self._places.find(extent):
                    shared_bytes += extent.end - extent.start
            elif kind == items.INODE and new:
                inode = Inode.decode(number, new)
                self.data_bytes += len(_inline_data(inode))
                self.orphan_count += not inode.nlink
            yield None
        for key, value in islice(self._old.items(), shared_bytes // _BYTES_PER_SEARCHED_ITEM):
            number, kind, _ = items.split_key(key)
            if kind == items.EXTENT:
                self._places.add(number, items.decode_extent(key, value), base_id)
            yield None

    def _inode(self, number: int, differences: Iterable[ItemDifference]) -> _Records:
        inode = self._tree.find(number)
        if inode and not inode.nlink:
            inode = None
        old_inode = self._base.find(number) if self._base else None
        if old_inode and (inode or old_inode.is_directory):
            yield from self._bind(number)
        if inode:
            yield _attributes(inode)
            if _inline_data(old_inode):
                yield from _hole(inode, 0, len(_inline_data(old_inode)))
        xattr_names = set()
        for key, old, new in differences:
            _, kind, rest = items.split_key(key)
            if kind == items.ENTRY and old:
                yield records.Unlink(number, rest)
            elif kind == items.XATTR and inode:
                xattr_names.add(rest[:-2])
            elif kind == items.EXTENT and inode:
                if old:
                    yield from self._holes(inode, items.decode_extent(key, old))
                if new:
                    yield from self._extent(number, items.decode_extent(key, new))
            yield None
        if inode:
            yield from self._xattrs(inode, xattr_names)
            if inline := _inline_data(inode):
                self.sent_bytes += len(inline)
                yield records.Data(number, 0, inline)

    def _holes(self, inode: Inode, lost: Extent) -> _Records:
        """The parts of a lost extent that no other has taken over."""
        start = lost.start
        for extent in extents.overlapping(self._tree.stored, inode.number, start, lost.end):
            yield from _hole(inode, start, extent.start)
            start = extent.end
        yield from _hole(inode, start, lost.end)

    def _extent(self, number: int, extent: Extent) -> _Records:
        length = extent.end - extent.start
        self.sent_bytes += length
        if place := self._places.find(extent):
            source, offset, tree_id = place
            in_base = bool(self._base and tree_id == self._base.record.tree_id)
            if in_base or tree_id == self._tree.record.tree_id:
                yield from self._bind(source)
                yield records.Copy(number, extent.start, length, source, offset, in_base)
            else:
                yield from self._move_cursor(self._others[tree_id], source)
                yield records.Share(number, extent.start, length, offset)
        else:
            data = extents.read_extent(self._tree.batch.data_blocks, extent)
            self._places.add(number, extent, self._tree.record.tree_id)
            yield records.Data(number, extent.start, bytes(data))

    def _move_cursor(self, tree: FileTree, number: int) -> list[Record]:
        if self._cursor == (tree.record.tree_id, number):
            return []
        require_present(tree)
        self._cursor = tree.record.tree_id, number
        names = paths.path_of(tree, number).split(b"/")[1:]
        return [records.Source(tree.record.uuid), *map(records.Enter, names)]

    def _xattrs(self, inode: Inode, changed: set[bytes]) -> _Records:
        """Removals come first, because the list of an inode's names has a limit."""
        kept = changed.intersection(xattrs.names(self._tree, inode)) if changed else changed
        for name in sorted(changed - kept):
            yield records.RemoveXattr(inode.number, name)
        for name in sorted(kept):
            value = xattrs.get(self._tree, inode, name) or b""
            yield records.SetXattr(inode.number, name + b"\0" + value)

    def _bind(self, number: int) -> _Records:
        """Tell the receiver which of its inodes this is, if the base has it."""
        base, path = self._base, dict[int, records.Bind]()
        while base and number != ROOT and not self._bound.get(number):
            inode = base.find(number)
            if inode is None:
                break
            link = next(links.names_of(base, inode), None)
            if link is None or number in path:
                raise DamageError(f"inode {number} is cut off from the root: run `fusefs fsck`")
            path[number] = records.Bind(number, *link)
            number = link[0]
        for record in reversed(path.values()):
            self._bound.put(record.inode, 1)
            yield record


def _inline_data(inode: Inode | None) -> bytes:
    return inode.inline if inode and stat.S_ISREG(inode.mode) else b""


def _hole(inode: Inode, start: int, end: int) -> Iterator[records.Hole]:
    end = min(end, inode.size)
    if start < end:
        yield records.Hole(inode.number, start, end - start)


def _attributes(inode: Inode) -> records.Attributes:
    return records.Attributes(
        inode.number,
        inode.mode,
        inode.uid,
        inode.gid,
        inode.rdev,
        inode.size if stat.S_ISREG(inode.mode) else 0,
        *divmod(inode.atime_ns, _NS),
        *divmod(inode.mtime_ns, _NS),
        *divmod(inode.ctime_ns, _NS),
        inode.inline if stat.S_ISLNK(inode.mode) else b"",
    )
