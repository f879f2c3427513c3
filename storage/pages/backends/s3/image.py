"""The PageIO over an object store."""

import contextlib
import errno
import threading
from collections.abc import Callable, Iterable, Iterator

from fusefs.storage.errors import ImageError, StateGoneError, no_space
from fusefs.storage.pages.backends.s3 import layout, removal
from fusefs.storage.pages.backends.s3.buffer import WriteBuffer
from fusefs.storage.pages.backends.s3.cache import ObjectCache
from fusefs.storage.pages.backends.s3.collector import disown_later_lists
from fusefs.storage.pages.backends.s3.hold import NO_HEAD, Hold, StoredHead, read_head
from fusefs.storage.pages.backends.s3.holder import refuse_if_held
from fusefs.storage.pages.backends.s3.housekeeper import Housekeeper
from fusefs.storage.pages.backends.s3.index import Index, region_numbers
from fusefs.storage.pages.backends.s3.layout import Reference
from fusefs.storage.pages.backends.s3.options import BucketOptions
from fusefs.storage.pages.backends.s3.runs import Run, gaps, view_of
from fusefs.storage.pages.backends.s3.store import MissingObjectError, ObjectStore
from fusefs.storage.pages.backends.s3.writer import Writer
from fusefs.storage.pages.chunk_cache import ChunkCache, Span
from fusefs.storage.pages.disk_cache import DiskCache
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer
from fusefs.storage.pages.published import PublishedPageIO
from fusefs.storage.pages.slow_io import IMPATIENCE, SlowPageIO

_MAX_READ_AHEAD_BYTES = 32 << 20


class S3PageIO(SlowPageIO, PublishedPageIO):
    """A reader keeps the state that it found. A writer has the hold until it closes.

    A reader that is given `found` borrows the store, and one that is given `chunks` those too.
    One that is given `state` reads that, through a store of its own.
    """

    is_remote = True

    def __init__(
        self,
        store: ObjectStore,
        options: BucketOptions,
        *,
        writable: bool = True,
        create: bool = False,
        found: StoredHead | None = None,
        chunks: ChunkCache | None = None,
        state: StoredHead | None = None,
        is_tested: bool = False,
    ) -> None:
        self._owns_store, self._owns_chunks = found is None, chunks is None
        found = found or state or read_head(store)
        if found is NO_HEAD and not (create and writable):
            raise FileNotFoundError(
                errno.ENOENT, "no such image: check the prefix, or make one with `fusefs mkfs`"
            )
        self.writable = writable
        self._store = store
        self._lock = threading.Lock()  # Against the housekeeper.
        self._is_closed = self._is_gathering = self._publishes_at_close = False
        self._had_head = found is not NO_HEAD
        self._options = options
        self._found, self._opened = found, found.head.state
        self._is_quiet = False  # The last look found no later state.
        cache_bytes = options.cache_mib << 20
        window_pages = min(cache_bytes // 4, _MAX_READ_AHEAD_BYTES) // PAGE_SIZE
        super().__init__(chunks or ChunkCache(cache_bytes), window_pages)
        self._cache = ObjectCache(store, self.chunks, self._explain_missing)
        self._index = Index(self._cache, self._opened.tables)
        self._buffer = WriteBuffer(self._opened.inline)
        if writable:
            refuse_if_held(found.head.holder, found.age_seconds)
            disown_later_lists(store, found)
            self._hold = Hold(store, found, options.lease_seconds, is_tested=is_tested)
            self._writer = Writer(store, self._hold, self._cache, self._index, self._buffer)
            self._housekeeper = Housekeeper(
                store, self._hold, options.grace_seconds, self._publish_freed
            )

    @property
    def state(self) -> StoredHead:
        return self._found

    @property
    def lost_hold(self) -> ImageError | None:
        return self._hold.lost

    def page_count(self) -> int:
        return self._writer.page_count if self.writable else self._opened.page_count

    def capacity_pages(self) -> int:
        return layout.MAX_PAGES

    def read(self, page: int, count: int) -> bytes:
        end = min(page + count, self.page_count())
        if end <= page:
            return b""
        with self._reading():
            buffered = self._buffer.between(page, end)
            stored = [run for gap in gaps(buffered, page, end) for run in self._index.locate(*gap)]
            contents = self._cache.read([_span_of(run) for run in stored])
        self._look_ahead(page, end)
        contents += map(view_of, buffered)
        if len(contents) == 1 and len(contents[0]) == (end - page) * PAGE_SIZE:
            return bytes(contents[0])
        data = bytearray((end - page) * PAGE_SIZE)
        first_pages = [run.page for run in stored] + [run.page for run in buffered]
        for first, content in zip(first_pages, contents, strict=True):
            start = (first - page) * PAGE_SIZE
            data[start : start + len(content)] = content
        return bytes(data)

    def prefetch(self, runs: Iterable[tuple[int, int]], *, is_guess: bool) -> None:
        with self._reading():
            self._cache.prefetch(self._spans_of(runs), is_guess=is_guess)

    def doubt(self, page: int, end: int) -> None:
        with self._reading():
            for span in self._spans_of([(page, end)]):
                self.chunks.doubt(span)

    def reader_through(self, disk: DiskCache) -> "S3PageIO":
        found = StoredHead(self._hold.head, None, 0) if self.writable else self._found
        reader = S3PageIO(self._store, self._options, writable=False, found=found)
        reader.chunks.disk = disk
        return reader

    def twin(self) -> "S3PageIO":
        return self._sibling(self._found)

    def later(self) -> "S3PageIO | None":
        """While the writer is quiet, one byte of the head is enough to get its ETag."""
        with contextlib.suppress(MissingObjectError):
            if self._is_quiet and self._store.get(layout.HEAD_KEY, 0, 1).etag == self._found.etag:
                return None
        found = read_head(self._store)
        if found is NO_HEAD:
            raise ImageError("the image has been deleted from its bucket", errno.ENOENT)
        self._is_quiet = found.head.state == self._opened
        if self._is_quiet:
            self._found = found
        return None if self._is_quiet else self._sibling(found)

    def write(self, page: int, data: Buffer) -> None:
        if len(data) % PAGE_SIZE or page + len(data) // PAGE_SIZE > self.page_count():
            raise ValueError("a write must be whole pages inside the image")
        with self._writing() as writer:
            writer.write(page, data)

    def sync(self) -> None:
        with self._writing() as writer:
            if not self._is_gathering:
                writer.sync()

    def begin_sync(self) -> Callable[[], None]:
        with self._writing() as writer:
            return (lambda: None) if self._is_gathering else writer.begin_sync()

    def gather_syncs(self) -> None:
        """From now on only `publish` makes anything durable.

        A state appears whole or not at all, so the syncs that only order writes are not needed.
        """
        self._is_gathering = True
        self._housekeeper.be_brief()

    def publish(self, *, at_close: bool) -> None:
        """At the close, one request does this and gives the hold back, and `close` may raise."""
        self._publishes_at_close = at_close
        if not at_close:
            with self._writing() as writer:
                writer.sync()

    def resize(self, page_count: int) -> None:
        if page_count > layout.MAX_PAGES:
            raise no_space()
        with self._writing() as writer:
            writer.resize(page_count)

    def reserve(self, page: int, count: int) -> None:
        """A bucket cannot set space aside."""

    def discard(self, page: int, count: int) -> bool:
        with self._writing() as writer:
            writer.discard(page, min(page + count, writer.page_count))
        return True

    def _dropping_remnants(self) -> Iterator[None]:
        for number in region_numbers(0, self.page_count()):
            with self._writing() as writer:
                batches = writer.partly_dead(number)
            for batch in batches:
                with self._writing() as writer:
                    writer.repack(number, batch)
                yield
            yield

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            if self._publishes_at_close:
                self._housekeeper.close()
                self._writer.is_ending = True
                self._writer.sync()
        finally:
            self._shut_down()

    def _shut_down(self) -> None:
        if self._owns_store:
            self._store.hurry()
        if self.writable:
            self._housekeeper.close()
            self._writer.close()
        if self._owns_chunks:
            self.chunks.close()
        if self._owns_store:
            self._store.close()

    def survey(self) -> removal.PrefixContents:
        """What the prefix holds, for a writer that has found no pages and has written none."""
        return removal.survey(self._store, had_head=self._had_head)

    def remove(self, before: removal.PrefixContents) -> None:
        """Close, and delete all that is new since the survey, unless another writer came after."""
        self.close()
        with contextlib.closing(self._store):
            removal.remove_image(self._store, self._hold.writer, before)

    def _spans_of(self, runs: Iterable[tuple[int, int]]) -> list[Span]:
        return [_span_of(run) for page, end in runs for run in self._index.locate(page, end)]

    def _sibling(self, found: StoredHead) -> "S3PageIO":
        return S3PageIO(self._store, self._options, writable=False, found=found, chunks=self.chunks)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Only here can WouldWait arise. A change reads the index too, and must run to its end."""
        with self._locked():
            self._cache.awaited = IMPATIENCE.awaited
            try:
                yield
            finally:
                self._cache.awaited = None

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        if self._is_closed:
            raise OSError(errno.EBADF, "the image is closed")
        with self._lock:
            yield

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Writer]:
        if not self.writable:
            raise OSError(errno.EROFS, "the image is open for reading only")
        with self._locked():
            yield self._writer
        self._housekeeper.after_change()

    def _publish_freed(self) -> None:
        with self._lock:
            if not self._is_gathering:
                self._writer.publish_freed()

    def _explain_missing(self, key: str) -> OSError:
        """An object of the current state is lost, and one of an older state may be collected."""
        current = read_head(self._store).head
        if self.writable:
            is_current = current.writer == self._hold.writer
        else:
            is_current = current.state.tables == self._opened.tables
        if is_current:
            return layout.damaged(key, "missing")
        return StateGoneError()


def _span_of(run: Run[Reference]) -> Span:
    start = run.source_page * PAGE_SIZE
    return Span(run.source, start, start + run.page_count * PAGE_SIZE)
