"""The commit timer and the store's background work. Both sleep for good when there is none."""

import contextlib
import logging
from collections.abc import AsyncIterator
from time import monotonic

import trio

from fusefs.fs.file_system import FileSystem

_log = logging.getLogger(__name__)

_COMMIT_SECONDS = 5.0
_QUIET_SECONDS = 0.1
_IDLE_SECONDS = 1.0
_RETRY_SECONDS = 5.0


class Timers:
    def __init__(self, fs: FileSystem, commit_seconds: float | None, *, is_remote: bool) -> None:
        self._fs = fs
        self._commit_seconds = commit_seconds or _COMMIT_SECONDS
        # Each sync of a bucket is paid for.
        self._syncs_when_quiet = commit_seconds is None and not is_remote
        self._last_activity = monotonic()
        self._dirty = trio.Event()
        self._work_waiting = trio.Event()
        self._reported_failure = False

    def notice_activity(self) -> None:
        """Call after requests have run, since they may have left something to do."""
        self._last_activity = monotonic()
        self._look()

    def _look(self) -> None:
        fs = self._fs
        if fs.failure:
            if not self._reported_failure:
                self._reported_failure = True
                _log.critical("the mount turned read-only: %s", fs.failure)
        elif fs.writable:
            if not self._dirty.is_set() and fs.dirty:
                self._dirty.set()
            if not self._work_waiting.is_set() and fs.needs_maintenance:
                self._work_waiting.set()

    async def commit_on_a_timer(self) -> None:
        while True:
            await self._dirty.wait()
            with trio.move_on_after(self._commit_seconds):
                await (self._sync_when_quiet() if self._syncs_when_quiet else trio.sleep_forever())
            if self._fs.dirty:
                async with _logging_failure("commit"):
                    for _ in self._fs.checkpoint_in_steps():
                        await trio.lowlevel.checkpoint()
            self._dirty = trio.Event()
            self._look()

    async def _sync_when_quiet(self) -> None:
        fs, synced_count = self._fs, -1
        while True:
            seen_count = fs.change_count
            await trio.sleep(_QUIET_SECONDS)
            if synced_count != seen_count == fs.change_count and fs.writable:
                synced_count = seen_count
                async with _logging_failure("commit"):
                    fs.sync()
                self._look()

    async def maintain(self) -> None:
        self._look()
        while True:
            await self._work_waiting.wait()
            wait_seconds = self._last_activity + _IDLE_SECONDS - monotonic()
            if await self._step(idle=wait_seconds <= 0):
                continue
            if wait_seconds > 0:
                # What remains is done only when idle.
                await trio.sleep(wait_seconds)
            else:
                self._work_waiting = trio.Event()

    async def _step(self, *, idle: bool) -> bool:
        """Return whether to go on at once."""
        has_more = False
        if self._fs.needs_maintenance:
            async with _logging_failure("background work"):
                has_more = self._fs.maintain(idle)
            self._look()
        return has_more


@contextlib.asynccontextmanager
async def _logging_failure(job: str) -> AsyncIterator[None]:
    try:
        yield
    except Exception as error:
        _log.error("%s failed: %s", job, error, exc_info=not isinstance(error, OSError))
        await trio.sleep(_RETRY_SECONDS)
