"""The C library, for the calls that `os` lacks. It is loaded at the first of them."""

import errno
import functools
import os
from typing import Any


@functools.cache
def function(name: str) -> Any:
    """A ctypes function, or None if this system has none of that name."""
    import ctypes

    return getattr(ctypes.CDLL(None, use_errno=True), name, None)


def call(name: str, *arguments: object) -> int:
    """Call a function that fails with -1 and errno, and raise that. A missing one gives ENOSYS."""
    import ctypes

    found = function(name)
    while (result := found(*arguments) if found else -1) == -1:
        code = ctypes.get_errno() if found else errno.ENOSYS
        if code != errno.EINTR:
            raise OSError(code, os.strerror(code))
    return int(result)
