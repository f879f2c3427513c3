"""What Linux names in its own way, with what stands in for it on other systems."""

import errno
import fcntl
import os
import sys
from contextlib import suppress

from fusefs.host import libc

O_PATH: int = getattr(os, "O_PATH", os.O_RDONLY)
ENODATA: int = getattr(errno, "ENODATA", getattr(errno, "ENOATTR", errno.ENOENT))

PUNCH_HOLE_KEEP_SIZE = 0x03
UNSUPPORTED = (errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, errno.ENODEV)

_START_WRITEBACK = 2  # SYNC_FILE_RANGE_WRITE


def read_range(file: int, start: int, size_bytes: int) -> bytes:
    """It is short only where the file ends, which pread does not promise."""
    data = b""
    while len(data) < size_bytes and (
        more := os.pread(file, size_bytes - len(data), start + len(data))
    ):
        data += more
    return data


def sync_data(file: int) -> None:
    if sys.platform == "darwin":  # Its fsync leaves the data in the disk's own cache.
        try:
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (*UNSUPPORTED, errno.ENOTTY):  # As on a network disk.
                raise
    getattr(os, "fdatasync", os.fsync)(file)


def fallocate(file: int, mode: int, start: int, size_bytes: int) -> bool:
    """False if the system or its file system cannot do it."""
    if sys.platform != "linux":
        return False
    from ctypes import c_int64

    name = "fallocate64" if libc.function("fallocate64") else "fallocate"
    try:
        libc.call(name, file, mode, c_int64(start), c_int64(size_bytes))
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
        return False
    return True


def start_writeback(file: int, start: int = 0, size_bytes: int = 0) -> None:
    """Of a range, or of all. This does not wait, so the next sync still reports any error."""
    from ctypes import c_int64

    with suppress(OSError):
        libc.call("sync_file_range", file, c_int64(start), c_int64(size_bytes), _START_WRITEBACK)


def drop_from_cache(file: int, start: int, size_bytes: int) -> None:
    """Only what has reached the disk goes."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file, start, size_bytes, os.POSIX_FADV_DONTNEED)
