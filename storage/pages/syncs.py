"""Syncs that another thread can wait for, while the store goes on with its work."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator

from fusefs.storage.pages.page_io import PageIO

Commit = Iterator[None]
"""The writes of a sealed record or checkpoint. It yields wherever a sync must end first."""


class AsidePageIO(PageIO):
    """A PageIO that can be used while it syncs."""

    @abstractmethod
    def begin_sync(self) -> Callable[[], None]:
        """Start a sync, and return its slow part, which any thread may run beside other calls.

        That is run once, before the next sync or `close`. It need not cover later changes.
        """

    def sync(self) -> None:
        self.begin_sync()()


class Sync:
    """A sync that has begun, and that covers about `size_bytes` of earlier writes.

    Any thread may wait for it. The first one does the work, so it is never tried twice.
    """

    def __init__(self, work: Callable[[], None] | None, size_bytes: int = 0) -> None:
        self.size_bytes = size_bytes
        self._work = work
        self._lock = threading.Lock()
        self._error: BaseException | None = None

    def wait(self) -> None:
        """Return once it has ended, well or not."""
        with self._lock:
            work, self._work = self._work, None
            try:
                if work:
                    work()
            except BaseException as error:
                self._error = error

    def finish(self) -> None:
        """The same, and raise its failure."""
        self.wait()
        if self._error:
            raise self._error
