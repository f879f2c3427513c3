"""Commits, automatic snapshots and the store's background work. All sleep when there is none."""

import contextlib
import logging
from collections.abc import AsyncIterator
from time import monotonic

import trio

from fusefs.commands.context import Context
from fusefs.commands.retention import prune_by_policy
from fusefs.fs.batch.commit_schedule import CommitSchedule
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import held_space, retention, snapshots
from fusefs.jobs import Job, Result, Steps
from fusefs.mount.daemon.live_mount import LiveMount
from fusefs.mount.wire.committer import Committer
from fusefs.sizes import format_size
from fusefs.storage.errors import is_no_space

_log = logging.getLogger(__name__)

_IDLE_SECONDS = 1.0
_RETRY_SECONDS = 5.0
_FULL_REPORT_SECONDS = 60.0


class Timers:
    def __init__(self, fs: FileSystem, committer: Committer, schedule: CommitSchedule) -> None:
        self._fs = fs
        self._committer = committer
        self._schedule = schedule
        self._seen_count = fs.change_count
        self._last_activity = monotonic()
        self._activity: trio.Event | None = None  # While the snapshot timer waits for some.
        self._dirty = trio.Event()
        self._work_waiting = trio.Event()
        self._origin_open = trio.Event()
        self._reported_failure = False
        self._refused = trio.Event()
        self._refusal_count = 0
        self._new_settings = trio.Event()
        self._settings_count = fs.settings_count

    def notice_activity(self) -> None:
        """Call after requests have run, since they may have left something to do."""
        self._last_activity = monotonic()
        if self._activity is not None:
            self._activity.set()
            self._activity = None
        self._look()

    def _look(self) -> None:
        fs = self._fs
        if fs.origin and fs.origin.is_in_the_way:
            self._origin_open.set()
        if fs.failure:
            if not self._reported_failure:
                self._reported_failure = True
                _log.critical("the mount turned read-only: %s", fs.failure)
        elif fs.writable:
            if self._seen_count != fs.change_count:
                self._seen_count = fs.change_count
                self._schedule.note_change()
            if not self._dirty.is_set() and fs.dirty:
                self._dirty.set()
            if not self._work_waiting.is_set() and fs.needs_maintenance:
                self._work_waiting.set()
            if self._refusal_count != fs.batch.refusal_count:
                self._refusal_count = fs.batch.refusal_count
                self._refused.set()
            if self._settings_count != fs.settings_count:
                self._settings_count = fs.settings_count
                self._new_settings.set()

    async def commit_on_a_timer(self) -> None:
        while True:
            await self._dirty.wait()
            await self._sync_at_pauses()
            if self._fs.dirty:
                async with _logging_failure("commit"):
                    await _between_requests(self._fs.store.write_back())
                    await self._committer.commit(is_checkpoint=True)
            self._dirty = trio.Event()
            self._look()

    async def _sync_at_pauses(self) -> None:
        """Return when a checkpoint is due."""
        fs, schedule, synced_count = self._fs, self._schedule, -1
        schedule.note_commit()  # What was noted before may have left nothing to commit.
        schedule.note_change()
        while not schedule.is_overdue:
            await trio.sleep(schedule.seconds_to_next_look())
            self._look()
            if schedule.is_quiet and synced_count != fs.change_count and fs.writable:
                synced_count = fs.change_count
                async with _logging_failure("commit"):
                    await self._committer.commit()
                self._look()

    async def release_origin(self) -> None:
        while True:
            await self._origin_open.wait()
            while (origin := self._fs.origin) and origin.is_in_the_way:
                origin.release_if_stale()
                await trio.sleep(_IDLE_SECONDS)
            self._origin_open = trio.Event()

    async def report_lack_of_space(self) -> None:
        while True:
            await self._refused.wait()
            held_bytes, _ = await _between_requests(held_space.held_bytes(self._fs))
            _log.warning(
                "ENOSPC: the image is full, and its snapshots hold %s: see `fusefs snapshot list "
                "--sizes`, `fusefs snapshot prune --free` and `fusefs resize`",
                "an unknown part" if held_bytes is None else format_size(held_bytes),
            )
            await trio.sleep(_FULL_REPORT_SECONDS)
            self._refused = trio.Event()

    async def snapshot_on_a_timer(self, mount: LiveMount) -> None:
        """The first comes at once, since the tree may hold work that no snapshot does."""
        while True:
            self._new_settings, seconds = trio.Event(), None
            async with _logging_failure("reading auto_snapshot"):
                if self._fs.store.io.writable:  # A remount may stop writing, and start it again.
                    seconds = retention.interval_seconds(self._fs)
            async with trio.open_nursery() as nursery:
                if seconds is not None:
                    nursery.start_soon(self._snapshot_every, seconds, mount)
                await self._new_settings.wait()
                nursery.cancel_scope.cancel()

    async def _snapshot_every(self, seconds: float, mount: LiveMount) -> None:
        """This clock never jumps, and stands still during a suspend."""
        fs = self._fs
        while True:
            due, kept_count = trio.current_time() + seconds, None
            await mount.invalidation.collect_mappings()
            async with _logging_failure("an automatic snapshot"):
                seen_count = fs.change_count
                work = retention.has_own_work(fs, mount.root_tree(fs))
                if fs.writable and not await _between_requests(work):
                    kept_count = seen_count
                elif fs.writable:
                    kept_count = self._snapshot_and_prune(mount)
                    await self._committer.commit_if_postponed()
            self._look()
            async with _logging_failure("an automatic snapshot"):
                await mount.invalidation.finish()
            await trio.sleep_until(due)
            if fs.change_count == kept_count or not fs.writable:
                while fs.change_count == kept_count or not fs.writable:
                    self._activity = trio.Event()
                    await self._activity.wait()
                await trio.sleep(seconds)

    def _snapshot_and_prune(self, mount: LiveMount) -> int | None:
        """Return the count of changes that a snapshot now holds, or None if there was no room."""
        fs, kept_count = self._fs, None
        try:
            # The commit timer makes it durable, so that writers need not wait for a sync.
            snapshots.take(fs, None, mount.root_tree(fs), if_changed=True, automatic=True)
            kept_count = fs.change_count
        except OSError as error:
            if not is_no_space(error):  # That is reported apart.
                raise
        prune_by_policy(Context(fs, mount, ()), retention.received_until_ns(fs))
        return kept_count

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


async def _between_requests(steps: Steps[Result]) -> Result:
    with Job(steps) as job:
        for _ in job:
            await trio.lowlevel.checkpoint()
    return job.result


@contextlib.asynccontextmanager
async def _logging_failure(job: str) -> AsyncIterator[None]:
    try:
        yield
    except Exception as error:
        _log.error("%s failed: %s", job, error, exc_info=not isinstance(error, OSError))
        await trio.sleep(_RETRY_SECONDS)
