"""Discarding a trial so that it can be recovered for a while, and recovering it."""

import errno
import shutil
import time

from fusefs.trial.state.ledger import DISCARDED_DAYS, MAX_DISCARDED, Discarded, TrialLedger
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Trials


def discard(trials: Trials, trial: Trial) -> bool:
    """Returns whether it can be recovered. It cannot if the disk is short of room."""
    state = trials.state
    trials.claim(trial)
    is_spared = shutil.disk_usage(state.path).free > state.size_bytes()
    if is_spared:
        ledger = TrialLedger(state)
        ledger.add_discarded(Discarded(trial, time.time_ns()))
        try:
            ledger.save()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            is_spared = False
    trials.discard(trial)
    return is_spared


def recover(trials: Trials, name: str | None) -> Trial:
    """The last discarded, of that name or of any. It gets a number if its name is taken."""
    state = trials.state
    record, ledger = state.load(), TrialLedger(state)
    found = [it.trial for it in ledger.discarded(record) if name in (None, it.trial.name)]
    if not found:
        which = "no trial" if name is None else f"no trial '{name}'"
        raise OSError(
            errno.ENOENT,
            f"{which} is among the last {MAX_DISCARDED} discarded in {DISCARDED_DAYS} days: see "
            f"`{state.hint('trial list', '--all')}`",
        )
    trial = found[-1]
    if record.named(trial.name):
        trial = trial._replace(name=record.free_name())
        ledger.carry_over(found[-1], trial)
        ledger.save()
    state.save(record := record.with_newest(trial))
    ledger.save(record)
    return trial


def discard_for_good(trials: Trials, name: str | None) -> Trial:
    """If no trial has the name, the last discarded one that had it."""
    record, ledger = trials.state.load(), TrialLedger(trials.state)
    found = [it.trial for it in ledger.discarded(record) if it.trial.name == name]
    if not found or record.named(found[-1].name):
        trials.discard(trial := trials.state.find(name))
        return trial
    ledger.drop_discarded(found[-1])
    ledger.save(record)
    trials.image.sweep(record)
    return found[-1]
