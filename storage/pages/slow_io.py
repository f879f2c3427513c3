"""A PageIO whose reads are slow, and whose caller need not wait for them."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from fusefs.storage.pages.read_ahead import ReadAhead
from fusefs.storage.pages.syncs import AsidePageIO

if TYPE_CHECKING:
    from concurrent.futures import Future

    from fusefs.storage.pages.chunk_cache import ChunkCache
    from fusefs.storage.pages.disk_cache import DiskCache

# A mount has many readers, and knows their files. It needs us only to get from folder to folder.
_IMPATIENT_WINDOW_PAGES = 512


class WouldWait(BaseException):
    """A read needs fetches that are under way. It is no failure, so no handler of those takes it.

    Only a caller that has asked for it gets it, and only around work that changes nothing.
    """

    def __init__(self, fetches: list[Future[Any]]) -> None:
        self.fetches = fetches


class _Impatience(threading.local):
    awaited: set[Future[bytes]] | None = None
    """While this is set, the thread's slow reads raise WouldWait instead of waiting.

    It holds the fetches that the caller's earlier tries waited for. Those stay at hand whatever the
    cache evicts, and their failures are final, so each try gets further than the last.
    """


IMPATIENCE = _Impatience()


class SlowPageIO(AsidePageIO):
    def __init__(self, chunks: ChunkCache, max_window_pages: int) -> None:
        self.chunks = chunks
        self._max_window_pages = max_window_pages
        self._read_ahead = ReadAhead(readers=16, near=256, evidence=64)

    @property
    def _as_slow(self) -> SlowPageIO:
        return self

    def _look_ahead(self, page: int, end: int) -> None:
        """Call after a read. Trouble ahead is for the read that gets there to report."""
        window_pages = self._max_window_pages
        if IMPATIENCE.awaited is not None:
            window_pages = min(window_pages, _IMPATIENT_WINDOW_PAGES)
        if wanted := self._read_ahead.after_read(page, end, window_pages):
            with suppress(OSError, WouldWait):
                self.prefetch([wanted], is_guess=True)

    @abstractmethod
    def prefetch(self, runs: Iterable[tuple[int, int]], *, is_guess: bool) -> None:
        """Start to fetch these runs, each a first page and an end. Guesses delay nothing else."""

    @abstractmethod
    def doubt(self, page: int, end: int) -> None:
        """These pages have failed their checksum, so what the disk cache gave is fetched anew."""

    def raise_if_changed(self) -> None:
        """A checksum has failed. That is no damage if the image was replaced unnoticed."""

    def suspend(self) -> bool:
        """Whether it may be put aside, since it holds nothing and can tell of any change."""
        return False

    def resume(self) -> bool:
        """Whether it is unchanged since then."""
        return False

    @abstractmethod
    def reader_through(self, disk: DiskCache) -> SlowPageIO:
        """The synced pages, for another thread to read and close. Each passes through `disk`."""

    @contextmanager
    def past_the_disk_cache(self) -> Iterator[None]:
        self.chunks.bypass_count += 1
        try:
            yield
        finally:
            self.chunks.bypass_count -= 1
