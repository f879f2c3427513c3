"""The PageIO over a URL."""

import errno
import hashlib
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn

from fusefs.storage.errors import ImageError, read_only_url
from fusefs.storage.pages.backends.web.client import ServedVersion, WebClient
from fusefs.storage.pages.chunk_cache import ChunkCache, Span
from fusefs.storage.pages.disk_cache import DiskCache
from fusefs.storage.pages.layout import HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer
from fusefs.storage.pages.slow_io import IMPATIENCE, SlowPageIO

_CACHE_BYTES = 128 << 20
_READ_AHEAD_PAGES = (32 << 20) // PAGE_SIZE
_START_BYTES = (HOME_JOURNAL[0] + 1) * PAGE_SIZE  # A writer's first commit changes one of these.
_RECHECK_SECONDS = 5.0


class WebFile(NamedTuple):
    """A server's tag may be only a time, in seconds. So the file's own start is in its identity."""

    identity: str
    size_bytes: int
    version: ServedVersion


class WebPageIO(SlowPageIO):
    """It reads the file as it first found it, or as `state` says, and fails once that is gone."""

    writable = False
    is_remote = True

    def __init__(
        self, client: WebClient, state: WebFile | None = None, *, borrows: bool = False
    ) -> None:
        super().__init__(ChunkCache(_CACHE_BYTES), _READ_AHEAD_PAGES)
        self._client, self._borrows = client, borrows
        self._check_at = 0.0
        self.state = state or self._find()

    def page_count(self) -> int:
        return self.state.size_bytes // PAGE_SIZE

    def capacity_pages(self) -> int:
        return self.page_count()

    def read(self, page: int, count: int) -> Buffer:
        end = min(page + count, self.page_count())
        if end <= page:
            return b""
        (data,) = self.chunks.read([self._span(page, end)], self._get, IMPATIENCE.awaited)
        self._look_ahead(page, end)
        return bytes(data)

    def prefetch(self, runs: Iterable[tuple[int, int]], *, is_guess: bool) -> None:
        spans = [span for run in runs if (span := self._span(*run)).start < span.end]
        self.chunks.request(spans, self._get, IMPATIENCE.awaited, is_guess=is_guess)

    def doubt(self, page: int, end: int) -> None:
        self.chunks.doubt(self._span(page, end))

    def raise_if_changed(self) -> None:
        if time.monotonic() >= self._check_at:
            try:
                is_same = self._find() == self.state
            except FileNotFoundError:
                is_same = False
            if not is_same:
                raise _changed()
            self._check_at = time.monotonic() + _RECHECK_SECONDS

    def suspend(self) -> bool:
        return True

    def resume(self) -> bool:
        try:
            return self._find() == self.state
        except OSError:
            return False

    def reader_through(self, disk: DiskCache) -> "WebPageIO":
        reader = WebPageIO(self._client, self.state, borrows=True)
        reader.chunks.disk = disk
        return reader

    def write(self, page: int, data: Buffer) -> NoReturn:
        raise read_only_url()

    def resize(self, page_count: int) -> NoReturn:
        raise read_only_url()

    def begin_sync(self) -> Callable[[], None]:
        raise read_only_url()

    def close(self) -> None:
        if not self._borrows:
            self._client.hurry()
        self.chunks.close()
        if not self._borrows:
            self._client.close()

    def _find(self) -> WebFile:
        start, version = self._client.get(0, _START_BYTES)
        digest = hashlib.sha256(repr(tuple(version)).encode() + start).hexdigest()
        return WebFile(f"web {digest}", version.size_bytes, version)

    def _get(self, span: Span) -> bytes:
        try:
            data, version = self._client.get(span.start, span.end)
        except FileNotFoundError:
            raise _changed() from None
        if version != self.state.version:
            raise _changed()
        return data

    def _span(self, page: int, end: int) -> Span:
        return Span(self.state, page * PAGE_SIZE, min(end, self.page_count()) * PAGE_SIZE)


def _changed() -> ImageError:
    return ImageError(
        "the file on the server has changed since it was opened: open or mount it again, and "
        "publish each version under a name of its own",
        errno.ESTALE,
    )
