"""Letting file watchers hear of what a command has changed.

inotify hears only of calls that pass through the kernel. So a child process repeats each change as
an ordinary call, and the mount reports success to that process alone, and does nothing. It is a
process because a thread that waited for its own daemon could never be killed.
"""

import errno
import itertools
import os
import signal
import stat
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple, NoReturn

import trio

from fusefs.fs.records.inode import Inode
from fusefs.host import libc, linux, processes
from fusefs.host.mount_table import MountEntry, device_of
from fusefs.mount.cache.status import CACHE_SECONDS, Status
from fusefs.mount.cache.views import FOLDERS_SLOT, SLOT_SHIFT

_PATIENCE_SECONDS = 5.0  # For one call. A lease or another program's lock may hold it up.
_POLL_SECONDS = 0.001
_FIRST_GHOST = FOLDERS_SLOT << SLOT_SHIFT | 16


class Event(NamedTuple):
    """What became of one name. A type is as `stat.S_IFMT` gives it, or 0 for none."""

    folder_node: int
    folder_path: bytes  # From the mount point.
    name: bytes
    removed_type: int
    present_type: int
    is_new: bool


class Echo:
    """While `pid` is set, that process's requests come here.

    It is shown ghosts: nodes of no file, whose entries the kernel may not keep for anybody else.
    """

    def __init__(self) -> None:
        self.pid: int | None = None
        self._to_remove: dict[tuple[int, bytes], int] = {}
        self._to_make: set[tuple[int, bytes]] = set()
        self._shown: tuple[int, bytes] | None = None
        self._ghosts = itertools.count(_FIRST_GHOST)
        self._call_count = 0

    async def play(self, mount: MountEntry, events: list[Event]) -> None:
        self._to_remove = {
            (e.folder_node, e.name): e.removed_type for e in events if e.removed_type
        }
        self._to_make = {(e.folder_node, e.name) for e in events if e.is_new}
        libc.function("utimensat")  # The child must not need the loader's lock.
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pid = os.fork()  # The child takes no lock that one of our threads could hold.
        except OSError:
            return
        if not pid:
            _repeat_all(mount, events)
        self.pid = pid
        seen_count, deadline = -1, 0.0
        while not os.waitpid(pid, os.WNOHANG)[0]:
            if self._call_count != seen_count:
                seen_count, deadline = self._call_count, trio.current_time() + _PATIENCE_SECONDS
            elif trio.current_time() > deadline:
                os.kill(pid, signal.SIGKILL)
            await trio.sleep(_POLL_SECONDS)
        self.pid, self._to_remove, self._to_make = None, {}, set()

    def lookup(self, parent: int, name: bytes) -> Status | None:
        """None where the truth will do."""
        self._call_count += 1
        self._shown = None
        if file_type := self._to_remove.pop((parent, name), 0):
            self._shown = parent, name
            return self._ghost(file_type)
        if (parent, name) in self._to_make:
            self._to_make.remove((parent, name))
            raise OSError(errno.ENOENT, "it is about to be made")
        return None

    def remove(self, parent: int, name: bytes) -> None:
        """The kernel may have found a real file in its cache, which it must not take for gone."""
        shown, self._shown = self._shown, None
        if shown != (parent, name):
            self._to_remove.pop((parent, name), None)
            raise OSError(errno.EBUSY, "it is no ghost")

    def make(self, mode: int) -> Status:
        return self._ghost(stat.S_IFMT(mode))

    def notice_call(self) -> None:
        self._call_count += 1

    def _ghost(self, file_type: int) -> Status:
        mode = (stat.S_IFDIR if file_type == stat.S_IFDIR else stat.S_IFREG) | 0o700
        ghost = Inode(0, mode, os.geteuid(), os.getegid(), 0)
        ghost.nlink = 1
        return next(self._ghosts), ghost, 0, 0, CACHE_SECONDS


def _repeat_all(mount: MountEntry, events: Iterable[Event]) -> NoReturn:
    try:
        signal.set_wakeup_fd(-1)
        os.closerange(3, max(processes.own_descriptors()) + 1)
        for path, group in itertools.groupby(events, lambda event: event.folder_path):
            with suppress(OSError):
                folder = os.open(os.fsencode(mount.path) + path, os.O_PATH | os.O_DIRECTORY)
                try:
                    # Anywhere else, as after an unmount, the calls would be real.
                    if device_of(os.fstat(folder)) == mount.device:
                        for event in group:
                            _repeat(mount, folder, event)
                finally:
                    os.close(folder)
    finally:
        os._exit(0)


def _repeat(mount: MountEntry, folder: int, event: Event) -> None:
    name = event.name
    if event.removed_type:
        with suppress(OSError):
            (os.rmdir if event.removed_type == stat.S_IFDIR else os.unlink)(name, dir_fd=folder)
    if event.is_new:
        with suppress(OSError):
            (os.mkdir if event.present_type == stat.S_IFDIR else os.mknod)(name, dir_fd=folder)
    if not event.present_type:
        return
    with suppress(OSError):
        status = os.lstat(name, dir_fd=folder)
        if device_of(status) == mount.device:
            with suppress(OSError):
                linux.mark_modified(folder, name)
            if stat.S_ISREG(status.st_mode):
                flags = os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
                os.close(os.open(name, flags, dir_fd=folder))
