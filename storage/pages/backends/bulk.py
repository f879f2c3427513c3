"""Writing bulk data to a file on a thread, while the caller gets on with its own work."""

import os
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Final, NamedTuple

from fusefs.host import portable
from fusefs.host.this_process import has_spare_core
from fusefs.storage.pages.page_io import Buffer

_THREAD_NAME: Final = "fusefs bulk"
_MIN_WRITE_BYTES: Final = 256 << 10
_MAX_WAITING_BYTES: Final = 16 << 20
_WRITEBACK_BYTES: Final = 8 << 20
_MAX_CACHED_BYTES: Final = 64 << 20
_LARGE_PIECE_BYTES: Final = 32 << 10  # A run of such pieces is the data of large files.
_MAX_PIECES: Final = 1000 if hasattr(os, "pwritev") else 1  # It takes 1,024.


def is_current_thread() -> bool:
    return threading.current_thread().name.startswith(_THREAD_NAME)


def write_all(fd: int, data: Buffer, start: int) -> None:
    done = os.pwrite(fd, data, start)
    while done < len(data):
        done += os.pwrite(fd, memoryview(data)[done:], start + done)


def _write_pieces(fd: int, pieces: Sequence[Buffer], start: int, size_bytes: int) -> None:
    done = os.pwritev(fd, pieces, start) if 1 < len(pieces) <= _MAX_PIECES else 0
    if done < size_bytes:
        data = pieces[0] if len(pieces) == 1 else b"".join(pieces)
        write_all(fd, memoryview(data)[done:], start + done)


class _Write(NamedTuple):
    start: int
    size_bytes: int
    pieces: Sequence[Buffer]
    done: Future[None]


class Bulk:
    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._is_on = has_spare_core()
        self._pid = os.getpid()
        self._thread = ThreadPoolExecutor(1, _THREAD_NAME)
        self._writes: deque[_Write] = deque()
        self._waiting_bytes = 0
        self._small_bytes = 0  # Written in small runs since the last sync or writeback.
        self._cached: deque[tuple[int, int]] = deque()  # The start and size of the latest runs.
        self._cached_bytes = 0

    def write(self, start: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        """The pieces must not change afterwards. The disk gets a large run at once."""
        self.finish_writes(start, start + size_bytes)
        if size_bytes < _MIN_WRITE_BYTES:
            _write_pieces(self._fd, pieces, start, size_bytes)
            self._small_bytes += size_bytes
            if self._small_bytes >= _WRITEBACK_BYTES:
                self._small_bytes = 0
                portable.start_writeback(self._fd)  # So that the next sync is short.
            return
        while self._writes and (
            self._writes[0].done.done() or self._waiting_bytes > _MAX_WAITING_BYTES
        ):
            self._finish_oldest()
        if self._is_on:
            try:
                done = self._thread.submit(self._write_out, start, pieces, size_bytes)
            except RuntimeError:  # Python is exiting, or may start no more threads.
                self._is_on = False
                self._thread.shutdown(cancel_futures=False)
            else:
                self._writes.append(_Write(start, size_bytes, pieces, done))
                self._waiting_bytes += size_bytes
                return
        self._write_out(start, pieces, size_bytes)

    def finish_writes(self, start: int = 0, end: int = 1 << 62) -> None:
        """Return once no write to this range is waiting."""
        while self._writes and any(
            w.start < end and start < w.start + w.size_bytes for w in self._writes
        ):
            self._finish_oldest()

    def prepare_sync(self) -> None:
        self.finish_writes()
        self._small_bytes = 0

    def close(self) -> None:
        """What has not been written by now is dropped, as by a crash."""
        if os.getpid() == self._pid:
            self._thread.shutdown(cancel_futures=True)

    def _write_out(self, start: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        _write_pieces(self._fd, pieces, start, size_bytes)
        portable.start_writeback(self._fd, start, size_bytes)
        if size_bytes >= len(pieces) * _LARGE_PIECE_BYTES:
            self._drop_behind(start, size_bytes)

    def _drop_behind(self, start: int, size_bytes: int) -> None:
        """A mount's files are cached above us, so the host need not hold a long write twice."""
        self._cached.append((start, size_bytes))
        self._cached_bytes += size_bytes
        while self._cached_bytes > _MAX_CACHED_BYTES:
            start, size_bytes = self._cached.popleft()
            self._cached_bytes -= size_bytes
            portable.drop_from_cache(self._fd, start, size_bytes)

    def _finish_oldest(self) -> None:
        """One that failed is made again here, and stays for another try if it fails again."""
        start, size_bytes, pieces, done = self._writes[0]
        if done.exception():
            _write_pieces(self._fd, pieces, start, size_bytes)
        self._writes.popleft()
        self._waiting_bytes -= size_bytes
