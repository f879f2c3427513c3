"""Telling a slow disk from a quick one."""

import mmap
import os
import time
from contextlib import suppress

from fusefs.host import this_process
from fusefs.storage.pages.page_io import PAGE_SIZE

_PLACES = (3, 7, 1, 5, 9)  # In tenths of the file.
_SLOW_SECONDS = 0.002  # Between a solid-state disk and one that spins.


def is_slow(descriptor: int) -> bool:
    """Read a few scattered pages past the host's cache. Two quick ones settle it."""
    quick_count = 0
    with suppress(OSError), mmap.mmap(-1, PAGE_SIZE) as aligned:
        direct = os.open(this_process.path_of(descriptor), os.O_RDONLY | getattr(os, "O_DIRECT", 0))
        try:
            size_bytes = os.lseek(direct, 0, os.SEEK_END)
            for tenths in _PLACES:
                start = size_bytes * tenths // 10
                with suppress(OSError):
                    start = os.lseek(direct, start, os.SEEK_DATA)
                started = time.monotonic()
                os.preadv(direct, [aligned], start - start % PAGE_SIZE)
                quick_count += time.monotonic() - started < _SLOW_SECONDS
                if quick_count == 2:
                    return False
        finally:
            os.close(direct)
        return True
    return False
