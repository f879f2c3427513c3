"""The daemon's log: standard error in the foreground, and otherwise a file."""

import contextlib
import logging
import os
import tempfile
import time

from fusefs.host.paths import nearest, state_home
from fusefs.quoting import printable

_ROTATE_BYTES = 1 << 20
_LINES_A_MINUTE = 120
_APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND


def open_log(chosen_path: str | None) -> tuple[int, str]:
    """Return a descriptor and a path. By default one user's daemons share a file."""
    if chosen_path is not None:
        return os.open(chosen_path, _APPEND, 0o600), os.path.abspath(chosen_path)
    state = os.path.dirname(folder := state_home())
    # Under sudo, HOME may be another user's, where root must not leave files or follow links.
    if os.path.isabs(state) and os.stat(nearest(state, os.path.exists)[0]).st_uid == os.geteuid():
        with contextlib.suppress(OSError):
            return _open_shared_log(folder)
    return tempfile.mkstemp(prefix="fusefs-", suffix=".log")


def close_log(descriptor: int) -> None:
    """The log may lie on a disk that is taken away as soon as `fusefs unmount` returns."""
    null = os.open(os.devnull, os.O_WRONLY)
    for each in (descriptor, 2):
        os.dup2(null, each)
    os.close(null)


def _open_shared_log(folder: str) -> tuple[int, str]:
    os.makedirs(folder, 0o700, exist_ok=True)
    path = os.path.join(folder, "mount.log")
    if os.path.exists(path) and os.path.getsize(path) > _ROTATE_BYTES:
        # Running daemons go on appending to this file, so it is emptied rather than renamed.
        with open(path, "r+b") as log:
            with open(os.open(path + ".1", _APPEND | os.O_TRUNC, 0o600), "wb") as previous:
                log.seek(-_ROTATE_BYTES, os.SEEK_END)
                previous.write(log.read())
            log.truncate(0)
    return os.open(path, _APPEND, 0o600), path


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _Throttle(logging.Filter):
    """Keeps a program that retries a damaged file from filling the host's disk."""

    def __init__(self) -> None:
        super().__init__()
        self._minute = 0
        self._lines = 0

    def filter(self, record: logging.LogRecord) -> bool:
        minute = int(time.monotonic() // 60)
        self._lines = self._lines + 1 if minute == self._minute else 1
        self._minute = minute
        return self._lines <= _LINES_A_MINUTE or record.levelno >= logging.CRITICAL


def log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s fusefs[%(process)d] %(levelname)s %(message)s"))
    handler.addFilter(_Throttle())
    logging.raiseExceptions = False
    logging.getLogger().addHandler(handler)
    logging.getLogger("fusefs").setLevel(logging.INFO)
