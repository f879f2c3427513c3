"""What this process can learn or change of itself only through the kernel or the C library."""

import gc
import os

from fusefs.host import libc, proc

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC

# The caches are large and hold few cycles, so frequent collections would only rescan them.
_GC_THRESHOLDS = (50_000, 20, 100)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_KEPT_BYTES = 48 << 20
_LARGEST_KEPT_BYTES = 8 << 20


def umask() -> int:
    for line in proc.read("self/status").splitlines():
        if line.startswith(b"Umask:"):
            return int(line.split()[1], 8)
    mask = os.umask(0o077)  # Elsewhere it can only be read by setting it.
    os.umask(mask)
    return mask


def is_forked() -> bool:
    """Whether it still runs its parent's program. Only Linux tells."""
    fields = proc.stat_fields("self")
    return bool(fields and int(fields[6]) & _FORKED_WITHOUT_EXEC)


def path_of(descriptor: int) -> str:
    """A link to an open file, for the calls that take no descriptor. Only Linux has it."""
    return f"/proc/self/fd/{descriptor}"


def first_environment() -> dict[bytes, bytes]:
    """As this process received it, whatever has been set since."""
    return dict(
        item.partition(b"=")[::2] for item in proc.read("self/environ").split(b"\0") if item
    )


def has_spare_core() -> bool:
    cores = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    return len(cores) > 1


def tune_for_serving() -> None:
    """Suit Python and the C library to long-lived caches and large buffers."""
    gc.freeze()
    gc.set_threshold(*_GC_THRESHOLDS)
    # glibc would return each large buffer to the kernel, and pay a fault a page for the next.
    if mallopt := libc.function("mallopt"):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_ARENA_MAX, 1)


def erase_variable(name: str) -> None:
    """Hide an environment variable from child processes and from /proc/PID/environ.

    That file shows the memory in which the process received its environment, and unsetting a
    variable leaves its bytes there.
    """
    if name not in os.environ:
        return
    import ctypes

    getenv = libc.function("getenv")
    getenv.restype = ctypes.c_void_p
    value_address = getenv(name.encode())
    del os.environ[name]
    if value_address:
        name_bytes = len(name) + 1
        value_bytes = len(ctypes.string_at(value_address))
        ctypes.memset(value_address - name_bytes, 0, name_bytes + value_bytes)
