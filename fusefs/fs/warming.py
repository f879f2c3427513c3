"""Reading all below a path through a cache on disk, in a thread, with the image opened anew."""

import errno
import os
import stat
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing
from itertools import islice

from fusefs.failures import naming
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.records import items
from fusefs.fs.records.items import Extent
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import resolve
from fusefs.sizes import format_size
from fusefs.storage import FillingCache, Progress, SlowPageIO
from fusefs.storage.errors import DamageError

_CACHE_BYTES = 32 << 20
_LOT_BLOCKS = 256


class Warming:
    def __init__(self, io: SlowPageIO, disk: FillingCache) -> None:
        self.progress = Progress(0, 0)
        self.outcome: Future[None] = Future()
        self.is_wanted = True
        self._io = io
        self._disk = disk

    def run(self, mounted: FileSystem, tree: FileTree, inner: bytes, path: bytes) -> None:
        """Of `mounted` and `tree` it takes only what never changes."""
        try:
            with closing(self._io), naming(os.fsdecode(path)):
                fs = FileSystem(mounted.store.open_state(self._io, _CACHE_BYTES), _CACHE_BYTES)
                own = snapshots.open_tree(fs, tree.kind, tree.name)
                self._fill(own, resolve(ImageTree(own), inner).number)
                self._io.chunks.finish()
            self._check()
            if not self._disk.has_all():
                raise self._refusal("it was emptied or filled by others meanwhile", "try again")
        except Exception as error:
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(None)

    def _fill(self, tree: FileTree, top: int) -> None:
        store, done_bytes = tree.batch.store, 0
        total_bytes = sum(extent.end - extent.start for extent in self._extents(tree, top))
        extents, lot = self._extents(tree, top), list[Extent]()
        while True:
            following = list(islice(extents, _LOT_BLOCKS))
            store.prefetch([extent.page_id for extent in following], is_guess=True)
            for extent in lot:
                store.read_block(extent.page_id)  # So that a bad copy is replaced, and damage told.
                done_bytes += extent.end - extent.start
            self.progress = Progress(done_bytes, total_bytes)
            if not (lot := following):
                return

    def _extents(self, tree: FileTree, top: int) -> Iterator[Extent]:
        """It reads every item below `top`, and so the nodes that hold them."""
        numbers, folders = [top], {top}
        while numbers:
            children = []
            for key, value in tree.stored.items(*items.inode_range(numbers.pop())):
                self._check()
                kind = items.split_key(key)[1]
                if kind == items.EXTENT:
                    yield items.decode_extent(key, value)
                elif kind == items.ENTRY:
                    number, file_type = items.decode_entry(value)
                    if number in folders:
                        raise DamageError(f"directory {number} is linked twice: run `fusefs fsck`")
                    if file_type == stat.S_IFDIR:
                        folders.add(number)
                    children.append(number)
            numbers += sorted(children, reverse=True)  # Mostly the order in which they are stored.

    def _check(self) -> None:
        disk = self._disk
        if not self.is_wanted:
            raise OSError(errno.ECANCELED, "nobody waits for it")
        if disk.wanted_bytes > disk.limit_bytes:
            cause = f"it may hold only {format_size(disk.limit_bytes)}"
            raise self._refusal(cause, "raise its size, or warm a smaller PATH")
        if disk.failure:
            raise self._refusal(str(disk.failure.strerror), "see to its disk")

    def _refusal(self, cause: str, remedy: str) -> OSError:
        message = f"not all of it is in the cache in {self._disk.folder} ({cause}): {remedy}"
        return OSError(errno.ENOSPC, message)
