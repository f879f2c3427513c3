"""What this process can learn of itself only from the kernel."""

import os
from contextlib import suppress

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC


def umask() -> int:
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"Umask:"):
                return int(line.split()[1], 8)
    mask = os.umask(0o077)  # Elsewhere it can only be read by setting it.
    os.umask(mask)
    return mask


def is_forked() -> bool:
    """Whether it still runs its parent's program. Only Linux tells."""
    with suppress(OSError, IndexError, ValueError), open("/proc/self/stat", "rb") as status:
        return bool(int(status.read().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    return False
