"""What `run` and `trial` share: the folder's option, and showing a trial."""

import argparse
import errno
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

from fusefs.cli.output import counted, progress_bar, say, warn
from fusefs.quoting import quote_path
from fusefs.trial.state import Trial
from fusefs.trial.trials import Trials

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
    rows = trials.summarize(trial.base, trial.branch)
    ranked = sorted(rows, key=lambda row: row[0] not in "Dd")
    for status, paths, files in sorted(ranked[:_MAX_LINES], key=lambda row: row[1][-1]):
        count = f"/  ({counted(files, 'object' if status == 'd' else 'file')})" if files else ""
        say("\t".join([status.upper(), *map(quote_path, paths)]) + count)
    if rest := ranked[_MAX_LINES:]:
        deletions = sum(files or 1 for status, _, files in rest if status in "Dd")
        among = f", including {counted(deletions, 'deletion')}" if deletions else ""
        say(f"and {len(rest):,} more{among}")
    if not rows:
        warn("only times or hard links changed")
