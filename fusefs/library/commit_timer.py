"""When a volume commits unasked: soon after it goes quiet, and every few seconds while busy."""

import os
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

BUSY_SECONDS = 5.0
QUIET_SECONDS = 0.2

_WAIT_SECONDS = 60.0

_timers: "weakref.WeakSet[CommitTimer]" = weakref.WeakSet()
os.register_at_fork(after_in_child=_timers.clear)


class CommitTimer:
    """Its thread lives only while changes wait, and does not keep a dropped volume open.

    `commit` is a method that must not wait for the volume. Whoever has the volume then looks at
    `is_overdue` instead.
    """

    def __init__(self, commit: Callable[[], None], *, is_remote: bool) -> None:
        self._commit = weakref.WeakMethod(commit)
        self._quiet_seconds = BUSY_SECONDS if is_remote else QUIET_SECONDS
        self._overdue_at: float | None = None  # None while no change waits.
        self._quiet_at = 0.0
        self._has_thread = False
        self._thread_lock = threading.RLock()
        self._committing = threading.RLock()
        self._stopped = threading.Event()
        _timers.add(self)

    @property
    def is_overdue(self) -> bool:
        return self._overdue_at is not None and monotonic() >= self._overdue_at

    def note_change(self) -> None:
        now = monotonic()
        self._quiet_at = max(self._quiet_at, now + self._quiet_seconds)
        if self._overdue_at is None:
            with self._thread_lock:
                self._overdue_at = now + BUSY_SECONDS
                if not self._has_thread and not self._stopped.is_set():
                    self._start()

    def note_commit(self) -> None:
        self._overdue_at = None

    def note_failure(self) -> None:
        self._overdue_at = self._quiet_at = monotonic() + BUSY_SECONDS

    def stop(self) -> None:
        """A commit that has begun ends first."""
        self._stopped.set()
        self.wait()

    def wait(self) -> None:
        if self._committing.acquire(timeout=_WAIT_SECONDS):
            self._committing.release()

    def _start(self) -> None:
        with suppress(RuntimeError):  # Python is exiting, which closes the volume.
            threading.Thread(target=self._run, name="fusefs commit", daemon=True).start()
            self._has_thread = True

    def _run(self) -> None:
        while not self._stopped.wait(QUIET_SECONDS / 4):
            with self._thread_lock:
                if self._overdue_at is None:
                    self._has_thread = False
                    return
            if self.is_overdue or monotonic() >= self._quiet_at:
                with self._committing:
                    self._try_commit()

    def _try_commit(self) -> None:
        if commit := self._commit():
            commit()


def wait_for_commits() -> None:
    """A volume that was dropped during a commit stays open until the end of it."""
    for timer in list(_timers):
        timer.wait()
