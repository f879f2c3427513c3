"""Running a request on a TARGET: an image, a mount point, or a folder within a mount."""

import errno
import os
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from fusefs import invocation, origins
from fusefs.commands.command import Access, Request
from fusefs.control.socket import client
from fusefs.control.socket.connection import Daemon
from fusefs.failures import naming
from fusefs.host import mount_table
from fusefs.host.mount_table import MountEntry
from fusefs.jobs import Result, Steps, finish
from fusefs.storage import Progress
from fusefs.storage.location import is_remote

if TYPE_CHECKING:
    from fusefs.fs.file_system import FileSystem

Passphrase = Callable[[], str] | None

_LOOK_SECONDS = 0.5


class _MountedError(Exception):
    """While we waited for the image, a daemon took it."""

    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon


def run(
    target: str,
    request: Request[Result],
    *,
    passphrase: Passphrase = None,
    files: Sequence[int] = (),
    progress: Callable[[Progress], object] | None = None,
    write: Callable[[bytes], object] | None = None,
    read: Callable[[int], bytes] | None = None,
    wait: float | None = None,
) -> Result:
    """Run a request to its end and return its result. `write` and `read` serve its streams."""
    return finish(steps(target, request, passphrase, files, wait), progress, write=write, read=read)


def steps(
    target: str,
    request: Request[Result],
    passphrase: Passphrase = None,
    files: Sequence[int] = (),
    wait: float | None = None,
) -> Steps[Result]:
    """A request's steps, for a caller that wants to pull its output."""
    with naming(target):
        if not request.command.needs.about_image:
            refuse_covered(target)
        with reach(target, request.command.needs.access, passphrase, wait) as holder:
            return (yield from steps_at(holder, request, files))


def reach(
    target: str,
    access: Access,
    passphrase: Passphrase,
    wait: float | None,
    on_wait: Callable[[], None] | None = None,
) -> "Daemon | FileSystem":
    """The image's daemon, for one request, or else the open image. The caller closes it."""
    given = invocation.current()
    if given.origin and not given.is_origin_used:
        given.is_origin_used = _tell_of_origin(target, given.origin)
    try:
        daemon = find_daemon(target, to_write=access is Access.WRITE)
        return daemon or _open_here(target, access, passphrase, wait, on_wait)
    except _MountedError as mounted:
        return mounted.daemon


def steps_at(
    holder: "Daemon | FileSystem", request: Request[Result], files: Sequence[int] = ()
) -> Steps[Result]:
    if isinstance(holder, Daemon):
        return holder.steps(request, files)
    from fusefs.commands.context import Context
    from fusefs.commands.users import Mount

    return request.steps(Context(holder, Mount(), files))


def find_daemon(target: str, *, to_write: bool = False) -> Daemon | None:
    """The daemon to go through, or None if the target is an image to open directly."""
    entry = _mount_of(target)
    if entry:
        daemon = client.daemon_of_mount(entry)
        if daemon is None:
            raise OSError(
                errno.ENOTCONN,
                "the mount's daemon is gone or out of reach: run `fusefs unmount`, and mount again",
            )
        return daemon
    daemon = client.daemon_of_image(target)
    if daemon is None or daemon.writable:
        return daemon
    # Such readers exclude no writer, and each sees the state that it mounted.
    if is_remote(target) or daemon.is_behind or (to_write and daemon.is_shared):
        if to_write and not is_remote(target):
            invocation.current().outdated_mounts.add(daemon.mount_point)
        daemon.close()
        return None
    return daemon


def _tell_of_origin(target: str, location: str) -> bool:
    """Whether a daemon serves the target, and that is a fork."""
    from fusefs.commands.forks import name_origin

    if daemon := find_daemon(target):
        with daemon:
            request = name_origin(os.fsencode(origins.absolute(location)))
            return finish(daemon.steps(request, ()))
    return False


def refuse_covered(path: str) -> None:
    entry = None if is_remote(path) else mount_table.containing(os.path.realpath(path))
    if entry and os.path.isdir(path) and mount_table.covers(entry, path):
        import shlex

        raise OSError(
            errno.EXDEV,
            "this folder lies beneath the mount, so none of its files is in the image: enter the "
            f"mount with `cd {shlex.quote(entry.path)}`, or unmount and use `fusefs import`",
            path,
        )


def _mount_of(target: str) -> MountEntry | None:
    """A file is always taken for an image, since an image may lie inside another's mount."""
    if is_remote(target):
        return None
    real_path = os.path.realpath(target)
    entry = mount_table.containing(real_path)
    if entry and entry.path == real_path:
        return entry
    if not os.path.isdir(target):
        return None
    if entry is None:
        raise OSError(errno.EINVAL, "no image is mounted here: give an image or a mount point")
    return entry


def _open_here(
    image: str,
    access: Access,
    passphrase: Passphrase,
    wait: float | None,
    on_wait: Callable[[], None] | None,
) -> "FileSystem":
    # The storage stack loads only when no daemon does the work.
    from fusefs.control.images.opening import open_io, open_io_writable_if_possible
    from fusefs.fs.file_system import FileSystem

    looked_at = time.monotonic()

    def look_for_daemon() -> None:
        nonlocal looked_at
        if time.monotonic() - looked_at > _LOOK_SECONDS:
            looked_at = time.monotonic()
            if daemon := find_daemon(image, to_write=True):
                raise _MountedError(daemon)
            if on_wait:
                on_wait()

    if access is Access.WRITE_IF_POSSIBLE:
        io = open_io_writable_if_possible(image, wait=wait, on_wait=look_for_daemon)
    else:
        io = open_io(image, writable=access is Access.WRITE, wait=wait, on_wait=look_for_daemon)
    return FileSystem.open(io, passphrase=passphrase)
