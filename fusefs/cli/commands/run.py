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
from contextlib import closing
from typing import TYPE_CHECKING

from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import warn
from fusefs.cli.terminal.questions import can_ask
from fusefs.cli.trial import ending, review, steps
from fusefs.trial.running import command
from fusefs.trial.steps import Steps
from fusefs.trial.trials import Trials

if TYPE_CHECKING:
    from fusefs.trial.running.guard import Guard

LISTING = Listing(Group.TRY, 1, "run a command on a private copy of a folder")
_NAME = re.compile(r"\w[\w.+@:/ -]{0,99}")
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
                ending.leave(trials, trial)
            raise
        code = ending.conclude(arguments, trials, trial, code)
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


def _die_of(number: int) -> int:
    """As the command did, so that a shell's loop stops at Ctrl-C."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if number != signal.SIGKILL:
        signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    return 128 + number
