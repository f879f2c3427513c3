"""The queue for a file on a local disk. A place in it is a lock, which dies with its waiter."""

import os
import time
from contextlib import suppress

from fusefs.host import range_locks
from fusefs.host.locks import Reach, reach_at
from fusefs.storage.pages.queueing import Queue
from fusefs.storage.pages.sharing import QUEUE, WRITER

# Those ahead that leave a free image alone for so long have been stopped, and are passed.
_STOPPED_SECONDS = 2.0


class FileQueue(Queue):
    """Wherever it cannot be kept, everybody is first."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._fd: int | None = None
        self._place = QUEUE[1]
        self._ahead, self._moved_at = 0, time.monotonic()
        with suppress(OSError):
            if os.path.isfile(path):
                self._fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)

    def count_ahead(self) -> int:
        ahead, now = len(self._locks((QUEUE[0], self._place))), time.monotonic()
        if ahead != self._ahead or self._locks(WRITER):
            self._ahead, self._moved_at = ahead, now
        return ahead if now - self._moved_at < _STOPPED_SECONDS else 0

    def join(self) -> None:
        """Over a network, such a lock would be in the way of the writer's flock."""
        fd = self._fd
        with suppress(OSError):
            if fd is not None and reach_at(fd, os.path.realpath(self._path)) is Reach.NO_OTHERS:
                last = max((end for _, end in self._locks(QUEUE)), default=QUEUE[0])
                self._place = min(last, QUEUE[1] - 1)
                range_locks.take(fd, (self._place, self._place + 1))

    def leave(self) -> None:
        fd, self._fd = self._fd, None
        if fd is not None:
            with suppress(OSError):
                range_locks.release(fd, QUEUE)  # A forked child may have a copy.
            os.close(fd)

    def _locks(self, span: range_locks.Range) -> list[range_locks.Range]:
        with suppress(OSError):
            if self._fd is not None:
                return range_locks.of_others(self._fd, span)
        return []
