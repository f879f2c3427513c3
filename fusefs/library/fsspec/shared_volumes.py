"""Images that are locked only while somebody in this process is using them.

fsspec makes file systems freely and never closes one, while an image takes only one writer.
Between uses a reader is suspended: it has no descriptor and no lock, and keeps its caches.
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
from fusefs.passphrase import VARIABLE
from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.location import is_remote

Result = TypeVar("Result")

_IDLE_HOLDER_SECONDS = 2.0
_BUSY_HOLDER_SECONDS = 60.0
_MAX_SUSPENDED = 3  # Each may hold a full cache.


_Key = tuple[object, ...]


@dataclass
class _Shared:
    volume: Volume
    passphrase: str | None  # The environment's, when it was opened.
    users: int = 0


_lock = threading.RLock()
_volumes: dict[_Key, _Shared] = {}
_suspended: dict[_Key, _Shared] = {}  # Least recently used first.


@contextmanager
def shared_volume(
    location: str, options: Mapping[str, Any], *, to_change: bool
) -> Iterator[Volume]:
    """It is read-only, so that other processes may read too, until a user wants to change it.

    The last user to leave unlocks the image, and if it was changed closes it, durably.
    """
    is_readonly = options.get("readonly", False)
    key = (os.getpid(), location, is_readonly, options.get("passphrase"))
    to_change = to_change and not is_readonly
    shared = None
    try:
        with _lock:
            with interpreter.signals_held:
                if shared := _volumes.get(key) or _resume(key, to_change):
                    shared.users += 1
            if not shared:
                volume = _in_turn(location, partial(_open, location, options, to_change))
                with interpreter.signals_held:
                    shared = _volumes[key] = _Shared(volume, os.environ.get(VARIABLE), users=1)
        if to_change:
            _in_turn(location, shared.volume._session.make_writable)
        yield shared.volume
    finally:
        if shared:
            with _lock, interpreter.signals_held:
                shared.users -= 1
                if not shared.users:
                    _put_aside(key)


def _resume(key: _Key, to_change: bool) -> _Shared | None:
    if shared := _suspended.pop(key, None):
        is_suitable = not to_change and shared.passphrase == os.environ.get(VARIABLE)
        if is_suitable and shared.volume._session.resume():
            return _volumes.setdefault(key, shared)
        shared.volume.close()
    return None


def _put_aside(key: _Key) -> None:
    shared = _volumes.pop(key)
    if not shared.volume._session.suspend():
        shared.volume.close()
        return
    _suspended[key] = shared
    if len(_suspended) > _MAX_SUSPENDED:
        _suspended.pop(next(iter(_suspended))).volume.close()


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
