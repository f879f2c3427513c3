"""`trial diff`: which trees to compare, what to fold, and the pager."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from fusefs.cli.diff_view import add_diff_options, changes_of, show_diff
from fusefs.cli.output import flush_standard_output, say
from fusefs.cli.pager import paging
from fusefs.cli.parser import UsageError
from fusefs.trial.state import Trial
from fusefs.trial.steps import Steps
from fusefs.trial.trials import Trials


def add_options(parser: argparse.ArgumentParser) -> None:
    add_diff_options(parser)
    parser.add_argument("--since", metavar="LABEL", help="only what followed that step")
    parser.add_argument(
        "--gitignore", action="store_true", help="fold what git ignores, but no deletion"
    )
    parser.add_argument(
        "--commits",
        action=argparse.BooleanOptionalAction,
        help="list commits and branches in place of files in .git (default: on a terminal)",
    )
    parser.set_defaults(is_paged=True)


def run(arguments: argparse.Namespace, trials: Trials) -> None:
    if arguments.since is not None and arguments.other is not None:
        raise UsageError("--since compares a trial with its own step: leave out OTHER")
    with paging() if arguments.is_paged else nullcontext():
        _show(arguments, trials)


def show_patch(trials: Trials, trial: Trial, paths: Sequence[bytes] = ()) -> None:
    """For a question, and so on standard error."""
    parser = argparse.ArgumentParser()
    add_options(parser)
    arguments = parser.parse_args(["--patch"], argparse.Namespace(name=trial.name, other=None))
    arguments.paths = list(paths)
    with paging(2):
        _show(arguments, trials)


def _show(arguments: argparse.Namespace, trials: Trials) -> None:
    is_for_people = bool(sys.stdout and sys.stdout.isatty()) and not arguments.json
    shows_commits = is_for_people or arguments.gitignore
    shows_commits = shows_commits if arguments.commits is None else arguments.commits
    hidden: set[bytes] = set()
    lines: list[str] = []
    with trials.working():
        trial = trials.state.find(arguments.name)
        old, new = trial.base, trial.branch
        if arguments.other is not None:
            old, new = trial.branch, trials.state.find(arguments.other).branch
        elif arguments.since is not None:
            old = Steps(trials, trial).find(arguments.since).snapshot
        if shows_commits or arguments.gitignore:
            from fusefs.cli.trial_git import Copies

            changes = changes_of(trials.image.ask, old, new, arguments.paths, arguments.excludes)
            copies = Copies(trials, old, new, b"")
            folds = [copies.fold_history] * shows_commits
            for fold in folds + [copies.fold_ignored] * arguments.gitignore:
                folded = fold(changes)
                hidden |= folded.paths
                lines += folded.lines
    show_diff(arguments, trials.read, old, new, hidden)
    flush_standard_output()
    is_data = arguments.json or (arguments.patch and not is_for_people)
    for line in lines:
        (say if is_data else print)(line)
