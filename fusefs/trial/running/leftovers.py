"""The processes that a command leaves running, which become children of `run`."""

import os
import signal
import time
from contextlib import suppress

from fusefs.trial.state.state import Warn

_GRACE_SECONDS = 0.25  # For what is finishing anyway.
_TERM_SECONDS = 3.0


def reap() -> dict[int, int]:
    ended = {}
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            ended[child[0]] = child[1]
    return ended


def descendants(besides: frozenset[int] = frozenset()) -> frozenset[int]:
    reap()
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return frozenset()
    import psutil

    found = set()
    for child in psutil.Process().children():
        if child.pid not in besides:
            with suppress(psutil.Error):
                found.update([child.pid, *(below.pid for below in child.children(recursive=True))])
    return frozenset(found)


def end_all(earlier: frozenset[int], folder: str, warn: Warn) -> str | None:
    """End all but the `earlier` ones. If any was at work in the folder, return a sentence."""
    left = _outlasting(earlier, _GRACE_SECONDS)
    if not left:
        return None
    from fusefs.host import processes

    cut_short = None
    if working := sorted(left.intersection(processes.using([folder], mappings=True))):
        cut_short = f"{processes.describe(working)} had not finished"
        if written := sorted({path for _, path in processes.files_written(working, folder)}):
            cut_short += f" writing {', '.join(written)}"
    warn(f"ending what the command left running: {processes.describe(sorted(left))}")
    for number in (signal.SIGTERM, signal.SIGKILL, signal.SIGKILL):
        for pid in left:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, number)
        left = _outlasting(earlier, _TERM_SECONDS)
    if left:
        warn(f"could not end {processes.describe(sorted(left))}")
    return cut_short


def _outlasting(earlier: frozenset[int], seconds: float) -> frozenset[int]:
    deadline = time.monotonic() + seconds
    while (left := descendants(earlier)) and (wait := deadline - time.monotonic()) > 0:
        signal.sigtimedwait({signal.SIGCHLD}, wait)
    return left
