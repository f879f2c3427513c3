"""Keeping an image to one writer where flock(2) may not reach other machines.

On such a host a writer also makes a file beside the image that names it. Nothing but its own
machine can tell that a writer has died, so after a crash elsewhere the user deletes that file.
No timeout does so, since a writer that was only paused would then write over its successor.
Version 1.1 reads and writes the same file.
"""

import errno
import json
import os
import time
from contextlib import suppress
from typing import Any

from fusefs.host.locks import Lock, Reach, reach_at
from fusefs.host.portable import O_PATH
from fusefs.host.process_id import ProcessId, this_process
from fusefs.storage.errors import ImageBusyError, ImageError

_MAX_CLAIM_BYTES = 4096
_FILLING_SECONDS = 60  # A claim that is still empty after this was left by a crash.


class Claim:
    """Make one while holding the image's lock. A reader only checks that there is no writer."""

    def __init__(self, real_path: str, lock: Lock, *, writable: bool) -> None:
        folder, name = os.path.split(real_path)
        self._name = f".{os.fsdecode(os.fsencode(name)[:200])}.fusefs-writer"
        self._path = os.path.join(folder, self._name)
        self._reach = reach_at(lock.descriptor, real_path) if lock.has_flock else Reach.THIS_MOUNT
        self._flocked_device = os.fstat(lock.descriptor).st_dev if lock.has_flock else None
        self.is_on_network = self._reach is not Reach.NO_OTHERS
        self._folder: int | None = None
        self._ours: dict[str, Any] = {}
        holder = self._read()  # Even on a local disk, since this may be the others' server.
        if holder is not None and not self._has_ended(holder):
            raise self._refusal(holder)
        if writable and holder is not None:
            with suppress(FileNotFoundError):
                os.unlink(self._path)
        if writable and self.is_on_network:
            self._write(folder)

    @property
    def rests_on_flock(self) -> bool:
        """Whether every writer, wherever it runs, has to wait for a reader's flock."""
        return self._reach is not Reach.THIS_MOUNT

    def is_made(self) -> bool:
        """Whether anybody's file is there."""
        with suppress(OSError):
            return bool(os.lstat(self._name_now, dir_fd=self._folder))
        return False

    def verify(self) -> None:
        """Somebody may have deleted our claim by mistake, and so let another writer in."""
        if self._folder is not None and (holder := self._read()) and holder != self._ours:
            raise ImageError(
                f"{_who(holder)} has opened it for writing too: close it there, copy out what "
                "can still be read, then run `fusefs fsck`"
            )

    def release(self) -> None:
        if self._folder is not None:
            # Neither a successor's claim is ours to delete, nor, after a fork, the parent's.
            if self._ours["pid"] == os.getpid() and self._read() in (self._ours, {}):
                with suppress(OSError):
                    os.unlink(self._name, dir_fd=self._folder)
            folder, self._folder = self._folder, None
            os.close(folder)

    @property
    def _name_now(self) -> str:
        """A writer goes by its folder's descriptor, since its own mount may cover the path."""
        return self._path if self._folder is None else self._name

    def _read(self) -> dict[str, Any] | None:
        """None if there is no claim, and empty if it cannot be made out."""
        flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW
        try:
            with open(os.open(self._name_now, flags, dir_fd=self._folder)) as file:
                holder = json.loads(file.read(_MAX_CLAIM_BYTES))
        except (OSError, ValueError, RecursionError):
            return {} if self.is_made() else None
        return holder if isinstance(holder, dict) else {}

    def _has_ended(self, holder: dict[str, Any]) -> bool:
        if holder.get("locks") == self._reach.name == Reach.EVERYWHERE.name:
            return True  # We have the lock that it had.
        if type(holder.get("pid")) is not int:
            with suppress(OSError):
                status = os.lstat(self._path)
                return not status.st_size and time.time() - status.st_mtime > _FILLING_SECONDS
            return False
        host, boot, pids, _, started = (str(holder.get(key) or "") for key in ProcessId._fields)
        if (has_ended := ProcessId(host, boot, pids, holder["pid"], started).has_ended()) is None:
            # It ran in another container. If that was on this very mount, we have its flock.
            here, device = this_process(), self._flocked_device
            return bool(device) and (host, boot, holder.get("device")) == (*here[:2], device)
        return has_ended

    def _write(self, folder: str) -> None:
        self._ours = this_process()._asdict()
        self._ours |= {"locks": self._reach.name, "device": self._flocked_device}
        try:
            with open(self._path, "x") as file:
                self._folder = os.open(folder, O_PATH | os.O_DIRECTORY)
                json.dump(self._ours, file)
        except FileExistsError:
            raise self._refusal(self._read() or {}) from None
        except OSError as error:
            self.release()
            if self._reach is Reach.THIS_MOUNT:
                raise ImageError(
                    f"locks on its disk may not reach other machines, and {self._path} cannot be "
                    f"made in their place ({error.strerror}): allow that, or only read it (-o ro)",
                    error.errno or errno.EIO,
                ) from None

    def _refusal(self, holder: dict[str, Any]) -> ImageBusyError:
        return ImageBusyError(
            f"the image is being written by {_who(holder)}: close it there, or if you are sure "
            f"that it has ended, delete {self._path}"
        )


def _who(holder: dict[str, Any]) -> str:
    return f"pid {holder.get('pid', '?')} on {holder.get('host', 'another machine')}"
