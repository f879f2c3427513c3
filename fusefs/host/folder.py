"""A folder of the host, read as a tree. It goes by descriptors, so no symlink is followed."""

from __future__ import annotations

import errno
import os
import stat
import sys
from collections.abc import Iterable, Iterator

from fusefs.host import proc, writers
from fusefs.host.portable import read_range
from fusefs.sorted_records import SortedRecords

Identity = tuple[int, int]

TICK_NS = 20 * 10**6  # Twice the longest tick of the clock that stamps files.

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# O_NONBLOCK keeps a file that has just become a FIFO from hanging the open.
FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_OPEN_FOLDERS = 32
_SECOND_NS = 10**9
_COARSE_TICK_NS = 2 * _SECOND_NS  # For file systems that store whole or even seconds.


def tick_ns(ctime_ns: int) -> int:
    """How long after this time a host file may change again without getting another."""
    return TICK_NS if ctime_ns % _SECOND_NS else _COARSE_TICK_NS


def identity_of(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def path_for_xattrs(folder: int, name: bytes) -> bytes:
    """The xattr calls take no folder's descriptor, and a symlink or device cannot be opened."""
    return b"/proc/self/fd/%d/%s" % (folder, name)


class HostFile:
    """A file of any type, as it was when it was looked up."""

    def __init__(self, folder: HostFile | None, name: bytes, status: os.stat_result) -> None:
        self.folder, self.name, self.status = folder, name, status
        self.depth: int = folder.depth + 1 if folder else 0
        self.number = status.st_dev << 64 | status.st_ino
        self.mode, self.uid, self.gid = status.st_mode, status.st_uid, status.st_gid
        self.nlink, self.size = status.st_nlink, status.st_size
        self.atime_ns, self.mtime_ns = status.st_atime_ns, status.st_mtime_ns
        self.ctime_ns = status.st_ctime_ns
        self.is_directory = stat.S_ISDIR(status.st_mode)


class HostFolder:
    """It stands in one folder at a time, and keeps only the nearest folders above that open."""

    def __init__(self, top: int) -> None:
        """The descriptor stays the caller's. It may also be a lone regular file's."""
        self._top = self._here = HostFile(None, b"", os.fstat(top))
        own = os.open(".", _FOLDER_FLAGS, dir_fd=top) if self._top.is_directory else os.dup(top)
        self._way: list[int | Identity] = [own]  # From the top to here. The last is always open.
        self._folder = own
        self._file: tuple[HostFile, int] | None = None
        self._has_leases: dict[int, bool] = {}  # By device.

    def close(self) -> None:
        if self._file:
            self._way.append(self._file[1])
            self._file = None
        while self._way:
            if isinstance(folder := self._way.pop(), int):
                os.close(folder)

    def top(self) -> HostFile:
        return self._top

    def lookup(self, folder: HostFile, name: bytes) -> HostFile | None:
        if name == b".." or b"/" in name:
            raise OSError(errno.EINVAL, "it is not a plain name")
        try:
            return HostFile(folder, name, os.lstat(name, dir_fd=self.descriptor(folder)))
        except FileNotFoundError:
            return None

    def names(self, folder: HostFile) -> Iterator[bytes]:
        names, encoding = SortedRecords(), sys.getfilesystemencoding()
        with os.scandir(self.descriptor(folder)) as found:
            for item in found:
                names.add(item.name.encode(encoding, "surrogateescape"))
        return iter(names)

    def current(self, node: HostFile) -> HostFile:
        """Only the file that is being read is looked at again."""
        if self._file and self._file[0] is node:
            return HostFile(node.folder, node.name, os.fstat(self._file[1]))
        return node

    def may_change_unseen(self, node: HostFile) -> bool:
        """A writer may have it mapped, and a store to a page that is dirty moves no time."""
        if not (stat.S_ISREG(node.mode) and writers.has_writer(file := self.descriptor(node))):
            return False
        if (device := node.status.st_dev) not in self._has_leases:
            self._has_leases[device] = writers.has_leases(proc.link(f"self/fd/{file}"))
        return self._has_leases[device]

    def xattrs(self, node: HostFile) -> dict[bytes, bytes]:
        if is_open := node.is_directory or stat.S_ISREG(node.mode):
            file: int | bytes = self.descriptor(node)
        else:
            file = path_for_xattrs(self.beside(node), node.name)
        if sys.platform != "linux":
            return {}
        try:
            names = os.listxattr(file, follow_symlinks=is_open)
        except OSError as error:
            if error.errno in (errno.ENOTSUP, errno.ENOENT):  # The second: /proc is missing.
                return {}
            raise
        values = {}
        for name in names:
            values[os.fsencode(name)] = os.getxattr(file, name, follow_symlinks=is_open)
        return values

    def target(self, node: HostFile) -> bytes:
        return os.readlink(node.name, dir_fd=self.beside(node)) if stat.S_ISLNK(node.mode) else b""

    def device(self, node: HostFile) -> tuple[int, int]:
        return os.major(node.status.st_rdev), os.minor(node.status.st_rdev)

    def ranges(self, node: HostFile) -> Iterable[tuple[int, int]]:
        has_holes = node.status.st_blocks * 512 < node.size
        return self._data_ranges(node) if has_holes else ((0, node.size),)

    def read(self, node: HostFile, offset: int, size_bytes: int) -> bytes:
        data = read_range(self.descriptor(node), offset, size_bytes)
        if len(data) < size_bytes:
            raise OSError(errno.EAGAIN, "it shrank while it was read: try again")
        return data

    def beside(self, node: HostFile) -> int:
        """The descriptor of the folder that holds it."""
        return self.descriptor(node.folder or node)

    def descriptor(self, node: HostFile) -> int:
        """Of a folder or a regular file. It is good until the next call."""
        if node is self._here:
            return self._folder
        if node.is_directory:
            self._go_to(node)
            return self._folder
        if self._file and self._file[0] is node:
            return self._file[1]
        folder = self._folder if node.folder is self._here else self.beside(node)
        file = os.open(node.name, FILE_FLAGS, dir_fd=folder)
        last, self._file = self._file, (node, file)
        if last:
            os.close(last[1])
        return file

    def _go_to(self, goal: HostFile) -> None:
        below = []
        while goal is not self._here:
            if goal.folder and goal.depth >= self._here.depth:
                below.append(goal)
                goal = goal.folder
            else:
                self._up()
        for folder in reversed(below):
            self._down(folder)

    def _down(self, folder: HostFile) -> None:
        way = self._way
        self._folder = os.open(folder.name, _FOLDER_FLAGS, dir_fd=self._folder)
        self._here = folder
        way.append(self._folder)
        if len(way) > _OPEN_FOLDERS and isinstance(far := way[-_OPEN_FOLDERS - 1], int):
            way[-_OPEN_FOLDERS - 1] = identity_of(os.fstat(far))
            os.close(far)

    def _up(self) -> None:
        parent = self._way[-2]
        if not isinstance(parent, int):
            expected, parent = parent, os.open("..", _FOLDER_FLAGS, dir_fd=self._folder)
            if identity_of(os.fstat(parent)) != expected:
                os.close(parent)
                raise OSError(errno.ESTALE, "a folder was moved meanwhile: try again")
        self._way[-2:] = [parent]
        child, self._folder, self._here = self._folder, parent, self._here.folder or self._top
        os.close(child)

    def _data_ranges(self, node: HostFile) -> Iterator[tuple[int, int]]:
        end = 0
        while end < node.size:
            file = self.descriptor(node)
            try:
                start = os.lseek(file, end, os.SEEK_DATA)
                end = min(node.size, os.lseek(file, start, os.SEEK_HOLE))
            except OSError as error:
                if error.errno != errno.ENXIO:  # The host cannot tell, so all the rest is read.
                    yield end, node.size - end
                return
            if start < end:
                yield start, end - start
