"""What `run` and `trial` share: the folder's option, and showing a trial."""

import argparse
import errno
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, redirect_stderr, redirect_stdout

from fusefs.cli.terminal.output import counted, progress_bar, say, warn
from fusefs.cli.trial import git, outside
from fusefs.cli.views.diff import likes_colour, paint
from fusefs.host import mount_table
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Row, Trials

_MAX_LINES = 40


def add_folder(parser: argparse.ArgumentParser, default: str = ".") -> None:
    parser.add_argument(
        "-C", dest="folder", metavar="DIR", default=default, help="the folder (default: this one)"
    )


def trials_of(arguments: argparse.Namespace, *, may_be_gone: bool = False) -> Trials:
    trials = Trials(arguments.folder, warn, progress_bar, _holding_output)
    is_known = may_be_gone and os.path.isdir(trials.state.path)
    if trials.state.is_gone and not is_known:
        raise OSError(errno.ENOTDIR, "no such folder: check the path", arguments.folder)
    return trials


def unmount_trial(link: str) -> None:
    from fusefs.trial import showing

    entry = mount_table.at(os.readlink(link).partition("/.branches/trial.")[0])
    if entry is None:
        return showing.hide(link, None)
    state = argparse.Namespace(folder=os.path.dirname(entry.source))
    with closing(trials_of(state, may_be_gone=True)) as trials, trials.working():
        return showing.hide(link, trials)


def discard(trials: Trials, trial: Trial) -> None:
    from fusefs.trial import discarding

    if discarding.discard(trials, trial):
        recover = trials.state.hint("trial recover", trial.name)
        warn(f"discarded trial '{trial.name}': `{recover}` brings it back")
    else:
        warn(f"discarded trial '{trial.name}' for good, since the disk is short of room")


@contextmanager
def _holding_output() -> Iterator[None]:
    """A pipe may be full, so what is for one waits until the block ends."""
    output, errors = io.StringIO(), io.StringIO()
    try:
        with ExitStack() as stack:
            if not os.isatty(1):
                stack.enter_context(redirect_stdout(output))
            if not os.isatty(2):
                stack.enter_context(redirect_stderr(errors))
            yield
    finally:
        try:
            if output.tell():
                print(output.getvalue(), end="", flush=True)
        finally:
            if errors.tell():
                say(errors.getvalue().removesuffix("\n"))


def summarize(trials: Trials, trial: Trial) -> None:
    """A screenful at most, on which deletions have the first claim. Any others are counted."""
    own, *others = trials.areas(trial)
    rows, told = git.summarize(trials, own, trial)
    ranked = sorted(rows, key=lambda row: row[0] not in "Dd")
    _say_rows(sorted(ranked[:_MAX_LINES], key=lambda row: row[1][-1]), ranked[_MAX_LINES:])
    for line in told:
        say(line)
    outer_rows, told_outside = outside.summary_of(trials, others, trial)
    if outer_rows or told_outside:
        say(outside.HEADING)
        _say_rows(outer_rows[:_MAX_LINES], outer_rows[_MAX_LINES:])
        for line in told_outside:
            say(line)
    elif not (rows or told):
        warn("only times or hard links changed")


def _say_rows(rows: list[Row], rest: list[Row]) -> None:
    for row in rows:
        line = outside.row_line(row)
        say(paint(line[0], line) if os.isatty(2) and likes_colour() else line)
    if rest:
        deletions = sum(files or 1 for status, _, files in rest if status in "Dd")
        among = f", including {counted(deletions, 'deletion')}" if deletions else ""
        say(f"and {len(rest):,} more{among}")
