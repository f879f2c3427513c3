"""Room that is set aside on the state's disk while a command runs.

If the command fills the disk, its trial can then still be rolled back, kept in part, or entered.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fusefs.host import portable
from fusefs.trial.state import files

_MOST_BYTES = 4 << 20
_MOST_PART = 8  # Of what is free.


def _path(state: str) -> str:
    return os.path.join(state, "spare")


@contextmanager
def held(state: str) -> Iterator[None]:
    try:
        take(state)
        yield
    finally:
        release(state)


def take(state: str) -> None:
    """A host that cannot set room aside would have it written, so it does without."""
    with suppress(OSError), open(_path(state), "xb") as file:
        disk = os.fstatvfs(file.fileno())
        size_bytes = min(_MOST_BYTES, disk.f_bavail * disk.f_frsize // _MOST_PART)
        portable.fallocate(file.fileno(), 0, 0, size_bytes)


def release(state: str) -> None:
    with suppress(OSError):
        files.remove(_path(state))
