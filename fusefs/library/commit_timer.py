"""The thread that commits a volume unasked."""

import os
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress

from fusefs.fs.batch.commit_schedule import QUIET_SECONDS, CommitSchedule

_WAIT_SECONDS = 60.0

_timers: "weakref.WeakSet[CommitTimer]" = weakref.WeakSet()
os.register_at_fork(after_in_child=_timers.clear)


class CommitTimer(CommitSchedule):
    """Its thread lives only while changes wait, and does not keep a dropped volume open.

    `commit` is a method that must not wait for the volume. Whoever has the volume then looks at
    `is_overdue` instead.
    """

    def __init__(self, commit: Callable[[], None], *, is_remote: bool) -> None:
        super().__init__(is_remote=is_remote)
        self._commit = weakref.WeakMethod(commit)
        self._has_thread = False
        self._thread_lock = threading.RLock()
        self._committing = threading.RLock()
        self._stopped = threading.Event()
        _timers.add(self)

    def note_change(self) -> None:
        had_changes = self.has_changes
        super().note_change()
        if not had_changes:
            with self._thread_lock:
                if not self._has_thread and not self._stopped.is_set():
                    self._start()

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
                if not self.has_changes:
                    self._has_thread = False
                    return
            if self.is_overdue or self.is_quiet:
                with self._committing:
                    self._try_commit()

    def _try_commit(self) -> None:
        if commit := self._commit():
            commit()


def wait_for_commits() -> None:
    """A volume that was dropped during a commit stays open until the end of it."""
    for timer in list(_timers):
        timer.wait()
