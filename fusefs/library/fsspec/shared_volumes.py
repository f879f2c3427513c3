"""Images that are open only while somebody in this process is using them.

fsspec makes file systems freely and never closes one, while an image takes only one writer.
"""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from fusefs.library import interpreter, opening
from fusefs.library.volume import Volume


@dataclass
class _Shared:
    volume: Volume
    users: int = 0


_lock = threading.RLock()
_volumes: dict[tuple[object, ...], _Shared] = {}


@contextmanager
def shared_volume(location: str, options: Mapping[str, Any]) -> Iterator[Volume]:
    """The last user to leave closes the image, which makes it durable and unlocks it."""
    key = (os.getpid(), location, options.get("readonly", False), options.get("passphrase"))
    shared = None
    try:
        with _lock:
            found = _volumes.get(key) or _Shared(opening.open(location, **options))
            with interpreter.signals_held:
                shared = _volumes[key] = found
                shared.users += 1
        yield shared.volume
    finally:
        if shared:
            with _lock, interpreter.signals_held:
                shared.users -= 1
                if not shared.users:
                    del _volumes[key]
                    shared.volume.close()
