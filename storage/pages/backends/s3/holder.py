"""Who holds an image, and whether that writer may still be alive."""

import getpass
import hashlib
import math
import os
import socket

from fusefs.host import process_id
from fusefs.storage.errors import ImageBusyError
from fusefs.storage.pages.backends.s3.layout import Holder
from fusefs.storage.pages.backends.s3.store import one_line

_UNKNOWN_MACHINE = bytes(16)


def this_process(lease_seconds: int) -> Holder:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        user = str(os.getuid())
    name = one_line(f"{user}@{socket.gethostname()}")
    return Holder(lease_seconds, os.getpid(), _this_machine(), name)


def refuse_if_held(holder: Holder, age_seconds: float) -> None:
    """A wrong guess that the holder is dead fences it off, and damages nothing."""
    if not holder.lease_seconds or age_seconds > holder.lease_seconds or _has_ended(holder):
        return
    wait_seconds = math.floor(holder.lease_seconds - age_seconds) + 1
    raise ImageBusyError(
        f"the image is held by {one_line(holder.name)} (process {holder.pid}): unmount it there"
        f" or use -o ro; if that writer has died, its lock expires in {wait_seconds} s"
    )


def _has_ended(holder: Holder) -> bool:
    if holder.machine == _UNKNOWN_MACHINE or holder.machine != _this_machine():
        return False
    return bool(process_id.this_process()._replace(pid=holder.pid, started="").has_ended())


def _this_machine() -> bytes:
    """Equal only where process numbers mean the same, and processes can see each other."""
    here = process_id.this_process()
    if not (here.boot and here.pids):
        return _UNKNOWN_MACHINE
    scope = f"{here.boot}\n {here.pids} {os.getuid()}"
    return hashlib.sha256(scope.encode()).digest()[: len(_UNKNOWN_MACHINE)]
