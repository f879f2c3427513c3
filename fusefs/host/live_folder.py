"""A folder of the host that goes on changing, read by paths from its top.

Each path is walked by descriptors, so no symlink is followed, and never into our own mount.
"""

import errno
import os
import resource
import select
import stat
from collections.abc import Iterable
from contextlib import suppress
from time import monotonic
from typing import BinaryIO

from fusefs.host import mount_table
from fusefs.host.errors import ignoring
from fusefs.host.folder import FILE_FLAGS, path_for_xattrs
from fusefs.host.portable import ENODATA, O_PATH
from fusefs.host.this_process import path_of
from fusefs.quoting import printable

ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

_UNREADABLE = (*ABSENT, errno.ENOTSUP, errno.EACCES, ENODATA)
_PASSING_FLAGS = O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
_OPEN_FOLDERS = 128
_MANY_DESCRIPTORS = 512
_TRUSTED_SECONDS = 0.05  # For how long an open folder is taken to be the one at its path.


def join(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name


def _open_file(folder: int, name: bytes) -> int:
    """Each file that any program has open takes one of our descriptors."""
    file = os.open(name, FILE_FLAGS, dir_fd=folder)
    if file > _MANY_DESCRIPTORS:
        with suppress(OSError, ValueError):
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return file


class OwnMounts:
    """Where this process's own mount is seen. A request to it would never be answered."""

    def __init__(self) -> None:
        self._device = ""
        self._names: set[bytes] = set()
        self._table: BinaryIO | None = None

    def watch(self, device: str) -> None:
        self._device, self._table = device, mount_table.open_table()
        self._changes = select.poll()
        self._changes.register(self._table, select.POLLPRI)
        self._paths()

    def close(self) -> None:
        if self._table:
            self._table.close()
        self._table = None

    def has(self, folder: int, name: bytes) -> bool:
        """A folder above a mount point can be renamed unannounced, so only names are kept."""
        if self._table and (self._changes.poll(0) or name in self._names):
            return os.path.join(os.readlink(os.fsencode(path_of(folder))), name) in self._paths()
        return False

    def _paths(self) -> set[bytes]:
        """The mount of an image that lies in ours counts too."""
        table = mount_table.entries()
        own = [entry.path for entry in table if entry.device == self._device]
        own += [
            entry.path
            for entry in table
            if entry.is_fusefs and any(mount_table.is_within(entry.source, it) for it in own)
        ]
        paths = set(map(os.fsencode, own))
        self._names = set(map(os.path.basename, paths))
        return paths


class LiveFolder:
    def __init__(self, top: bytes, hidden: Iterable[bytes], own: OwnMounts) -> None:
        """`top` and `hidden` are absolute and hold no symlinks. What is hidden does not exist."""
        self.top, self._own = top, own
        prefix = top.rstrip(b"/") + b"/"
        self.hidden = {path[len(prefix) :] for path in hidden if path.startswith(prefix)}
        self._open: dict[bytes, int] = {}
        self._trusted_until = 0.0

    @property
    def is_open(self) -> bool:
        return bool(self._open)

    def close(self) -> None:
        """Close the open folders. The next call finds them anew."""
        while self._open:
            os.close(self._open.popitem()[1])

    def status(self, path: bytes) -> os.stat_result | None:
        try:
            folder, name = self._beside(path)
            return os.lstat(name, dir_fd=folder) if name else os.fstat(folder)
        except OSError as error:
            if error.errno in ABSENT:
                return None
            raise

    def names(self, path: bytes) -> list[bytes]:
        try:
            passing = self._folder(path)
            folder = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=passing)
        except OSError as error:
            if error.errno in ABSENT:
                return []
            raise
        try:
            return list(map(os.fsencode, os.listdir(folder)))
        finally:
            os.close(folder)

    def inode_numbers(self, path: bytes) -> Iterable[tuple[bytes, int, bool]]:
        """Each name with its inode's number and whether it is a folder, with no call for each."""
        folder = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self._folder(path))
        try:
            with os.scandir(folder) as found:
                for item in found:
                    name = os.fsencode(item.name)
                    if not self._own.has(folder, name):
                        yield name, item.inode(), item.is_dir(follow_symlinks=False)
        finally:
            os.close(folder)

    def hides_below(self, path: bytes) -> bool:
        return any(it.startswith(path + b"/") for it in self.hidden)

    def open(self, path: bytes) -> tuple[int, os.stat_result]:
        """A regular file, for the caller to close. Anything else there gives ESTALE."""
        with ignoring(*ABSENT):
            folder, name = self._beside(path)
            if stat.S_ISREG(os.lstat(name, dir_fd=folder).st_mode):  # Opening a device has effects.
                file = _open_file(folder, name)
                if stat.S_ISREG((status := os.fstat(file)).st_mode):
                    return file, status
                os.close(file)
        raise self.changed(path)

    def target(self, path: bytes) -> bytes:
        with ignoring(*ABSENT, errno.EINVAL):
            folder, name = self._beside(path)
            return os.readlink(name, dir_fd=folder)
        raise self.changed(path)

    def xattrs(self, path: bytes) -> dict[bytes, bytes]:
        """Those that this user may read."""
        values = {}
        with ignoring(*_UNREADABLE):
            folder, name = self._beside(path)
            file = path_for_xattrs(folder, name or b".")
            for key in os.listxattr(file, follow_symlinks=False):
                with ignoring(*_UNREADABLE):
                    values[os.fsencode(key)] = os.getxattr(file, key, follow_symlinks=False)
        return values

    def changed(self, path: bytes) -> OSError:
        message = "it has been removed or replaced on the host"
        return OSError(errno.ESTALE, message, os.path.join(self.top, path))

    def _beside(self, path: bytes) -> tuple[int, bytes]:
        above, _, name = path.rpartition(b"/")
        folder = self._folder(above)
        if path in self.hidden or name == b".." or self._own.has(folder, name):
            raise FileNotFoundError(errno.ENOENT, "it is hidden")
        return folder, name

    def _folder(self, path: bytes) -> int:
        """Its descriptor, which is good until the next call."""
        if (now := monotonic()) > self._trusted_until:
            self.close()
            self._trusted_until = now + _TRUSTED_SECONDS
        below = []
        while (folder := self._open.get(path)) is None:
            if not path:
                folder = self._open[path] = self._open_top()
                break
            path, _, name = path.rpartition(b"/")
            below.append(name)
        for name in reversed(below):
            if (path := join(path, name)) in self.hidden:
                raise FileNotFoundError(errno.ENOENT, "it is hidden")
            folder = self._enter(folder, name)
            if len(self._open) >= _OPEN_FOLDERS:
                self.close()
            self._open[path] = folder
        return folder

    def _enter(self, folder: int, name: bytes) -> int:
        if name == b".." or self._own.has(folder, name):
            raise FileNotFoundError(errno.ENOENT, "it is hidden")
        return os.open(name, _PASSING_FLAGS, dir_fd=folder)

    def _open_top(self) -> int:
        folder = os.open("/", _PASSING_FLAGS)
        for name in filter(None, self.top.split(b"/")):
            above = folder
            try:
                folder = self._enter(above, name)
            except OSError as error:
                if error.errno not in ABSENT:
                    raise
                problem = f"the tree depends on the folder {printable(self.top)}, which is gone"
                raise OSError(errno.ENODEV, f"{problem}: put it back") from None
            finally:
                os.close(above)
        return folder
