"""Naming a process so that another, here or on another machine, can ask whether it has ended."""

import os
from typing import NamedTuple

from fusefs.host import proc


class ProcessId(NamedTuple):
    """A field is empty where the system does not say."""

    host: str
    boot: str
    pids: str  # The namespace in which `pid` counts.
    pid: int
    started: str  # Tells it from a later process with its number.

    def has_ended(self) -> bool | None:
        """None if that cannot be told from here."""
        here = this_process()
        if self.host != here.host or bool(self.boot) != bool(here.boot):
            return None
        if self.boot != here.boot:
            return True
        if self.pids != here.pids or not 0 < self.pid < 1 << 31:
            return None
        try:
            os.kill(self.pid, 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass  # It is another user's, which /proc may hide.
        started = _start_of(self.pid)
        return started is None or bool(started and self.started and started != self.started)


def this_process() -> ProcessId:
    import socket

    boot, pids = proc.read("sys/kernel/random/boot_id").decode().strip(), proc.link("self/ns/pid")
    return ProcessId(socket.gethostname(), boot, pids, os.getpid(), _start_of(os.getpid()) or "")


def _start_of(pid: int) -> str | None:
    """None for a process that has ended, and only waits for its parent."""
    fields = proc.stat_fields(pid)
    if not fields:
        return ""
    # The first thread turns into a zombie while the others may still be writing.
    return None if fields[0] == "Z" and fields[17] == "1" else fields[19]
