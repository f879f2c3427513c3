"""What `run` does with a trial once its command has ended."""

import argparse
import errno
import os
import signal
from contextlib import suppress

from fusefs.cli.terminal.output import say, warn
from fusefs.cli.terminal.questions import YES, ask, can_ask
from fusefs.cli.trial import review
from fusefs.quoting import printable
from fusefs.trial.image.live import LiveTrial
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Trials

_QUESTION = "Keep these changes? [y]es, [n]o, [d]iff, [l]ater"
_MANY_TRIALS = 10


def conclude(arguments: argparse.Namespace, trials: Trials, trial: Trial, code: int) -> int:
    """Keep, discard or leave the trial, as the flags or the user say. Returns the exit code."""
    with trials.working():
        if not arguments.discard:
            trial = trials.note_end(trial, code)
        try:
            trials.claim(trial)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            warn(f"nothing was kept or discarded, since {error.strerror}")
            return code or int(arguments.keep or arguments.discard)
        if arguments.discard:
            trials.discard(trial)
            return code
        has_changes, cut_short = trials.has_changes(trial), trials.why_cut_short(trial)
        if has_changes:
            review.summarize(trials, trial)
        if arguments.keep and not (code or cut_short):
            _keep(trials, trial)
            _hold_moved(trials, trial.name)
            return code
        if has_changes:
            _hold_moved(trials, trial.name)
        status = code or int(arguments.keep)
        if code > 0:
            warn(f"the command exited with {code}")
        if cut_short and (has_changes or arguments.keep):
            verdict = "nothing was kept" if arguments.keep else "the work may be half done"
            warn(f"{verdict}, since {cut_short}")
        if not has_changes:
            warn("the command changed nothing in the folder")
            if not (arguments.name or trials.has_work(trial)):
                trials.discard(trial)
                return status
        reviewed_ns = trials.last_run_ns(trial)
    is_told_to_end = -code in (signal.SIGHUP, signal.SIGTERM)
    if has_changes and not (arguments.keep or is_told_to_end) and can_ask():
        _ask(trials, trial, reviewed_ns)
    else:
        leave(trials, trial)
    return status


def _hold_moved(trials: Trials, name: str) -> None:
    """Whoever has seen a file at its new place in the trial may well delete the original."""
    trial = trials.state.load().named(name)
    if not (trial and trial.is_live):
        return
    try:
        large = LiveTrial(trials.state, trial).hold_moved()
    except OSError as error:
        warn(
            f"leave the originals of moved files in place, as they are not copied: {error.strerror}"
        )
        return
    if large:
        what = os.fsdecode(large[0]) + f" and {len(large) - 1:,} more" * (len(large) > 1)
        warn(f"the trial has moved {what} without making a copy: leave the original in place")


def _ask(trials: Trials, trial: Trial, reviewed_ns: int | None) -> None:
    while True:
        try:
            answer = ask(_QUESTION)
        except KeyboardInterrupt:
            say("")
            leave(trials, trial)
            raise
        if answer in (None, "l", "later"):
            return leave(trials, trial)
        with trials.working():
            if trials.last_run_ns(trial) != reviewed_ns:
                raise OSError(
                    errno.EBUSY,
                    f"another command has used trial '{trial.name}' meanwhile, so nothing was "
                    f"done: see `{trials.state.hint('trial list')}`",
                )
            if answer in YES:
                return _keep(trials, trial)
            if answer in ("n", "no"):
                return review.discard(trials, trial)
        if answer in ("d", "diff"):
            _show_patch(trials, trial)


def _show_patch(trials: Trials, trial: Trial) -> None:
    from fusefs.cli.trial import diff

    diff.show_patch(trials, trial)


def _keep(trials: Trials, trial: Trial) -> None:
    from fusefs.cli.trial import keeping

    try:
        keeping.keep(trials, trial)
    except BaseException:
        with suppress(OSError):
            if trials.state.load().named(trial.name):
                leave(trials, trial)
        raise


def leave(trials: Trials, trial: Trial) -> None:
    state = trials.state
    if (count := len(state.load().trials)) > _MANY_TRIALS:
        warn(f"{count} trials take space: see `{state.hint('trial list')}`")
    warn(f"trial '{trial.name}' is left for later. To review it, keep it or throw it away:")
    for action in ("diff", "keep", "discard"):
        say(f"  {printable(state.hint(f'trial {action}', trial.name))}")
