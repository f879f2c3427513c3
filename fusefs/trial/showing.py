"""Showing a trial's copy at another path.

Only root could bind it there, and an image has one writable mount. So the path becomes a symlink
into that mount, which stays for as long as the symlink does.
"""

import errno
import os
from contextlib import suppress

from fusefs.host import mount_table, processes
from fusefs.host.mount_table import is_within
from fusefs.trial.state.ledger import TrialLedger
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Trials


def show(trials: Trials, trial: Trial, folder: str) -> None:
    """Call it within `working`."""
    state, above, name = trials.state, *os.path.split(os.path.abspath(folder))
    link = os.path.join(os.path.realpath(above), name)
    if not folder or any(is_within(link, it) for it in (state.folder, *state.own_folders)):
        raise OSError(
            errno.EINVAL, "it lies in the folder or its trials' storage: choose another", folder
        )
    if os.path.islink(link) or mount_table.at(link):
        raise OSError(errno.EBUSY, "it is a symlink or a mount: choose an empty folder", folder)
    if os.path.isdir(link) and os.path.samefile(link, "."):
        raise OSError(errno.EBUSY, "it is the working directory: leave it first", folder)
    with trials.image.mounting():
        ledger = TrialLedger(state)
        ledger.links = [*(it for it in ledger.links if it != link and os.path.islink(it)), link]
        ledger.save()
    with suppress(FileNotFoundError):
        os.rmdir(link)
    trials.note_use(trial)
    os.symlink(trials.image.path_of(trial), link)


def hide(link: str, trials: Trials | None) -> None:
    """Leave an empty folder in its place. Without `trials`, the mount is gone already."""
    copy = os.readlink(link)
    if trials:
        found = [it for it in trials.state.load().trials if trials.image.path_of(it) == copy]
        is_running = any(map(trials.is_running, found))
        if not is_running and (pids := processes.using([copy], mappings=True)):
            users = processes.describe(pids)
            raise OSError(errno.EBUSY, f"busy, in use by {users}: leave it and close its files")
    os.unlink(link)
    os.mkdir(link)
