"""From the IMAGE that a user names to the PageIO that keeps it."""

from __future__ import annotations

import errno
import os
import stat
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from fusefs.storage.errors import ImageError

if TYPE_CHECKING:
    from fusefs.storage.pages.backends.file import FilePageIO
    from fusefs.storage.pages.backends.s3.hold import StoredHead
    from fusefs.storage.pages.disk_cache import DiskCache
    from fusefs.storage.pages.page_io import PageIO
    from fusefs.storage.pages.slow_io import SlowPageIO

S3_SCHEME = "s3://"

Undo = Callable[["PageIO"], None]  # It takes the last that had the image, open or closed.


def is_remote(location: str) -> bool:
    """Whether `location` is a URL, which must not be treated as a path of this machine."""
    return location.startswith(S3_SCHEME)


def is_on_backend_thread() -> bool:
    """A finalizer can find itself there, and must not use an image, which would wait for itself."""
    bulk = sys.modules.get("fusefs.storage.pages.backends.bulk")
    return bulk is not None and bool(bulk.is_current_thread())


def is_empty(location: str, io: PageIO) -> bool:
    """Whether a new image there would erase nothing. A device never is."""
    if is_remote(location):
        return io.page_count() == 0
    status = os.stat(location)
    return stat.S_ISREG(status.st_mode) and status.st_size == 0


def plan_undo(location: str, io: PageIO, *, is_new_file: bool) -> Undo:
    """Before an image is made: how to leave its location as it is now, if that is empty."""
    if not is_empty(location, io):
        return lambda _: None
    if is_new_file:
        return lambda _: os.unlink(location)
    if not is_remote(location):
        return lambda _: os.truncate(location, 0)
    from fusefs.storage.pages.backends.s3.image import S3PageIO

    before = cast(S3PageIO, io).survey()
    return lambda last: cast(S3PageIO, last).remove(before)


def open_page_io(
    location: str, *, writable: bool, create: bool = False, state: StoredHead | None = None
) -> PageIO:
    """Open a file, a block device or `s3://bucket/prefix`.

    A missing image is FileNotFoundError unless `create` is set, and a held one ImageBusyError.
    A remote image runs threads, so it must be opened in the process that will use it. Its
    reader can be given the `state` of another.
    """
    if not is_remote(location):
        from fusefs.storage.pages.backends.file import FilePageIO

        return FilePageIO(location, writable=writable, create=create)
    import importlib.util

    if importlib.util.find_spec("boto3") is None:
        raise ImageError(
            "an s3:// image needs boto3: install the s3 extra, or run `pip install boto3`",
            errno.ENOTSUP,
        )
    from fusefs.storage.pages.backends.s3 import open_url

    return open_url(location, writable=writable, create=create, state=state)


def state_of(location: str, io: PageIO) -> StoredHead | None:
    """Which state of a bucket was opened. A file has only one."""
    if not is_remote(location):
        return None
    from fusefs.storage.pages.backends.s3.image import S3PageIO

    return cast(S3PageIO, io).state


def disown_file(io: PageIO) -> None:
    cast("FilePageIO", io).disown()


def name_by_descriptor(io: PageIO) -> str:
    """A path to an open image's file, wherever that has gone."""
    return f"/dev/fd/{cast('FilePageIO', io).descriptor}"


def for_many_readers(
    io: PageIO,
    *,
    slow_disk: bool | None = None,
    cache_dir: str | None = None,
    cache_dir_bytes: int | None = None,
) -> PageIO:
    """The image as a SlowPageIO, unless it lies on a quick disk. It is closed on failure.

    Without `slow_disk` the disk is tried.
    """
    from fusefs.storage.pages.backends.disk_speed import is_slow
    from fusefs.storage.pages.backends.file import FilePageIO

    try:
        if isinstance(io, FilePageIO):
            if cache_dir and io.writable:
                raise ImageError("cache_dir serves a file only read-only: add ro, or leave it out")
            if slow_disk is None:
                slow_disk = io.is_on_network or is_slow(io.descriptor)
            if slow_disk or cache_dir:
                from fusefs.storage.pages.backends.slow_file import SlowFilePageIO

                io = SlowFilePageIO(io)
        if cache_dir and io._as_slow:
            from fusefs.storage.pages.disk_cache import DiskCache

            io._as_slow.chunks.disk = DiskCache(cache_dir, cache_dir_bytes)
            io._as_slow.chunks.disk.prepare()
    except BaseException:
        io.close()
        raise
    return io


def reader_through(io: PageIO, disk: DiskCache) -> SlowPageIO:
    """An open image's synced pages, for a thread to read and close. Each passes through `disk`."""
    from fusefs.storage.pages.backends.file import FilePageIO
    from fusefs.storage.pages.backends.slow_file import SlowFilePageIO

    if io.writable and not io.is_remote:
        raise ImageError("a cache on disk serves a file only read-only: mount it with -o ro")
    slow = SlowFilePageIO(io) if isinstance(io, FilePageIO) else io._as_slow
    assert slow
    return slow.reader_through(disk)
