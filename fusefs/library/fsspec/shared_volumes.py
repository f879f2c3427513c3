"""Images that are open only while somebody in this process is using them.

fsspec makes file systems freely and never closes one, while an image takes only one writer.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from fusefs.library import interpreter, opening, workers
from fusefs.library.volume import Volume
from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.location import is_remote

Result = TypeVar("Result")

_IDLE_HOLDER_SECONDS = 2.0
_BUSY_HOLDER_SECONDS = 60.0


@dataclass
class _Shared:
    volume: Volume
    users: int = 0


_lock = threading.RLock()
_volumes: dict[tuple[object, ...], _Shared] = {}


@contextmanager
def shared_volume(
    location: str, options: Mapping[str, Any], *, to_change: bool
) -> Iterator[Volume]:
    """It is read-only, so that other processes may read too, until a user wants to change it.

    The last user to leave closes the image, which makes it durable and unlocks it.
    """
    key = (os.getpid(), location, options.get("readonly", False), options.get("passphrase"))
    to_change = to_change and not options.get("readonly")
    shared = None
    try:
        with _lock:
            found = _volumes.get(key) or _Shared(
                _in_turn(location, partial(_open, location, options, to_change))
            )
            with interpreter.signals_held:
                shared = _volumes[key] = found
                shared.users += 1
        if to_change:
            _in_turn(location, shared.volume._session.make_writable)
        yield shared.volume
    finally:
        if shared:
            with _lock, interpreter.signals_held:
                shared.users -= 1
                if not shared.users:
                    del _volumes[key]
                    shared.volume.close()


def _open(location: str, options: Mapping[str, Any], to_change: bool) -> Volume:
    if not to_change and not options.get("readonly"):
        try:
            return opening.open(location, **{**options, "create": False, "readonly": True})
        except (FileNotFoundError, ImageError) as error:
            if isinstance(error, ImageBusyError) or not options.get("create"):
                raise
    return opening.open(location, **options)


def _in_turn(location: str, attempt: Callable[[], Result]) -> Result:
    """Workers take turns at a file. One that has stopped changing is held for longer than that."""
    if not workers.is_worker() or is_remote(location):
        return attempt()
    started = changed_at = time.monotonic()
    mtime_ns = None
    while True:
        try:
            return attempt()  # It waits a little itself.
        except ImageBusyError:
            now, earlier_ns = time.monotonic(), mtime_ns
            with suppress(OSError):
                mtime_ns = os.stat(location).st_mtime_ns
            if earlier_ns not in (None, mtime_ns):
                changed_at = now
            if now - changed_at > _IDLE_HOLDER_SECONDS or now - started > _BUSY_HOLDER_SECONDS:
                raise


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_renew_lock)
