"""Keeping an image to one writer where flock(2) may not reach other machines.

On such a host a writer also makes a file beside the image that names it. Nothing but its own
machine can tell that a writer has died, so after a crash elsewhere the user deletes that file.
"""

import errno
import json
import os
import re
import socket
from contextlib import suppress
from enum import Enum, auto
from typing import Any

from fusefs.storage.errors import ImageBusyError, ImageError

_MAX_CLAIM_BYTES = 4096
_NETWORK_TYPES = re.compile(
    r"nfs4?|cifs|smb3|lustre|9p|afs|beegfs|vboxsf|virtiofs|fuse(\.(?!fusefs$).*)?"
)


class Locks(Enum):
    """How far flock reaches on a host's file system."""

    NO_OTHERS = auto()  # No other machine can reach the file.
    EVERYWHERE = auto()
    THIS_MOUNT = auto()


def locks_of(file_system: str, options: set[str]) -> Locks:
    if not _NETWORK_TYPES.fullmatch(file_system):
        return Locks.NO_OTHERS
    if file_system.startswith("nfs"):
        is_shared = options.isdisjoint(("nolock", "local_lock=flock", "local_lock=all"))
    elif file_system == "lustre":
        is_shared = "flock" in options
    else:
        is_shared = file_system in ("cifs", "smb3") and "nobrl" not in options
    return Locks.EVERYWHERE if is_shared else Locks.THIS_MOUNT


class Claim:
    """Make one while holding the image's flock. A reader only checks that there is no writer."""

    def __init__(self, path: str, device: int, *, writable: bool) -> None:
        folder, name = os.path.split(os.path.realpath(path))
        self._name = f".{os.fsdecode(os.fsencode(name)[:200])}.fusefs-writer"
        self._path = os.path.join(folder, self._name)
        self._locks = _locks_on(device)
        self.is_on_network = self._locks is not Locks.NO_OTHERS
        self._folder: int | None = None
        holder = self._read()
        if holder is not None and self._may_be_alive(holder):
            raise self._refusal(holder)
        if writable and holder is not None:
            with suppress(FileNotFoundError):
                os.unlink(self._path)
        if writable and self.is_on_network:
            self._write(folder)

    def release(self) -> None:
        if self._folder is not None:
            folder, self._folder = self._folder, None
            with suppress(OSError):
                os.unlink(self._name, dir_fd=folder)
            os.close(folder)

    def _read(self) -> dict[str, Any] | None:
        """Even on a local disk, since this machine may be the server of the others."""
        try:
            with open(os.open(self._path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)) as file:
                holder = json.loads(file.read(_MAX_CLAIM_BYTES))
        except (OSError, ValueError):
            return {} if os.path.lexists(self._path) else None
        return holder if isinstance(holder, dict) else {}

    def _may_be_alive(self, holder: dict[str, Any]) -> bool:
        if holder.get("locks") == self._locks.name == Locks.EVERYWHERE.name:
            return False  # We have the lock that it had.
        if holder.get("host") != socket.gethostname():
            return True
        if holder.get("boot") != _boot():
            return False
        if holder.get("pids") != _pid_namespace():
            return True
        return holder.get("started") == _start_of(holder.get("pid"))

    def _write(self, folder: str) -> None:
        holder = {
            "host": socket.gethostname(),
            "boot": _boot(),
            "pids": _pid_namespace(),
            "pid": os.getpid(),
            "started": _start_of(os.getpid()),
            "locks": self._locks.name,
        }
        try:
            with open(self._path, "x") as file:
                self._folder = os.open(folder, os.O_PATH | os.O_DIRECTORY)
                json.dump(holder, file)
        except FileExistsError:
            raise self._refusal(self._read() or {}) from None
        except OSError as error:
            self.release()
            if self._locks is Locks.THIS_MOUNT:
                raise ImageError(
                    f"locks on its disk do not reach other machines, and {self._path} cannot be "
                    f"made in their place ({error.strerror}): allow that, or only read it (-o ro)",
                    error.errno or errno.EIO,
                ) from None

    def _refusal(self, holder: dict[str, Any]) -> ImageBusyError:
        who = f"pid {holder.get('pid', '?')} on {holder.get('host', 'another machine')}"
        return ImageBusyError(
            f"the image is being written by {who}: close it there, or if you are sure that it has "
            f"ended, delete {self._path}"
        )


def _locks_on(device: int) -> Locks:
    wanted = f"{os.major(device)}:{os.minor(device)}"
    for line in _read_text("/proc/self/mountinfo").split("\n"):
        fields = line.split(" ")
        if fields[2:3] == [wanted]:
            return locks_of(fields[-3], set(fields[-1].split(",")))
    return Locks.NO_OTHERS


def _boot() -> str:
    return _read_text("/proc/sys/kernel/random/boot_id").strip()


def _pid_namespace() -> str:
    with suppress(OSError):
        return os.readlink("/proc/self/ns/pid")
    return ""


def _start_of(pid: object) -> str | None:
    """When a living process started, which tells it from a later one with its number."""
    fields = _read_text(f"/proc/{pid}/stat").rpartition(")")[2].split() if type(pid) is int else []
    return fields[19] if fields and fields[0] != "Z" else None


def _read_text(path: str) -> str:
    try:
        with open(path, errors="replace", newline="\n") as file:
            return file.read()
    except OSError:
        return ""
