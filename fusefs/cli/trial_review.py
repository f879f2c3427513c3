"""What `run` and `trial` share: the folder's option, showing a trial, and keeping it."""

import argparse
import errno
import os
import sys
from collections.abc import Sequence

from fusefs.cli.output import progress_bar, warn
from fusefs.commands.trial import summarize_changes
from fusefs.quoting import quote_path
from fusefs.trial.state import Trial
from fusefs.trial.trials import Trials

_MAX_LINES = 40
_LEAST_FOLDED = 5


def add_folder(parser: argparse.ArgumentParser, default: str = ".") -> None:
    parser.add_argument(
        "-C", dest="folder", metavar="DIR", default=default, help="the folder (default: this one)"
    )


def trials_of(arguments: argparse.Namespace, *, may_be_gone: bool = False) -> Trials:
    trials = Trials(arguments.folder, warn, progress_bar)
    is_known = may_be_gone and os.path.isdir(trials.state.path)
    if not (is_known or os.path.isdir(arguments.folder)):
        raise OSError(errno.ENOTDIR, "no such folder: check the path", arguments.folder)
    return trials


def say(line: str) -> None:
    """A line of a list, on standard error."""
    try:
        if sys.stderr:
            print(line, file=sys.stderr, flush=True)
    except OSError:
        sys.stderr = None


def can_ask() -> bool:
    return os.isatty(0) and os.isatty(2)


def ask(question: str) -> str | None:
    """None at the end of input. What was typed ahead was meant for something else."""
    import termios

    try:
        termios.tcflush(0, termios.TCIFLUSH)
        os.write(2, f"{question} ".encode())
        line = os.read(0, 1024)
    except (OSError, termios.error):
        return None
    if not line.endswith(b"\n"):
        say("")
        return None
    return os.fsdecode(line).strip().lower()


def summarize(trials: Trials, trial: Trial) -> None:
    """A screenful at most, with a line for a whole new or deleted folder, or for a repository."""
    rows = trials.image.ask(summarize_changes(trial.base, trial.branch, _LEAST_FOLDED))
    for status, paths, files in rows[:_MAX_LINES]:
        count = f"/  ({files:,} file{'s' * (files != 1)})" if files else ""
        say("\t".join([status, *map(quote_path, paths)]) + count)
    if len(rows) > _MAX_LINES:
        say(f"and {len(rows) - _MAX_LINES:,} more")
    if not rows:
        warn("only times or hard links changed")


def keep(trials: Trials, trial: Trial, paths: Sequence[bytes] = (), *, force: bool = False) -> None:
    from fusefs.trial.keeping import ConflictError

    try:
        plan = trials.keep(trial, list(paths), force=force)
    except ConflictError as error:
        list_conflicts(error.conflicts)
        raise
    if not plan["matters"]:
        warn(f"trial '{trial.name}' had no changes to keep")
        return
    what = "a part of trial '{}', and the rest waits" if plan["rest"] else "trial '{}'"
    warn(f"kept {what.format(trial.name)}: `{trials.state.hint('trial undo')}` takes that back")


def list_conflicts(conflicts: list[tuple[bytes, str]]) -> None:
    for path, reason in conflicts:
        say(f"conflict\t{quote_path(path or b'.')}\t{reason}")
