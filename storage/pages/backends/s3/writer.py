"""Changing an image: from buffered pages, through packs and the index, to a new head."""

import contextlib
import errno
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.buffer import PACK_BYTES, WriteBuffer
from fusefs.storage.pages.backends.s3.cache import ObjectCache
from fusefs.storage.pages.backends.s3.collector import record_retired
from fusefs.storage.pages.backends.s3.hold import Hold
from fusefs.storage.pages.backends.s3.index import Index
from fusefs.storage.pages.backends.s3.layout import REGION_PAGES, BucketState, Reference, Retired
from fusefs.storage.pages.backends.s3.packer import Packer
from fusefs.storage.pages.backends.s3.runs import Run
from fusefs.storage.pages.backends.s3.store import ObjectStore
from fusefs.storage.pages.backends.s3.uploader import Uploader
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer
from fusefs.storage.pages.syncs import Sync

_MAX_UNPUBLISHED_OBJECTS = 512
_MAX_RETIRED_OBJECTS = 4096  # A head that named too many could not be read.


class Writer:
    """After one failure every change is an ImageError, and what it was given can still be read."""

    def __init__(
        self, store: ObjectStore, hold: Hold, cache: ObjectCache, index: Index, buffer: WriteBuffer
    ) -> None:
        self._store, self._hold, self._index, self._buffer = store, hold, index, buffer
        self._uploader = Uploader(store, cache, hold.writer)
        self._packer = Packer(self._uploader, cache)
        self._failure: ImageError | None = None
        self._publishing: Sync | None = None
        self._has_written = self._has_freed = False
        self.is_ending = False  # The next state is its last.
        self.page_count = hold.head.state.page_count

    def write(self, page: int, data: Buffer) -> None:
        with self._changing(), memoryview(data) as view:
            for start in range(0, len(view), PACK_BYTES):
                piece = bytes(view[start : start + PACK_BYTES])
                self._buffer.put(Run(page + start // PAGE_SIZE, len(piece) // PAGE_SIZE, piece))
                self._has_written = True
                if self._buffer.is_full:
                    self._pack()
                    self._bound_memory()

    def discard(self, page: int, end: int) -> None:
        with self._changing():
            self._has_freed |= bool(self._buffer.between(page, end))
            self._buffer.remove(page, end)
            for number in self._index.regions_using(page, end):
                self._index.edit(number).runs.remove(page, end)
                self._has_freed = True
                self._bound_memory()

    def partly_dead(self, number: int) -> list[list[Reference]]:
        """A region's packs that hold a page which was overwritten or discarded, in batches."""
        with self._changing():
            if self._buffer.by_region():  # Its pages make those beneath them dead.
                self._pack()
                self._has_freed = True
            runs = self._index.locate(number * REGION_PAGES, (number + 1) * REGION_PAGES)
            return self._packer.partly_dead(runs)

    def repack(self, number: int, batch: list[Reference]) -> None:
        with self._changing():
            self._packer.repack(self._index.edit(number), batch)
            self._has_freed = True
            self._bound_memory()

    def resize(self, page_count: int) -> None:
        if page_count < self.page_count:
            self.discard(page_count, self.page_count)
            self._has_freed = True
        self.page_count = page_count

    def sync(self) -> None:
        self.begin_sync()
        with self._changing():
            self._finish_publishing()

    def begin_sync(self) -> Callable[[], None]:
        with self._changing():
            self._finish_publishing()
            resized = self.page_count != self._hold.head.state.page_count
            if self._has_written or self._has_freed or resized:
                return self._seal().finish
        return lambda: None

    def publish_freed(self) -> None:
        """Nobody owes a sync after a discard, but only a sync lets the space go."""
        if self._has_freed and not self._has_written and not self._failure:
            self.sync()

    def close(self) -> None:
        self._uploader.close()
        self._hold.release(self._uploader.next_serial)

    def _pack(self) -> None:
        for number, runs in self._buffer.by_region().items():
            self._packer.pack(self._index.edit(number), runs)
            if self._index.is_crowded:
                self._save_index()
        self._buffer.drop_packed()

    def _save_index(self) -> None:
        for region in self._index.changed.values():
            self._packer.tidy(region)
        self._index.save(self._uploader)

    def _seal(self) -> Sync:
        """Settle the next state. Heads must keep their order, so the last one has been written."""
        if not self._buffer.fits_head:
            self._pack()
        self._save_index()
        state = BucketState(self.page_count, dict(self._index.tables), tuple(self._buffer.runs))
        publish = partial(self._publish, state, self._uploader.next_serial, *self._uploader.seal())
        self._publishing = Sync(publish)
        self._has_written = self._has_freed = False
        return self._publishing

    def _publish(
        self,
        state: BucketState,
        next_serial: int,
        uploads: list[Future[None]],
        retired: list[Retired],
    ) -> None:
        """Any thread may run this, beside later changes."""
        with self._changing():
            for upload in uploads:
                upload.result()
            if len(self._hold.head.retired) > _MAX_RETIRED_OBJECTS:  # The housekeeper is behind.
                record_retired(self._store, self._hold)
            self._hold.publish(state, next_serial, retired, is_last=self.is_ending)

    def _finish_publishing(self) -> None:
        if self._publishing:
            self._publishing.finish()
            self._publishing = None
            self._uploader.settle()

    def _bound_memory(self) -> None:
        """An early sync is one of the states that a power cut could leave, so it is allowed."""
        if self._index.is_crowded:
            self._save_index()
        if (
            self._uploader.next_serial - self._hold.head.next_serial > _MAX_UNPUBLISHED_OBJECTS
            or self._uploader.retired_count > _MAX_RETIRED_OBJECTS
        ):
            self._finish_publishing()
            self._seal()
            self._finish_publishing()

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        if failure := self._failure or self._hold.lost:
            raise failure.with_traceback(None)
        try:
            yield
        except OSError as error:
            self._failure = ImageError(error.strerror or str(error), error.errno or errno.EIO)
            raise self._failure from error
        except BaseException:
            self._failure = ImageError("a write was interrupted: open the image again", errno.EIO)
            raise
