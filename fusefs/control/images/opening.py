"""Opening and making images on behalf of a command, with errors that name the remedy."""

import contextlib
import errno
import os
import time
from collections.abc import Callable

from fusefs.control.socket.client import daemon_of_image
from fusefs.fs.file_system import FileSystem
from fusefs.storage import PageIO, Settings, Store
from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.location import Undo, is_empty, is_remote, open_page_io, plan_undo

# A killed daemon's lock outlives its socket by a moment.
_LOCK_WAIT_SECONDS = 0.5
_LOCK_POLL_SECONDS = 0.02

_REMEDIES = {
    errno.ENOENT: "no such image: check the path, or make one with `fusefs mkfs`",
    errno.EACCES: "permission denied: check the image's owner and mode, or only read it (-o ro)",
    errno.EROFS: "the image lies on a read-only file system: copy it, or only read it (-o ro)",
}


def open_io(location: str, *, writable: bool, create: bool = False) -> PageIO:
    """Open and lock an image, after waiting for a daemon that is closing it."""
    if not is_remote(location) and os.path.isdir(location):
        raise ImageError(
            "this is a folder: give the path of an image, or check a mount with `fusefs scrub`",
            errno.EISDIR,
        )
    daemon = daemon_of_image(location)
    if daemon:
        daemon.close()
        if not daemon.writable and is_remote(location):
            daemon = None  # A bucket's reader is in nobody's way.
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while True:
        try:
            return open_page_io(location, writable=writable, create=create)
        except ImageBusyError:
            if daemon:
                where = f"{daemon.mount_point} (pid {daemon.pid})"
                raise ImageBusyError(f"the image is mounted at {where}: unmount it first") from None
            if is_remote(location) or time.monotonic() > deadline:
                raise
        except OSError as error:
            if isinstance(error, ImageError) or is_remote(location):
                raise
            raise _with_remedy(error, create) from None
        time.sleep(_LOCK_POLL_SECONDS)


def open_io_writable_if_possible(location: str) -> PageIO:
    try:
        return open_io(location, writable=True)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY):
            raise
    return open_io(location, writable=False)


def _with_remedy(error: OSError, create: bool) -> OSError:
    code = error.errno or errno.EIO
    if create and code == errno.ENOENT:
        return ImageError("its folder does not exist: make the folder first", code)
    if create and code in (errno.EACCES, errno.EROFS):
        return ImageError(f"cannot write there ({error.strerror}): choose another place", code)
    return ImageError(_REMEDIES[code], code) if code in _REMEDIES else error


def make_image(
    location: str,
    settings: Settings,
    *,
    passphrase: Callable[[], str] | None = None,
    max_bytes: int | None = None,
    force: bool = False,
    first_state: Callable[[Store], None] | None = None,
) -> Undo:
    """Raises EEXIST if something is there. A failure is undone, and the caller may undo too."""
    is_new_file = not is_remote(location) and not os.path.lexists(location)
    io = open_io(location, writable=True, create=True)
    with contextlib.closing(io):
        if not force and not is_empty(location, io):
            raise ImageError(
                "it is not empty: choose another path, or add --force to erase it", errno.EEXIST
            )
        undo = plan_undo(location, io, is_new_file=is_new_file)
        try:
            secret = passphrase() if passphrase else None
            FileSystem.create(
                io, settings, passphrase=secret, max_bytes=max_bytes, first_state=first_state
            ).close()
        except BaseException:
            with contextlib.suppress(OSError):  # The first failure is the one to report.
                undo(io)
            raise
    return undo


def is_missing(location: str) -> bool:
    """A bucket keeps an image of no pages where the making of one failed."""
    if not is_remote(location):
        return not os.path.lexists(location)
    try:
        with contextlib.closing(open_io(location, writable=False)) as io:
            return is_empty(location, io)
    except FileNotFoundError:
        return True


def holds_nothing(location: str) -> bool:
    """It is missing, or is an empty file."""
    return is_missing(location) or (os.path.isfile(location) and not os.path.getsize(location))
