"""A trial's commands that were cut short, each with the reason. Its changes may be half done."""

import errno
import os
import shlex
import time
from contextlib import closing

from fusefs.trial.state import files
from fusefs.trial.state.record import Trial
from fusefs.trial.state.state import FolderState, Warn

_LOCK = "notes"  # For runs that share a trial.
_PAUSE_SECONDS = 0.005


def read(state: FolderState, trial: Trial) -> dict[str, str]:
    return dict(files.read_json(state.cut_short_path(trial.branch)) or ())


def describe(state: FolderState, trial: Trial) -> str | None:
    line, reasons = shlex.join(trial.command), read(state, trial).items()
    return "; ".join(why if it == line else f"in `{it}`, {why}" for it, why in reasons) or None


def note(state: FolderState, trial: Trial, reason: str | None, warn: Warn) -> None:
    """About the trial's own command. None says that it finished."""
    while not (lock := state.lock_file(_LOCK)):
        time.sleep(_PAUSE_SECONDS)
    with closing(lock):
        reasons = (read(state, trial) | {shlex.join(trial.command): reason}).items()
        path = state.cut_short_path(trial.branch)
        if not (unfinished := [(line, why) for line, why in reasons if why]):
            files.remove(path)
            return
        try:
            files.write_json(path, unfinished)
        except OSError as error:  # With no room for the reason, the note before it stands.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not os.path.exists(path):
                raise
            warn(f"the disk of {state.path} is full")


def carry_over(state: FolderState, old_branch: bytes, new_branch: bytes) -> None:
    if stored := files.read(state.cut_short_path(old_branch)):
        files.write(state.cut_short_path(new_branch), stored)
