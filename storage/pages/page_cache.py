"""PageCache: the most recently used pages. Every page that is read or written passes here."""

import errno
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from typing import TypeVar, TypeVarTuple

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.latch import Latch
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, PageIO
from fusefs.storage.pages.syncs import AsidePageIO, Sync

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


class Page:
    __slots__ = ("blank", "data", "number", "pins")

    def __init__(self, number: int, data: bytearray, blank: bool) -> None:
        self.number = number
        self.data = data
        self.blank = blank  # Taken for writing, and not yet written.
        self.pins = 0


class PageCache:
    """A true LRU of pages. Pinned pages do not count against the limit.

    Bulk data moves as runs, which make no object a page and evict nothing.
    """

    def __init__(self, io: PageIO, limit_pages: int) -> None:
        self.io = io
        self.limit_pages = limit_pages
        self.latch = Latch(writable=io.writable)
        self.counters: Counter[str] = Counter(hits=0, misses=0, evictions=0, runs=0)
        self.io_counters: Counter[str] = Counter(
            reads=0, writes=0, syncs=0, read_bytes=0, written_bytes=0
        )
        self._pages: dict[int, Page] = {}
        self._unpinned: OrderedDict[int, Page] = OrderedDict()
        self._dirty: set[int] = set()
        self._unsynced_bytes = 0
        self._sync: Sync | None = None

    def __len__(self) -> int:
        return len(self._pages)

    def get(self, number: int, *, for_write: bool = False) -> Page:
        """Pin a page. `for_write` promises to replace all of it, and so skips the read."""
        page = self._pages.get(number)
        if page is None:
            self.counters["misses"] += 1
            self._evict(self.limit_pages - 1)
            data = bytearray(PAGE_SIZE) if for_write else bytearray(self._read(number, 1))
            page = self._pages[number] = Page(number, data, for_write)
        else:
            self.counters["hits"] += 1
            self._unpinned.pop(number, None)
        page.pins += 1
        return page

    def fetch(self, number: int, count: int) -> None:
        """Have a short run cached, by one read for all that is missing of it."""
        missing = [page for page in range(number, number + count) if page not in self._pages]
        if len(missing) < 2:
            return
        self._evict(self.limit_pages - len(missing))
        data = memoryview(self._read(missing[0], missing[-1] + 1 - missing[0]))
        self.counters["misses"] += len(missing)
        for page in missing:
            start = (page - missing[0]) * PAGE_SIZE
            loaded = Page(page, bytearray(data[start : start + PAGE_SIZE]), False)
            self._pages[page] = self._unpinned[page] = loaded

    def mark_dirty(self, page: Page) -> None:
        page.blank = False
        self._dirty.add(page.number)

    def release(self, page: Page) -> None:
        page.pins -= 1
        if page.pins:
            return
        if page.blank:
            del self._pages[page.number]
        else:
            self._unpinned[page.number] = page

    def read_run(self, number: int, count: int) -> Buffer:
        self.counters["runs"] += 1
        data = self._read(number, count)
        if self._dirty and (newer := self._dirty.intersection(range(number, number + count))):
            merged = bytearray(data)
            for dirty in newer:
                start = (dirty - number) * PAGE_SIZE
                merged[start : start + PAGE_SIZE] = self._pages[dirty].data
            return bytes(merged)
        return data

    def write_run(self, number: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        """The pieces make whole pages, and must not change afterwards."""
        self.counters["runs"] += 1
        self.forget(number, size_bytes // PAGE_SIZE)
        self._write(number, pieces, size_bytes)

    def forget(self, number: int, count: int) -> None:
        """Drop cached copies of pages whose contents are replaced or no longer wanted."""
        run = range(number, number + count)
        if count < len(self._pages):
            cached = list(self._pages.keys() & run)
        else:
            cached = [page for page in self._pages if page in run]
        for page in cached:
            if self._unpinned.pop(page, None) is None:
                raise RuntimeError(f"page {page} is pinned")
            del self._pages[page]
            self._dirty.discard(page)

    def doubt(self, number: int, end: int) -> bool:
        """These pages have failed a checksum. Say whether a disk cache may be to blame."""
        slow = self.io._as_slow
        if slow:
            slow.raise_if_changed()
        if not (slow and slow.chunks.disk):
            return False
        for page in range(number, end):
            if page in self._unpinned and page not in self._dirty:
                self.forget(page, 1)
        slow.doubt(number, end)
        return True

    def flush(self) -> None:
        """Write the dirty pages, neighbours as one write. Those that fail stay dirty."""
        numbers = sorted(self._dirty)
        start = 0
        for end, number in enumerate(numbers, 1):
            if end == len(numbers) or numbers[end] != number + 1:
                run = numbers[start:end]
                data = b"".join([self._pages[page].data for page in run])
                self._write(run[0], [data], len(data))
                self._dirty.difference_update(run)
                start = end

    def sync(self) -> None:
        """Flush and sync. A failed sync may have lost pages, so nothing is written after one."""
        self._before_sync()
        self._syncing(self.io.sync)

    def begin_sync(self) -> Sync:
        """The same, but for the waiting. Only `finish_sync` says that it has succeeded."""
        io = self.io
        if not isinstance(io, AsidePageIO):
            self.sync()
            return Sync(None)
        size_bytes = self._before_sync()
        sync = self._sync = Sync(self._syncing(io.begin_sync), size_bytes)
        return sync

    def finish_sync(self) -> None:
        """Wait for the sync that was begun, if any. If it failed, each later call says so too."""
        if self._sync is not None:
            self._syncing(self._sync.finish)
            self._sync = None

    def _before_sync(self) -> int:
        """Return how much it will have to cover."""
        self.flush()
        self.latch.require_writable()
        self.finish_sync()  # Of two syncs at once, the host would tell only one of a failure.
        self.io_counters["syncs"] += 1
        size_bytes, self._unsynced_bytes = self._unsynced_bytes, 0
        return size_bytes

    def _syncing(self, call: Callable[[], _Result]) -> _Result:
        try:
            return self._change(call)
        except OSError as error:
            self.latch.trip(
                f"the image could not be synced ({error.strerror or error}), so it is now "
                "read-only: check its disk, then open it again"
            )
            raise OSError(errno.EIO, self.latch.failure) from error

    def resize(self, page_count: int) -> None:
        self.latch.require_writable()
        self.forget(page_count, 1 << 52)
        self._change(self.io.resize, page_count)

    def reserve(self, number: int, count: int) -> None:
        self.latch.require_writable()
        self._change(self.io.reserve, number, count)

    def discard(self, number: int, count: int) -> bool:
        self.latch.require_writable()
        self.forget(number, count)
        return self._change(self.io.discard, number, count)

    def verify(self) -> None:
        """Call before reporting anything as durable."""
        self._change(self.io.verify)

    def close(self) -> None:
        self.latch.writable = False
        if self._sync is not None:
            self._sync.wait()  # A thread may be using the image.
        self.io.close()

    def _evict(self, keep_pages: int) -> None:
        while self._unpinned and len(self._unpinned) > keep_pages:
            number = next(iter(self._unpinned))
            if number in self._dirty:
                if not self.latch.writable:
                    self._unpinned.pop(number)  # It can never be written, but may yet be read.
                    continue
                self.flush()
            del self._unpinned[number], self._pages[number]
            self.counters["evictions"] += 1

    def _read(self, number: int, count: int) -> Buffer:
        """Pages past the end read as zeros, which the checksums above will refuse."""
        counters = self.io_counters
        counters["reads"] += 1
        counters["read_bytes"] += count * PAGE_SIZE
        data = self.io.read(number, count)
        return (
            data if len(data) == count * PAGE_SIZE else bytes(data).ljust(count * PAGE_SIZE, b"\0")
        )

    def _write(self, number: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        self.latch.require_writable()
        counters = self.io_counters
        counters["writes"] += 1
        counters["written_bytes"] += size_bytes
        self._unsynced_bytes += size_bytes
        self._change(self.io._write_pieces, number, pieces, size_bytes)

    def _change(self, call: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
        try:
            return call(*arguments)
        except ImageError as error:
            self.latch.trip(f"the image is now read-only: {error.strerror}")
            raise OSError(errno.EIO, self.latch.failure) from error
