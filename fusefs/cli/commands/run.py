"""Run a command on a private copy of a folder, and then keep its changes or throw them away.

The copy is called a trial. The command sees it at the folder's own path, and the real folder is not
touched until you say so. With no terminal to ask on, the trial is left for `fusefs trial`.

A plain run protects only that folder. With --guard, writes to your home folder are staged too (held
in the trial), writes to /tmp are dropped, and all else is read-only. That stops accidents, not
hostile code: the network and services such as Docker stay reachable. sudo does not work inside.
"""

import argparse
import errno
import os
import re
import resource
import signal
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import say, warn
from fusefs.cli.terminal.questions import YES, ask, can_ask
from fusefs.cli.trial import review, steps
from fusefs.quoting import printable
from fusefs.trial.image.live import LiveTrial
from fusefs.trial.running import command
from fusefs.trial.state.record import Trial
from fusefs.trial.steps import Steps
from fusefs.trial.trials import Trials

if TYPE_CHECKING:
    from fusefs.trial.running.guard import Guard

LISTING = Listing(Group.TRY, 1, "run a command on a private copy of a folder")
_NAME = re.compile(r"\w[\w.+@:/ -]{0,99}")
_QUESTION = "Keep these changes? [y]es, [n]o, [d]iff, [l]ater"
_MANY_TRIALS = 10
_GUARD_FLAGS = {
    "--stage": "stage this folder too",
    "--allow": "let writes reach the real PATH",
    "--hide": "show PATH as empty",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s [-C DIR] [--name NAME] [--keep | --discard] [OPTION...] [-- COMMAND...]"
    )
    review.add_folder(parser)
    parser.add_argument(
        "--name", type=_name, help="name the trial, or re-enter the one of that name"
    )
    parser.add_argument(
        "--from", dest="source", metavar="NAME", help="start from that trial, as it is now"
    )
    parser.add_argument(
        "--snapshot-every",
        metavar="DURATION",
        type=_seconds,
        help="snapshot the trial this often if it changed, as in 30s or 5m",
    )
    ends = parser.add_mutually_exclusive_group()
    ends.add_argument("--keep", action="store_true", help="keep the changes if COMMAND succeeds")
    ends.add_argument("--discard", action="store_true", help="throw the trial away afterwards")
    parser.add_argument(
        "--elsewhere",
        action="store_true",
        help="where user namespaces are forbidden, run at the copy's own path; absolute paths then "
        "reach the real folder",
    )
    parser.add_argument("--lazy", action="store_true", help="copy files only as they are written")
    parser.add_argument(
        "--guard",
        action="store_true",
        help="protect the rest of the machine too",
    )
    for flag, what in _GUARD_FLAGS.items():
        parser.add_argument(
            flag, metavar="PATH", action="append", default=[], help=f"{what} (implies --guard)"
        )
    parser.add_argument(
        "words", metavar="COMMAND", nargs=argparse.REMAINDER, help="what to run (default: $SHELL)"
    )


def _name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise argparse.ArgumentTypeError("use up to 100 letters, digits, dots and dashes")
    return text


def _seconds(text: str) -> float:
    from fusefs.fs.records.policy import parse_duration

    try:
        return parse_duration(text)
    except OSError:
        raise argparse.ArgumentTypeError("give a second or more, like 30s, 5m or 1h") from None


def run(arguments: argparse.Namespace) -> int:
    given = arguments.words[arguments.words[:1] == ["--"] :]
    words = given or [os.environ.get("SHELL") or "/bin/sh"]
    with closing(review.trials_of(arguments)) as trials:
        guard = _guard(arguments, trials)
        if not arguments.elsewhere:
            command.check_namespaces(is_guarded=bool(guard))
        with trials.working(create=True):
            guard = _guard(arguments, trials)  # The trial may have gained one meanwhile.
            name, source = _choose(arguments, trials), arguments.source
            try:
                staged = guard.staged if guard else ()
                lazy = arguments.lazy or bool(guard and guard.holds_home)
                trial, is_new = trials.begin(name, words, lazy=lazy, staged=staged)
                trial = trials.note_guard(trial, guard) if guard else trial
                if not is_new:
                    trials.note_end(trial, None)
            except BaseException:
                if source is not None and name:
                    trials.discard(trials.state.find(name))
                raise
        if trials.has_joined:
            warn(f"joining trial '{trial.name}', which is running")
        if arguments.elsewhere and not guard:
            warn(f"running elsewhere: absolute paths reach the real {trials.state.folder}")
        if not given and can_ask():
            warn(f"this shell is in trial '{trial.name}': exit it to review the changes")
        try:
            with steps.serving(trials, trial, arguments.snapshot_every):
                code = trials.run_in(trial, elsewhere=arguments.elsewhere, guard=guard)
        except OSError as error:
            with trials.working():
                if not isinstance(error, command.NotRunError):
                    raise
                if is_new or source is not None:
                    trials.discard(trial)
            warn(str(error.strerror))
            return error.code
        except KeyboardInterrupt:  # It came just before the command started, or just after its end.
            with trials.working():
                _leave(trials, trial)
            raise
        code = _conclude(arguments, trials, trial, code)
    return _die_of(-code) if code < 0 else code


def _guard(arguments: argparse.Namespace, trials: Trials) -> "Guard | None":
    name = arguments.name if arguments.source is None else arguments.source
    earlier = trials.state.load().named(name) if name else None
    paths = arguments.stage, arguments.allow, arguments.hide
    if not (arguments.guard or any(paths) or (earlier and earlier.is_guarded)):
        return None
    from fusefs.trial.running import guard

    return guard.plan(trials.state, earlier, *paths, elsewhere=arguments.elsewhere)


def _choose(arguments: argparse.Namespace, trials: Trials) -> str | None:
    """The name to begin with. For --from, that trial is made here."""
    name: str | None = arguments.name
    if arguments.source is not None:
        return Steps(trials, trials.state.find(arguments.source)).start_another(name).name
    trial = trials.state.load().named(name) if name else None
    if trial and (arguments.keep or arguments.discard) and trials.is_running(trial):
        remedy = "to join it, leave out --keep and --discard"
        raise OSError(errno.EBUSY, f"trial '{name}' is still running: {remedy}")
    if trial and arguments.discard and trials.has_work(trial):
        raise OSError(
            errno.EEXIST,
            f"--discard would also lose the earlier changes in trial '{name}': leave it out, "
            f"and when you are done run `{trials.state.hint('trial discard', trial.name)}`",
        )
    return name


def _conclude(arguments: argparse.Namespace, trials: Trials, trial: Trial, code: int) -> int:
    """Return the code to exit with."""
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
        _leave(trials, trial)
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
            _leave(trials, trial)
            raise
        if answer in (None, "l", "later"):
            return _leave(trials, trial)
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
                _leave(trials, trial)
        raise


def _leave(trials: Trials, trial: Trial) -> None:
    state = trials.state
    if (count := len(state.load().trials)) > _MANY_TRIALS:
        warn(f"{count} trials take space: see `{state.hint('trial list')}`")
    warn(f"trial '{trial.name}' is left for later. To review it, keep it or throw it away:")
    for action in ("diff", "keep", "discard"):
        say(f"  {printable(state.hint(f'trial {action}', trial.name))}")


def _die_of(number: int) -> int:
    """As the command did, so that a shell's loop stops at Ctrl-C."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if number != signal.SIGKILL:
        signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    return 128 + number
