"""Running a request on a TARGET: an image, a mount point, or a folder within a mount."""

import errno
import os
from collections.abc import Callable, Sequence

from fusefs import origins
from fusefs.commands.command import Access, Request
from fusefs.control.socket import client
from fusefs.control.socket.client import Daemon
from fusefs.failures import naming
from fusefs.host import mount_table
from fusefs.host.mount_table import MountEntry
from fusefs.jobs import Result, Steps, finish
from fusefs.storage import Progress
from fusefs.storage.location import is_remote

Passphrase = Callable[[], str] | None


def run(
    target: str,
    request: Request[Result],
    *,
    passphrase: Passphrase = None,
    files: Sequence[int] = (),
    progress: Callable[[Progress], object] | None = None,
    write: Callable[[bytes], object] | None = None,
    read: Callable[[int], bytes] | None = None,
) -> Result:
    """Run a request to its end and return its result. `write` and `read` serve its streams."""
    return finish(steps(target, request, passphrase, files), progress, write=write, read=read)


def steps(
    target: str, request: Request[Result], passphrase: Passphrase = None, files: Sequence[int] = ()
) -> Steps[Result]:
    """A request's steps, for a caller that wants to pull its output."""
    with naming(target):
        if not request.command.needs.about_image:
            refuse_covered(target)
        if origins.Given.location and not origins.Given.is_used:
            _tell_of_origin(target, origins.Given.location)
        daemon = find_daemon(target)
        if daemon is None:
            return (yield from _run_here(target, request, passphrase, files))
        with daemon:
            return (yield from daemon.steps(request, files))


def find_daemon(target: str) -> Daemon | None:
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
    if daemon and not daemon.writable and is_remote(target):
        # Readers of a bucket exclude no writer, and each sees the state that it mounted.
        daemon.close()
        return None
    return daemon


def _tell_of_origin(target: str, location: str) -> None:
    from fusefs.commands.forks import name_origin

    if daemon := find_daemon(target):
        with daemon:
            request = name_origin(os.fsencode(origins.absolute(location)))
            origins.Given.is_used = finish(daemon.steps(request, ()))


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


def _run_here(
    image: str, request: Request[Result], passphrase: Passphrase, files: Sequence[int]
) -> Steps[Result]:
    # The storage stack loads only when no daemon does the work.
    from fusefs.commands.context import Context
    from fusefs.commands.users import Mount
    from fusefs.control.images.opening import open_io, open_io_writable_if_possible
    from fusefs.fs.file_system import FileSystem

    access = request.command.needs.access
    if access is Access.WRITE_IF_POSSIBLE:
        io = open_io_writable_if_possible(image)
    else:
        io = open_io(image, writable=access is Access.WRITE)
    with FileSystem.open(io, passphrase=passphrase) as fs:
        return (yield from request.steps(Context(fs, Mount(), files)))
