"""From the IMAGE that a user names to the PageIO that keeps it."""

from __future__ import annotations

import errno
import os
import re
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from fusefs.storage.errors import ImageBusyError, ImageError, read_only_url

if TYPE_CHECKING:
    from fusefs.storage.pages.backends.file import FilePageIO
    from fusefs.storage.pages.backends.s3.image import S3PageIO
    from fusefs.storage.pages.backends.web.image import WebPageIO
    from fusefs.storage.pages.disk_cache import DiskCache
    from fusefs.storage.pages.page_io import PageIO
    from fusefs.storage.pages.slow_io import SlowPageIO

S3_SCHEME = "s3://"
_WEB_SCHEMES = ("https://", "http://")

Undo = Callable[["PageIO"], None]  # It takes the last that had the image, open or closed.


def is_remote(location: str) -> bool:
    """Whether `location` is a URL, which must not be treated as a path of this machine."""
    return location.startswith(S3_SCHEME) or is_web(location)


def is_web(location: str) -> bool:
    return location.startswith(_WEB_SCHEMES)


def shown(location: str) -> str:
    """Without the secrets that a URL may hold: its user, password and query."""
    if not is_web(location):
        return location
    scheme, _, rest = location.partition("://")
    site = re.split("[/?#]", rest)[0]
    # Without a port after its colon, it is the start of a password that was not escaped.
    is_whole = re.fullmatch(r"(.*@)?([^:]*|\[.*\])(:\d*)?", site, re.DOTALL)
    rest = rest[(site if is_whole else rest).rfind("@") + 1 :]
    return f"{scheme}://{re.split('[?#]', rest)[0]}"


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
    before = cast("S3PageIO", io).survey()
    return lambda last: cast("S3PageIO", last).remove(before)


def open_page_io(
    location: str,
    *,
    writable: bool,
    create: bool = False,
    state: Any = None,
    wait: float = 0,
    on_wait: Callable[[], None] | None = None,
    alone: bool = False,
) -> PageIO:
    """Open a file, a block device, `s3://bucket/prefix` or `https://...`.

    A missing image is FileNotFoundError unless `create` is set, and one that is still held after
    `wait` seconds ImageBusyError. A file's reader that is `alone` has no writer beside it, and
    such a writer no reader. A reader can be given the `state` of another. A remote image runs
    threads, so it must be opened in the process that will use it.
    """
    if not is_remote(location):
        attempt = partial(_open_file, location, writable, create, state, alone)
        if not wait:
            return attempt()
        from fusefs.storage.pages.backends.file_queue import FileQueue
        from fusefs.storage.pages.queueing import in_turn

        if not writable:
            with suppress(ImageBusyError):  # Beside a writer, it takes nobody's turn.
                return attempt()
        return in_turn(attempt, FileQueue(location), wait, on_wait)
    if is_web(location):
        return _open_web(location, writable, state)
    import importlib.util

    if importlib.util.find_spec("boto3") is None:
        raise ImageError(
            "an s3:// image needs boto3: install the s3 extra, or run `pip install boto3`",
            errno.ENOTSUP,
        )
    from fusefs.storage.pages.backends.s3 import open_url

    return open_url(
        location, writable=writable, create=create, state=state, wait=wait, on_wait=on_wait
    )


def _open_file(path: str, writable: bool, create: bool, state: Any, alone: bool) -> PageIO:
    from fusefs.storage.file_block.header import Feature, has_feature
    from fusefs.storage.pages.backends.file import FilePageIO

    may_share = None if alone else partial(has_feature, feature=Feature.READERS)
    io = FilePageIO(path, writable=writable, create=create, may_share=may_share)
    if state and io._sharing:
        io._sharing.adopt(state)  # If nobody holds that any more, the newest will do.
    return io


def _open_web(url: str, writable: bool, state: Any) -> PageIO:
    if writable:
        raise read_only_url()
    from fusefs.storage.pages.backends.web.client import WebClient
    from fusefs.storage.pages.backends.web.image import WebPageIO

    client = WebClient(url)
    try:
        return WebPageIO(client, state)
    except BaseException:
        client.close()
        raise


def is_shared(io: PageIO) -> bool:
    """Whether this reader may have a writer beside it."""
    from fusefs.storage.pages.published import PublishedPageIO

    return isinstance(io, PublishedPageIO) and (io.is_remote or io._sharing is not None)


def is_behind(io: PageIO) -> bool:
    """Whether a file's writer has committed since this reader's state."""
    with suppress(OSError):
        return bool(io._sharing and io._sharing.state and not io._sharing.is_newest())
    return False


def state_of(location: str, io: PageIO) -> object:
    """Which state was opened, if there can be several."""
    if not is_remote(location):
        return io._sharing and io._sharing.state
    return cast("S3PageIO | WebPageIO", io).state


def bucket_writer(location: str, io: PageIO) -> S3PageIO | None:
    """For one who wants a short hold, and to know whether it was lost."""
    return cast("S3PageIO", io) if location.startswith(S3_SCHEME) and io.writable else None


def disown_file(io: PageIO) -> None:
    cast("FilePageIO", io).disown()


def path_of_file(io: PageIO) -> str | None:
    """Where it was when it was opened. None unless it is a plain file's."""
    return getattr(io, "_real_path", None)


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
