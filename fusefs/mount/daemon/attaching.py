"""Attaching to the kernel and detaching from it."""

import contextlib
import errno
import fcntl
import os
import sys
import time
from collections.abc import Iterator

import pyfuse3

from fusefs.host import mount_table, processes
from fusefs.host.mount_table import MountEntry
from fusefs.mount.daemon.options import Options

_MAX_SOURCE_BYTES = 1024
_TURN_SECONDS = 2
_TURN_POLL_SECONDS = 0.01


def attach(
    operations: pyfuse3.Operations, source: str, mount_point: str, options: Options
) -> tuple[MountEntry, int]:
    """Return the mount, and the descriptor on which libfuse hears the kernel."""
    words = {
        "default_permissions",
        "noatime",
        f"subtype={mount_table.SUBTYPE}",
        f"fsname={_escape(source)}",
        "ro" if options.read_only else "rw",
        *options.kernel_flags,
    }
    with _turn_at(mount_point):
        if mount_table.at(mount_point):  # It came while this daemon was starting.
            raise mount_table.taken(mount_point)
        inherited = _device_descriptors()
        entry = _mount(operations, mount_point, words)
        return entry, min(_device_descriptors() - inherited)


def _device_descriptors() -> set[int]:
    device = os.path.realpath(mount_table.FUSE_DEVICE)
    return {number for number, path in processes.own_descriptors().items() if path == device}


@contextlib.contextmanager
def _turn_at(folder: str) -> Iterator[None]:
    """Daemons take turns at a folder, since the kernel would let one cover the other.

    Another program may hold this lock for good, and a host may have none. Neither stops a mount.
    """
    deadline = time.monotonic() + _TURN_SECONDS
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            while time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(_TURN_POLL_SECONDS)
        yield


def _mount(operations: pyfuse3.Operations, mount_point: str, words: set[str]) -> MountEntry:
    reader, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    with open(reader, "rb", buffering=0) as complaints, open(writer, "wb", buffering=0):
        try:
            with _standard_error_to(writer):
                pyfuse3.init(operations, mount_point, words)
        except RuntimeError:
            text = (complaints.read() or b"").decode(errors="replace")
            raise _refusal(" ".join(text.split()), mount_point) from None
    entry = mount_table.at(mount_point)
    if entry is None:
        pyfuse3.close()
        raise OSError(errno.ENOENT, "the mount is not in /proc: mount /proc first", mount_point)
    return entry


def detach(entry: MountEntry) -> None:
    # Somebody may have unmounted ours lazily, and mounted another in its place.
    pyfuse3.close(unmount=mount_table.at(entry.path) == entry)


def _escape(value: str) -> str:
    """libfuse reads octal escapes, so a comma in a path never starts another option."""
    return "".join(f"\\{byte:03o}" for byte in os.fsencode(value)[:_MAX_SOURCE_BYTES])


@contextlib.contextmanager
def _standard_error_to(descriptor: int) -> Iterator[None]:
    """libfuse and fusermount3 give their reasons only by printing them."""
    if sys.stderr:
        sys.stderr.flush()
    saved = os.dup(2)
    os.dup2(descriptor, 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _refusal(complaint: str, mount_point: str) -> OSError:
    if "user_allow_other" in complaint:
        remedy = "add that line as root, or leave the option out"
    elif "exec fusermount3" in complaint:
        remedy = "install fuse3"
    elif "write access" in complaint or "not owned" in complaint:
        remedy = "choose a folder of your own"
    else:
        remedy = "check that you may mount there (a container needs --cap-add SYS_ADMIN)"
    return OSError(errno.EPERM, f"cannot mount ({complaint}): {remedy}", mount_point)
