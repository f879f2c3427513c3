"""Moving bulk data to and from a file on a thread, while the caller gets on with its own work."""

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Final, NamedTuple, TypeVar

from fusefs.host.this_process import has_spare_core
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.pages.read_ahead import ReadAhead

Result = TypeVar("Result")

_THREAD_NAME: Final = "fusefs bulk"
_MIN_WRITE_BYTES: Final = 256 << 10
_MAX_WAITING_BYTES: Final = 16 << 20
_WINDOW_BYTES: Final = 1 << 20
_AHEAD_BYTES: Final = 4 << 20
_STREAK_BYTES: Final = 1 << 20  # Read in order, before more is fetched unasked.
# Each window repeats this much of the next, so that a block lies in one.
_OVERLAP_BYTES: Final = 80 << 10
_NOTHING: Final = memoryview(b"")


def is_current_thread() -> bool:
    return threading.current_thread().name.startswith(_THREAD_NAME)


def write_all(fd: int, data: Buffer, start: int) -> None:
    done = os.pwrite(fd, data, start)
    while done < len(data):
        done += os.pwrite(fd, memoryview(data)[done:], start + done)


class _Write(NamedTuple):
    start: int
    data: bytes
    done: Future[None]


class Bulk:
    def __init__(self, fd: int, start_writeback: Callable[[int], None]) -> None:
        self._fd = fd
        self._start_writeback = start_writeback
        self._is_on = has_spare_core()
        self._may_be_busy = False
        self._pid = os.getpid()
        self._thread = ThreadPoolExecutor(1, _THREAD_NAME)
        self._writes: deque[_Write] = deque()
        self._waiting_bytes = 0
        self._windows: dict[int, Future[bytes]] = {}
        self._current_index, self._current = -1, _NOTHING
        self._read_ahead = ReadAhead(readers=1, near=_OVERLAP_BYTES, evidence=_STREAK_BYTES)

    def write(self, start: int, data: Buffer) -> None:
        self.forget_reads()
        if self._writes:
            self.finish_writes(start, start + len(data))
        if len(data) >= _MIN_WRITE_BYTES and type(data) is bytes:
            while self._writes and (
                self._writes[0].done.done() or self._waiting_bytes > _MAX_WAITING_BYTES
            ):
                self._finish_oldest()
            if done := self._submit(self._write, data, start):
                self._writes.append(_Write(start, data, done))
                self._waiting_bytes += len(data)
                return
        self._write(data, start)

    def finish_writes(self, start: int = 0, end: int = 1 << 63) -> None:
        """Return once no write to this range is waiting."""
        while any(w.start < end and start < w.start + len(w.data) for w in self._writes):
            self._finish_oldest()

    def read(self, start: int, size_bytes: int) -> Buffer | None:
        """The range if it has been fetched ahead, and None if the caller must read it."""
        if self._writes:
            self.finish_writes(start, start + size_bytes)
        index, skip = divmod(start, _WINDOW_BYTES)
        if wanted := self._read_ahead.after_read(start, start + size_bytes, _AHEAD_BYTES):
            self._fetch_after(index, wanted[1] // _WINDOW_BYTES)
        if index != self._current_index:
            window = self._windows.get(index)
            if window is None or window.exception():  # A bad sector may lie in another part of it.
                return None
            self._current_index, self._current = index, memoryview(window.result())
        data = self._current[skip : skip + size_bytes]
        return data if len(data) == size_bytes else None

    def forget_reads(self) -> None:
        if self._windows:
            for window in self._windows.values():
                window.cancel()
            self._windows = {}
        self._current_index, self._current = -1, _NOTHING
        self._read_ahead.readers.clear()

    def suspend(self) -> None:
        """Return once the thread has finished with the descriptor."""
        if self._may_be_busy:
            self.forget_reads()
            if last := self._submit(int):
                last.result()
            self._may_be_busy = False

    def resume(self, fd: int) -> None:
        self._fd = fd

    def close(self) -> None:
        """What has not been written by now is dropped, as by a crash."""
        if os.getpid() == self._pid:
            self._thread.shutdown(cancel_futures=True)

    def _fetch_after(self, index: int, last: int) -> None:
        if self._writes:
            self.finish_writes()
        windows = {index: self._windows[index]} if index in self._windows else {}
        for ahead in range(index + 1, last + 1):
            place = _WINDOW_BYTES + _OVERLAP_BYTES, ahead * _WINDOW_BYTES
            if window := self._windows.get(ahead) or self._submit(os.pread, self._fd, *place):
                windows[ahead] = window
        self._windows = windows

    def _write(self, data: Buffer, start: int) -> None:
        write_all(self._fd, data, start)
        self._start_writeback(len(data))

    def _finish_oldest(self) -> None:
        """One that failed is made again here, and stays for another try if it fails again."""
        start, data, done = self._writes[0]
        if done.exception():
            write_all(self._fd, data, start)
        self._writes.popleft()
        self._waiting_bytes -= len(data)

    def _submit(self, job: Callable[..., Result], *arguments: object) -> Future[Result] | None:
        if self._is_on:
            self._may_be_busy = True
            try:
                return self._thread.submit(job, *arguments)
            except RuntimeError:  # Python is exiting, or may start no more threads.
                self._is_on = False
                self._thread.shutdown(cancel_futures=False)
        return None
