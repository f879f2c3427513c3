"""A daemon's life: open the image, mount it, serve, commit, unlock, and tell whoever waits."""

import contextlib
import errno
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable

import trio

from fusefs import compiled
from fusefs.commands.context import open_tree
from fusefs.control.socket import address, incoming
from fusefs.fs.batch.commit_schedule import CommitSchedule
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.catalog import Kind
from fusefs.host.this_process import tune_for_serving
from fusefs.mount.cache.status import OWNERS
from fusefs.mount.calls import Calls
from fusefs.mount.daemon import attaching, log, temp_folders
from fusefs.mount.daemon.control_server import ControlServer
from fusefs.mount.daemon.follower import Follower
from fusefs.mount.daemon.live_mount import LiveMount
from fusefs.mount.daemon.options import Options
from fusefs.mount.daemon.request_loop import RequestLoop
from fusefs.mount.daemon.timers import Timers
from fusefs.mount.operations import Operations
from fusefs.mount.wire.committer import Committer
from fusefs.mount.wire.front import Front
from fusefs.mount.wire.read_ahead import FileReadAhead
from fusefs.mount.wire.slow_requests import SlowRequests
from fusefs.mount.write_watch import WriteWatch
from fusefs.storage.location import is_remote, shown

_log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class MountDaemon:
    def __init__(self, image: str, mount_point: str, options: Options) -> None:
        self._image = image
        self._mount_point = mount_point
        self._options = options
        self._stopping = trio.Event()
        self._early_signals: list[int] = []
        self._follower: Follower | None = None
        self._slow_requests: SlowRequests | None = None

    def run(
        self,
        fs: FileSystem,
        on_mounted: Callable[[], None],
        go_background: Callable[[int], None] | None,
    ) -> int:
        """Raise if it cannot mount. After that, failures are logged and give the exit code."""
        try:
            incoming.load_commands()
            self._attach(fs, on_mounted, go_background)
        except BaseException:
            fs.close()
            raise
        failure = None
        try:
            trio.run(self._serve)
        except BaseException:
            _log.critical("the daemon failed, which is a bug in fusefs", exc_info=True)
            failure = OSError(errno.EIO, "the daemon failed: see its log, and run `fusefs fsck`")
        self._calls.watch.forget_deleted()
        failure = self._close(fs) or failure or self._calls.watch.loss()
        self._front.step_out()
        attaching.detach(self._mount.entry)
        if self._log_descriptor is not None:
            log.close_log(self._log_descriptor)
        self._server.close(failure)
        return 1 if failure else 0

    def _attach(
        self,
        fs: FileSystem,
        on_mounted: Callable[[], None],
        go_background: Callable[[int], None] | None,
    ) -> None:
        options = self._options
        key = address.image_key(self._image)
        source = shown(self._image) if is_remote(self._image) else os.path.realpath(self._image)
        OWNERS.show(options.uid, options.gid)
        self._calls = Calls(
            fs,
            self._root_tree(fs),
            WriteWatch(source, fs.store.header.signature()),
            is_synchronous=options.is_synchronous,
        )
        log_descriptor, log_path = (
            log.open_log(options.log) if go_background or options.log else (2, None)
        )
        self._log_descriptor = log_descriptor if log_path else None
        schedule = CommitSchedule(is_remote=is_remote(self._image), seconds=options.commit_seconds)
        committer = self._committer = Committer(fs)
        self._timers = Timers(fs, committer, schedule)
        self._front = Front(
            self._calls,
            committer,
            only_filters=not options.front,
            only_owner_and_root="allow_root" in options.kernel_flags,
        )
        self._loop = RequestLoop(
            self._front, committer, poll=options.poll, after_requests=self._timers.notice_activity
        )
        self._front.may_skip_opens = not fs.store.io.writable and options.can_do_without_opens
        self._wrap_front(fs)
        # From here to the last commit, a signal only asks for an orderly end.
        for number in _STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, lambda received, _: self._early_signals.append(received))
        temp_folders.choose(self._mount_point)
        os.chdir("/")
        operations = Operations(self._calls)
        entry, descriptor = attaching.attach(operations, source, self._mount_point, options)
        self._front.step_in(descriptor, entry.device)
        try:
            self._mount = LiveMount(self._calls, entry, log_path)
            self._mount.follower = self._follower
            self._server = ControlServer(
                fs,
                self._mount,
                committer,
                key,
                is_unmounted=self._loop.is_unmounted,
                after_step=self._timers.notice_activity,
                stop=self._stopping.set,
            )
            on_mounted()
            (go_background or _log_in_foreground)(log_descriptor)
        except BaseException:
            self._front.step_out()
            attaching.detach(entry)
            raise
        log.log_to_standard_error()
        _log.info("mounted %s at %s", source, self._mount_point)
        if not options.front:
            _log.info("serving through pyfuse3 alone, without fallocate and its like")
        if reason := compiled.why_not_used():
            _log.info("running more slowly, without machine code: %s", reason)
        tune_for_serving()

    def _wrap_front(self, fs: FileSystem) -> None:
        """An image on a quick disk that follows nobody gets none of this, and pays nothing."""
        io, front, seconds = fs.store.io, self._front, self._options.follow_seconds
        if seconds and not self._options.front:
            raise OSError(errno.ENOTSUP, "cannot follow with nofront: leave one of them out")
        origin = fs.origin.blocks.opened if fs.origin else None
        slow = self._options.front and (io._as_slow or (origin and origin.io._as_slow))
        if slow:
            FileReadAhead(front, self._calls.nodes, slow.chunks.capacity_bytes // 2)
        self._follower = Follower(fs, front, self._calls, seconds) if seconds else None
        if slow or seconds:
            self._slow_requests = SlowRequests(front, self._loop.note_waiting)

    def _root_tree(self, fs: FileSystem) -> FileTree:
        options = self._options
        for kind, name in ((Kind.SNAPSHOT, options.snapshot), (Kind.BRANCH, options.branch)):
            if name is not None:
                return open_tree(fs, kind, os.fsencode(name))
        return fs.main

    async def _serve(self) -> None:
        handled = [number for number in _STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
        with trio.open_signal_receiver(*handled) as signals:
            # The kernel is served until the other tasks have ended, since they may wait for it.
            async with trio.open_nursery() as outer:
                if self._slow_requests:
                    self._slow_requests.start(outer)
                outer.start_soon(self._serve_kernel)
                outer.start_soon(self._committer.run, self._timers.notice_activity)
                async with trio.open_nursery() as inner:
                    inner.start_soon(self._server.serve)
                    inner.start_soon(self._timers.commit_on_a_timer)
                    inner.start_soon(self._timers.maintain)
                    inner.start_soon(self._timers.release_origin)
                    inner.start_soon(self._timers.snapshot_on_a_timer, self._mount)
                    inner.start_soon(self._timers.report_lack_of_space)
                    inner.start_soon(self._stop_on_signal, signals)
                    if self._follower:
                        inner.start_soon(self._follower.run, self._server.move_to)
                    inner.start_soon(self._front.answer_put_off, self._timers.notice_activity)
                    await self._stopping.wait()
                    inner.cancel_scope.cancel()
                outer.cancel_scope.cancel()

    async def _serve_kernel(self) -> None:
        await self._loop.run()
        self._stopping.set()

    async def _stop_on_signal(self, signals: AsyncIterator[int]) -> None:
        number = self._early_signals[0] if self._early_signals else await anext(signals)
        _log.info("stopping on %s", signal.Signals(number).name)
        await self._mount.invalidation.collect_mappings()
        self._stopping.set()

    def _close(self, fs: FileSystem) -> OSError | None:
        """Make the last commit and unlock the image. Return what went wrong, if anything."""
        is_gone = fs.peril() is not None
        try:
            with contextlib.closing(fs):
                if fs.writable and not fs.failure:
                    # An orphan that stays is freed at the next mount.
                    with contextlib.suppress(OSError):
                        self._calls.nodes.release_all()
            reason = fs.failure
        except Exception as error:
            reason = error.strerror if isinstance(error, OSError) else None
            if reason is None:
                _log.critical("closing failed, which is a bug in fusefs", exc_info=True)
                reason = repr(error)
        if reason is None:
            _log.info("unmounted %s", self._mount_point)
            return None
        message = f"changes since the last commit are lost ({reason}): run `fusefs fsck`"
        if is_gone:
            message = "the image's file had been deleted or replaced, and what it held is gone now"
        _log.critical("%s", message)
        return OSError(errno.ENOENT if is_gone else errno.EIO, message)


def _log_in_foreground(log_descriptor: int) -> None:
    os.dup2(log_descriptor, 2)
