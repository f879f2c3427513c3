"""Reading a folder of the host, or one file."""

import errno
import os
import stat
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice

from fusefs.transfer import host
from fusefs.transfer.entry import Entry, HardLinks, Notes, Range

_SORTED_NAMES = 16384
# O_NONBLOCK keeps a file that has just become a FIFO from hanging the open.
_FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY

# It takes a path, and whether that is a folder.
LeavesOut = Callable[[bytes, bool], bool]


def read_folder(
    top: int, label: bytes, image: host.Identity | None, notes: Notes, leaves_out: LeavesOut
) -> Generator[Entry, None, None]:
    """Errors call the folder `label`. The image that is being filled is left out."""
    with closing(host.Cursor(top)) as cursor:
        reader = _FolderReader(cursor, label, image, notes)
        try:
            yield from reader.entries(leaves_out)
        except OSError as error:
            raise reader.named(error) from None


def read_file(file: int, label: bytes) -> Generator[Entry, None, None]:
    status = os.fstat(file)
    if not status.st_size and os.pread(file, 1, 0):  # As in /proc.
        raise OSError(errno.EINVAL, "it does not tell its size: copy it to a file first", label)
    yield _regular(os.path.basename(label), file, status, label)


def read_paths(
    top: int, label: bytes, paths: Iterable[bytes], failures: list[tuple[bytes, int]]
) -> Generator[Entry, None, None]:
    """Only these paths, each folder just before what it holds.

    One that is forbidden or has gone is added to `failures` with its errno, and left out.
    """
    with closing(host.Cursor(top)) as cursor:
        reader = _FolderReader(cursor, label, None, Notes())
        try:
            yield from reader.chosen(paths, failures)
        except OSError as error:
            raise reader.named(error) from None


class _FolderReader:
    def __init__(
        self, cursor: host.Cursor, label: bytes, image: host.Identity | None, notes: Notes
    ) -> None:
        self._cursor = cursor
        self._top = os.path.join(label, b"")
        self._image = image
        self._notes = notes
        self._links = HardLinks()
        self._path = b""

    def named(self, error: OSError) -> OSError:
        error.filename = self._top + self._path
        return error

    def entries(self, leaves_out: LeavesOut) -> Iterator[Entry]:
        cursor = self._cursor
        waiting = [(yield from self._folder(leaves_out))]
        while waiting:
            if waiting[-1]:
                name = waiting[-1].pop()
                self._path = cursor.prefix + name
                cursor.down(name)
                waiting.append((yield from self._folder(leaves_out)))
            else:
                waiting.pop()
                if waiting:
                    cursor.up()

    def chosen(self, paths: Iterable[bytes], failures: list[tuple[bytes, int]]) -> Iterator[Entry]:
        cursor = self._cursor
        for path in paths:
            self._path, status = path, None
            while not path.startswith(cursor.prefix):
                cursor.up()
            name = path[len(cursor.prefix) :]
            try:
                if b"/" in name:
                    raise OSError(errno.ENOENT, "its folder has gone")
                status = os.stat(name or b".", dir_fd=cursor.folder, follow_symlinks=False)
                if stat.S_ISDIR(status.st_mode):
                    if name:
                        cursor.down(name)
                    yield Entry(*_common(self._path, status), _xattrs(cursor.folder))
                else:
                    yield from self._other(cursor.folder, name, status)
            except (PermissionError, FileNotFoundError) as error:
                if not path:
                    raise
                failures.append((path, error.errno or errno.EIO))
                if status:
                    self._links.forget(host.identity_of(status))

    def _folder(self, leaves_out: LeavesOut) -> Generator[Entry, None, list[bytes]]:
        """Yield the cursor's folder and what it holds, but return the folders in it, last first."""
        folder = self._cursor.folder
        yield Entry(*_common(self._path, os.fstat(folder)), _xattrs(folder))
        folders = []
        with os.scandir(folder) as found:
            while names := sorted(os.fsencode(item.name) for item in islice(found, _SORTED_NAMES)):
                for name in names:
                    self._path = self._cursor.prefix + name
                    status = os.stat(name, dir_fd=folder, follow_symlinks=False)
                    if leaves_out(self._path, stat.S_ISDIR(status.st_mode)):
                        continue
                    if stat.S_ISDIR(status.st_mode):
                        folders.append(name)
                    else:
                        yield from self._other(folder, name, status)
        return folders[::-1]

    def _other(self, folder: int, name: bytes, status: os.stat_result) -> Iterator[Entry]:
        identity, mode, common = (
            host.identity_of(status),
            status.st_mode,
            _common(self._path, status),
        )
        if identity == self._image:
            self._notes.add(self._path, "left out, since it is the image itself")
        elif stat.S_ISSOCK(mode):
            self._notes.add(self._path, "left out, since it is a socket")
        elif first := self._links.earlier_path(identity, self._path, status.st_nlink):
            yield Entry(*common, same_as=first)
        elif stat.S_ISREG(mode):
            file = os.open(name, _FILE_FLAGS, dir_fd=folder)
            try:
                yield _regular(self._path, file, status, self._top + self._path)
            finally:
                os.close(file)
        else:
            yield Entry(
                *common,
                _xattrs(host.path_for_xattrs(folder, name)),
                target=os.readlink(name, dir_fd=folder) if stat.S_ISLNK(mode) else b"",
                device=(os.major(status.st_rdev), os.minor(status.st_rdev)),
            )


def _common(path: bytes, status: os.stat_result) -> tuple[bytes, int, int, int, int, int]:
    times_ns = status.st_atime_ns, status.st_mtime_ns
    return path, status.st_mode, status.st_uid, status.st_gid, *times_ns


def _regular(path: bytes, file: int, status: os.stat_result, label: bytes) -> Entry:
    size = status.st_size
    has_holes = status.st_blocks * 512 < size
    ranges = _data_ranges(file, size) if has_holes else ((0, size),)
    return Entry(*_common(path, status), _xattrs(file), size, ranges, partial(_read, file, label))


def _read(file: int, label: bytes, offset: int, size_bytes: int) -> bytes:
    data = b""
    try:
        while len(data) < size_bytes:
            more = os.pread(file, size_bytes - len(data), offset + len(data))
            if not more:
                raise OSError(errno.EAGAIN, "it shrank while it was read: try again")
            data += more
    except OSError as error:
        error.filename = label
        raise
    return data


def _data_ranges(file: int, size: int) -> Iterator[Range]:
    end = 0
    while end < size:
        try:
            start = os.lseek(file, end, os.SEEK_DATA)
            end = min(size, os.lseek(file, start, os.SEEK_HOLE))
        except OSError as error:
            if error.errno != errno.ENXIO:  # The host cannot tell, so all the rest is read.
                yield end, size - end
            return
        if start < end:
            yield start, end - start


def _xattrs(file: int | bytes) -> dict[bytes, bytes]:
    if sys.platform != "linux":
        return {}
    follow = isinstance(file, int)
    try:
        names = os.listxattr(file, follow_symlinks=follow)
    except OSError as error:
        if error.errno in (errno.ENOTSUP, errno.ENOENT):  # The second means that /proc is missing.
            return {}
        raise
    return {os.fsencode(name): os.getxattr(file, name, follow_symlinks=follow) for name in names}
