"""`trial diff`: which trees to compare, what to fold, and the pager."""

import argparse
import errno
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from functools import partial
from typing import TYPE_CHECKING

from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import flush_standard_output, say, warn
from fusefs.cli.terminal.pager import paging
from fusefs.cli.trial.git import Copies
from fusefs.cli.trial.outside import Outside
from fusefs.cli.views.diff import add_diff_options, changes_of, show_diff
from fusefs.trial.image.live import Area
from fusefs.trial.state.record import Trial
from fusefs.trial.steps import Steps
from fusefs.trial.trials import Trials

if TYPE_CHECKING:
    from fusefs.fs.history.review import ChangeFacts


def add_options(parser: argparse.ArgumentParser) -> None:
    add_diff_options(parser)
    parser.add_argument("--since", metavar="LABEL", help="only what followed that step")
    parser.add_argument(
        "--gitignore", action="store_true", help="sum up what git ignores, except deletions"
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
    hidden: dict[bytes, ChangeFacts] = {}
    lines: list[str] = []
    with trials.working():
        trial = trials.state.find(arguments.name)
        old, with_data = trial.base, arguments.patch or arguments.stat
        if arguments.other is not None:
            first, trial = trial, trials.state.find(arguments.other)
            old, make_areas = first.branch, partial(_compared, trials, first, trial, with_data)
            if first.staged != trial.staged:
                warn(
                    "the two trials staged different folders, so only their own folder is compared"
                )
        else:
            if arguments.since is not None:
                old = Steps(trials, trial).find(arguments.since).snapshot
            make_areas = partial(trials.areas, trial, old, with_data=with_data)
        areas, compared = make_areas(), trial._replace(base=old)
        outside = Outside(trials, areas, arguments, compared if shows_commits else None)
        own, arguments.paths = areas[0], outside.inner_paths
        if outside.shows_folder and (shows_commits or arguments.gitignore):
            changes = changes_of(trials.image.ask, *own[2:], arguments.paths, arguments.excludes)
            copies = Copies(trials, own, compared)
            folds = [copies.fold_history] * shows_commits
            for fold in folds + [copies.fold_ignored] * arguments.gitignore:
                folded = fold(changes)
                hidden |= {it["path"]: it for it in changes if it["path"] in folded.paths}
                lines += folded.lines
    # Once the lock is gone, another command may replace a live trial's areas.
    read = partial(trials.read, prepare=make_areas)
    if outside.shows_folder or arguments.json:
        new = own.new if outside.shows_folder else own.old
        show_diff(arguments, read, own.old, new, hidden, more=outside.listed)
    flush_standard_output()
    is_data = arguments.json or (arguments.patch and not is_for_people)
    for line in lines:
        (say if is_data else print)(line)
    with redirect_stdout(sys.stderr) if is_data else nullcontext():
        outside.show(read)


def _compared(trials: Trials, one: Trial, other: Trial, with_data: bool) -> list[Area]:
    """Each area as the one trial has it, and as the other does."""
    reaches = {(it.is_lazy, it.top, it.place, *it.staged) for it in (one, other)}
    if one.is_live and len(reaches) == 1:
        if with_data:
            trials.areas(one, with_data=True)
        return trials.areas(other, one.branch, with_data=with_data)
    if one.is_lazy or other.is_lazy:
        problem = "a lazy trial can be compared only with one that began with the same options"
        raise OSError(errno.EINVAL, f"{problem}: look at each by itself")
    old, new = (trials.areas(it, with_data=with_data)[0] for it in (one, other))
    return [new._replace(old=old.new)]
