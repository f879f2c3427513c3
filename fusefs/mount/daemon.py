"""A daemon's life: open the image, mount it, serve, commit, unlock, and tell whoever waits."""

import contextlib
import ctypes
import errno
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable

import trio

from fusefs.control import address, images, mount_table, registry
from fusefs.control.requests.trees import open_tree
from fusefs.fs.catalog import Kind
from fusefs.fs.tree import FileTree
from fusefs.fs.volume import DEFAULT_CACHE_BYTES, Volume
from fusefs.mount import log, session, temp_folders
from fusefs.mount.control_server import ControlServer
from fusefs.mount.housekeeping import Housekeeper
from fusefs.mount.live_mount import LiveMount
from fusefs.mount.operations import Operations
from fusefs.mount.options import Options
from fusefs.mount.request_loop import RequestLoop
from storage.header import Settings
from storage.page_io.location import is_remote

_log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_FLUSH_SECONDS = 10.0
# The caches are large and hold few cycles, so frequent collections would only rescan them.
_GC_THRESHOLDS = (50_000, 20, 100)


class Daemon:
    def __init__(self, image: str, mount_point: str, options: Options) -> None:
        self._image = image
        self._mount_point = mount_point
        self._options = options
        self._stopping = trio.Event()
        self._early_signals: list[int] = []

    def create_image(self, passphrase: Callable[[], str]) -> None:
        """Make the image if it is missing. A passphrase file asks for an encrypted one."""
        if images.is_missing(self._image):
            secret = passphrase if self._options.passfile is not None else None
            with contextlib.suppress(FileExistsError):
                images.make_image(self._image, Settings(), passphrase=secret)

    def run(
        self, passphrase: Callable[[], str], go_background: Callable[[int], None] | None
    ) -> int:
        """Raise if it cannot mount. After that, failures are logged and give the exit code."""
        options = self._options
        registry.import_requests()
        io = images.open_io(self._image, writable=not options.read_only)
        cache_bytes = options.cache_bytes or DEFAULT_CACHE_BYTES
        volume = Volume.open(io, passphrase=passphrase, cache_bytes=cache_bytes)
        try:
            self._attach(volume, go_background)
        except BaseException:
            volume.close()
            raise
        failure = None
        try:
            trio.run(self._serve)
        except BaseException:
            _log.critical("the daemon failed, which is a bug in fusefs", exc_info=True)
            failure = OSError(errno.EIO, "the daemon failed: see its log, and run `fusefs fsck`")
        failure = self._close(volume) or failure
        session.detach(self._mount.entry)
        self._server.close(failure)
        return 1 if failure else 0

    def _attach(self, volume: Volume, go_background: Callable[[int], None] | None) -> None:
        options = self._options
        key = address.image_key(self._image)
        source = self._image if is_remote(self._image) else os.path.realpath(self._image)
        self._operations = Operations(
            volume,
            self._root_tree(volume),
            sync_directories=not options.kernel_flags.isdisjoint(("sync", "dirsync")),
        )
        log_descriptor, log_path = (
            log.open_log(options.log) if go_background or options.log else (2, None)
        )
        self._housekeeper = Housekeeper(volume, options.commit_seconds)
        self._loop = RequestLoop(
            poll=options.poll, after_requests=self._housekeeper.notice_activity
        )
        # From here to the last commit, a signal only asks for an orderly end.
        for number in _STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, lambda received, _: self._early_signals.append(received))
        temp_folders.settle(self._mount_point)
        os.chdir("/")
        entry = session.attach(self._operations, source, self._mount_point, options)
        try:
            self._mount = LiveMount(self._operations, entry, log_path)
            self._server = ControlServer(
                volume,
                self._mount,
                key,
                is_unmounted=self._loop.is_unmounted,
                after_step=self._housekeeper.notice_activity,
                stop=self._stopping.set,
            )
            (go_background or _log_in_foreground)(log_descriptor)
        except BaseException:
            session.detach(entry)
            raise
        log.log_to_standard_error()
        _log.info("mounted %s at %s", source, self._mount_point)
        gc.freeze()
        gc.set_threshold(*_GC_THRESHOLDS)

    def _root_tree(self, volume: Volume) -> FileTree:
        options = self._options
        for kind, name in ((Kind.SNAPSHOT, options.snapshot), (Kind.BRANCH, options.branch)):
            if name is not None:
                return open_tree(volume, kind, os.fsencode(name))
        return volume.main

    async def _serve(self) -> None:
        handled = [number for number in _STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
        with trio.open_signal_receiver(*handled) as signals:
            # The kernel is served until the other tasks have ended, since they may wait for it.
            async with trio.open_nursery() as outer:
                outer.start_soon(self._serve_kernel)
                async with trio.open_nursery() as inner:
                    inner.start_soon(self._server.serve)
                    inner.start_soon(self._housekeeper.commit_on_a_timer)
                    inner.start_soon(self._housekeeper.maintain)
                    inner.start_soon(self._stop_on_signal, signals)
                    await self._stopping.wait()
                    inner.cancel_scope.cancel()
                outer.cancel_scope.cancel()

    async def _serve_kernel(self) -> None:
        await self._loop.run()
        self._stopping.set()

    async def _stop_on_signal(self, signals: AsyncIterator[int]) -> None:
        number = self._early_signals[0] if self._early_signals else await anext(signals)
        _log.info("stopping on %s", signal.Signals(number).name)
        entry = self._mount.entry
        # Only a file that is open for writing can have changes in a shared mapping.
        has_writers = any(handle & 1 for handle in self._operations.nodes.open_counts)
        if has_writers and mount_table.at(entry.path) == entry:
            with trio.move_on_after(_FLUSH_SECONDS):
                await trio.to_thread.run_sync(_flush_mappings, entry.path, abandon_on_cancel=True)
        self._stopping.set()

    def _close(self, volume: Volume) -> OSError | None:
        """Make the last commit and unlock the image. Return what went wrong, if anything."""
        try:
            with contextlib.closing(volume):
                if volume.writable and not volume.failure:
                    # An orphan that stays is freed at the next mount.
                    with contextlib.suppress(OSError):
                        self._operations.nodes.release_all()
            reason = volume.failure
        except Exception as error:
            reason = error.strerror if isinstance(error, OSError) else None
            if reason is None:
                _log.critical("closing failed, which is a bug in fusefs", exc_info=True)
                reason = repr(error)
        if reason is None:
            _log.info("unmounted %s", self._mount_point)
            return None
        message = f"changes since the last commit are lost ({reason}): run `fusefs fsck`"
        _log.critical("%s", message)
        return OSError(errno.EIO, message)


def _log_in_foreground(log_descriptor: int) -> None:
    os.dup2(log_descriptor, 2)


def _flush_mappings(mount_point: str) -> None:
    """Have the kernel send the dirty pages of shared mappings, while we still serve it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(mount_point, os.O_RDONLY)
        ctypes.CDLL(None).syncfs(descriptor)
        os.close(descriptor)
