"""Settings of Python and the C library that suit a daemon: long-lived caches, and large buffers."""

import gc

from fusefs.host import libc

# The caches are large and hold few cycles, so frequent collections would only rescan them.
_GC_THRESHOLDS = (50_000, 20, 100)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_KEPT_BYTES = 48 << 20
_LARGEST_KEPT_BYTES = 8 << 20


def tune_process() -> None:
    gc.freeze()
    gc.set_threshold(*_GC_THRESHOLDS)
    # glibc would return each large buffer to the kernel, and pay a fault a page for the next.
    if mallopt := libc.function("mallopt"):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_ARENA_MAX, 1)
