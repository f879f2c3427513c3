"""An image's file on a slow or network disk, which threads read so that callers need not wait."""

import errno
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

from fusefs.host.portable import read_range
from fusefs.storage.pages.backends.file import FilePageIO
from fusefs.storage.pages.chunk_cache import CHUNK_BYTES, ChunkCache, Span
from fusefs.storage.pages.disk_cache import DiskCache
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer
from fusefs.storage.pages.published import PublishedPageIO
from fusefs.storage.pages.sharing import Sharing
from fusefs.storage.pages.slow_io import IMPATIENCE, SlowPageIO

_CACHE_BYTES = 64 << 20
_READ_AHEAD_PAGES = (8 << 20) // PAGE_SIZE
_MAX_BYTES = 1 << 62


class _FileVersion(NamedTuple):
    identity: str
    size_bytes: int = _MAX_BYTES  # Its chunks are all whole, with zeros past the file's end.


class SlowFilePageIO(SlowPageIO, PublishedPageIO):
    """A caller that may wait reads the file itself. A change forgets the chunks that it meets."""

    def __init__(self, file: FilePageIO, chunks: ChunkCache | None = None) -> None:
        self.writable = file.writable
        super().__init__(chunks or ChunkCache(_CACHE_BYTES), _READ_AHEAD_PAGES)
        self._file = file
        self._own_page_count = file.page_count()
        status = os.fstat(file.descriptor)
        self._source = _FileVersion(
            f"file {status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        )
        self._can_ask_host = hasattr(os, "RWF_NOWAIT")  # Not in a Python for an old C library.

    @property
    def _sharing(self) -> Sharing | None:
        return self._file._sharing

    @property
    def _page_count(self) -> int:
        return state.page_count if (state := self._file.state) else self._own_page_count

    def later(self) -> "SlowFilePageIO | None":
        """The file's times are too coarse to tell its chunks from ours."""
        if (file := self._file.later()) is None:
            return None
        later = SlowFilePageIO(file, self.chunks)
        later._source = _FileVersion(f"file {os.urandom(16).hex()}")
        return later

    def twin(self) -> "SlowFilePageIO":
        twin = SlowFilePageIO(self._file.twin(), self.chunks)
        twin._source = self._source
        return twin

    def page_count(self) -> int:
        return self._file.page_count()

    def capacity_pages(self) -> int:
        return self._file.capacity_pages()

    def read(self, page: int, count: int) -> Buffer:
        if IMPATIENCE.awaited is None:
            return self._file.read(page, count)
        return self._read_chunks(page, count)

    def prefetch(self, runs: Iterable[tuple[int, int]], *, is_guess: bool) -> None:
        spans = [self._span(page, min(end, self._page_count)) for page, end in runs]
        wanted = [span for span in spans if span.start < span.end]
        for span in wanted:
            self._finish_writes(span)
        if is_guess or not all(self._from_host(span.end - 1, 1) for span in wanted):
            self.chunks.request(wanted, self._get, IMPATIENCE.awaited, is_guess=is_guess)

    def doubt(self, page: int, end: int) -> None:
        self.chunks.doubt(self._span(page, end))

    def reader_through(self, disk: DiskCache) -> SlowPageIO:
        return _ReaderThroughDisk(self, disk)

    def write(self, page: int, data: Buffer) -> None:
        self.chunks.forget(self._span(page, page + len(data) // PAGE_SIZE))
        self._file.write(page, data)

    def resize(self, page_count: int) -> None:
        kept_pages = min(page_count, self._page_count)
        self.chunks.forget(Span(self._source, kept_pages * PAGE_SIZE, _MAX_BYTES))
        self._file.resize(page_count)
        self._own_page_count = self._file.page_count()

    def begin_sync(self) -> Callable[[], None]:
        return self._file.begin_sync()

    def reserve(self, page: int, count: int) -> None:
        self.chunks.forget(self._span(page, page + count))
        self._file.reserve(page, count)

    def discard(self, page: int, count: int) -> bool:
        self.chunks.forget(self._span(page, page + count))
        return self._file.discard(page, count)

    def verify(self) -> None:
        self._file.verify()

    def close(self) -> None:
        self.chunks.close()
        self._file.close()

    def _read_chunks(self, page: int, count: int) -> Buffer:
        end = min(page + count, self._page_count)
        if end <= page:
            return b""
        span = self._span(page, end)
        self._finish_writes(span)
        if data := self._from_host(span.start, span.end - span.start):
            return data
        try:
            (content,) = self.chunks.read([span], self._get, IMPATIENCE.awaited)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return read_range(self._file.descriptor, span.start, span.end - span.start)
        self._look_ahead(page, end)
        return bytes(content)

    def _from_host(self, start: int, size_bytes: int) -> bytes | None:
        """The bytes if the host has them in memory. Few network file systems can tell."""
        if not self._can_ask_host or self.chunks.disk:
            return None
        data = bytearray(size_bytes)
        try:
            read_bytes = os.preadv(self._file.descriptor, [data], start, os.RWF_NOWAIT)
        except OSError as error:
            self._can_ask_host = error.errno != errno.EOPNOTSUPP
            return None
        return bytes(data) if read_bytes == size_bytes else None

    def _finish_writes(self, span: Span) -> None:
        """Threads are about to read its whole chunks from the file."""
        self._file.finish_writes(span.start - CHUNK_BYTES, span.end + CHUNK_BYTES)

    def _get(self, span: Span) -> bytes:
        """A bad sector anywhere in the span fails it, and then each reader tries its own part."""
        size_bytes = span.end - span.start
        return read_range(self._file.descriptor, span.start, size_bytes).ljust(size_bytes, b"\0")

    def _span(self, page: int, end: int) -> Span:
        return Span(self._source, page * PAGE_SIZE, end * PAGE_SIZE)


class _ReaderThroughDisk(SlowFilePageIO):
    """It borrows a read-only file, and reads it only by chunks."""

    def __init__(self, lender: SlowFilePageIO, disk: DiskCache) -> None:
        super().__init__(lender._file)
        self._source, self.chunks.disk = lender._source, disk

    def read(self, page: int, count: int) -> Buffer:
        if (state := self._file.state) and page in state.pages:
            return self._file.read(page, count)
        return self._read_chunks(page, count)

    def close(self) -> None:
        self.chunks.close()
