"""Opening and making images on behalf of a command, with errors that name the remedy."""

import contextlib
import errno
import os
from collections.abc import Callable

from fusefs import invocation
from fusefs.control.socket.client import daemon_of_image
from fusefs.control.socket.connection import Daemon
from fusefs.fs.file_system import FileSystem
from fusefs.host.errors import ignoring
from fusefs.storage import PageIO, Settings, Store
from fusefs.storage.errors import UPGRADE_FOR_READERS, ImageBusyError, ImageError
from fusefs.storage.location import Undo, is_empty, is_remote, open_page_io, plan_undo

# A killed daemon's lock outlives its socket by a moment.
_LOCK_WAIT_SECONDS = 0.5

_REMEDIES = {
    errno.ENOENT: "no such image: check the path, or make one with `fusefs mkfs`",
    errno.EACCES: "permission denied: check the image's owner and mode, or only read it (-o ro)",
    errno.EROFS: "the image lies on a read-only file system: copy it, or only read it (-o ro)",
}


def open_io(
    location: str,
    *,
    writable: bool,
    create: bool = False,
    wait: float | None = None,
    on_wait: Callable[[], None] | None = None,
    alone: bool = False,
) -> PageIO:
    """Open and lock an image, after waiting for a daemon that is closing it.

    Without `wait`, it queues for as long as the command was told to.
    """
    if not is_remote(location) and os.path.isdir(location):
        raise ImageError(
            "this is a folder: give the path of an image, or check a mount with `fusefs scrub`",
            errno.EISDIR,
        )
    wait = invocation.current().wait_seconds if wait is None else wait
    daemon = _daemon_in_the_way(location, alone)
    moment = 0 if daemon or is_remote(location) else _LOCK_WAIT_SECONDS
    try:
        return open_page_io(
            location,
            writable=writable,
            create=create,
            wait=max(wait, moment),
            on_wait=on_wait,
            alone=alone,
        )
    except ImageBusyError as error:
        message = str(error.strerror)
        if daemon := _daemon_in_the_way(location, alone) if wait else daemon:
            where = f"{daemon.mount_point} (pid {daemon.pid})"
            remedy = UPGRADE_FOR_READERS if message.endswith(UPGRADE_FOR_READERS) else ""
            message = f"the image is mounted at {where}: unmount it first{remedy}"
        if wait:
            message = f"after {wait:g} s, {message}"
        elif invocation.is_running() and not daemon:
            message += " (--wait SECONDS queues for it)"
        raise ImageBusyError(message) from None
    except OSError as error:
        if isinstance(error, ImageError) or is_remote(location):
            raise
        raise _with_remedy(error, create) from None


def _daemon_in_the_way(location: str, alone: bool) -> Daemon | None:
    daemon = daemon_of_image(location)
    if daemon is None:
        return None
    daemon.close()
    is_harmless = is_remote(location) or (daemon.is_shared and not alone)
    return None if is_harmless and not daemon.writable else daemon


def open_io_writable_if_possible(
    location: str, *, wait: float | None = None, on_wait: Callable[[], None] | None = None
) -> PageIO:
    with ignoring(errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY):
        return open_io(location, writable=True, wait=wait, on_wait=on_wait)
    return open_io(location, writable=False, wait=0)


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
    io = open_io(location, writable=True, create=True, alone=True)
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
