"""Review, keep or discard what `fusefs run` did to its copy of a folder.

NAME defaults to the trial that was run last. Paths start at the top of the folder.
"""

import argparse
import errno
import os
import shlex
from contextlib import closing

from fusefs.cli import trial_review
from fusefs.cli.arguments import add_json, add_repeated
from fusefs.cli.diff_view import add_diff_options, show_diff
from fusefs.cli.listing import Group, Listing
from fusefs.cli.output import counted, local_time, print_json, warn
from fusefs.cli.questions import YES, ask, can_ask
from fusefs.quoting import printable
from fusefs.sizes import format_size
from fusefs.trial.trials import Trials

LISTING = Listing(Group.TRY, 2, "review, keep or discard what `run` did")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    trial_review.add_folder(parser)
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def add(action: str, summary: str, *, named: bool = False) -> argparse.ArgumentParser:
        added = actions.add_parser(action, help=summary, description=summary)
        trial_review.add_folder(added, argparse.SUPPRESS)
        if named:
            added.add_argument("name", metavar="NAME", nargs="?", help="default: the newest trial")
        return added

    add_json(add("list", "list the folder's trials, newest last, and the space they take"))
    diff = add("diff", "list the paths that a trial changed, or compare two", named=True)
    diff.add_argument("other", metavar="OTHER", nargs="?", help="show how this differs from NAME")
    add_diff_options(diff)
    keep = add("keep", "apply a trial's changes to the folder: all, or none", named=True)
    add_repeated(
        keep, "--path", "PATH", "only this file or folder, and leave the rest in the trial"
    )
    keep.add_argument(
        "--merge", action="store_true", help="merge what the folder changed too, down to lines"
    )
    keep.add_argument("-n", "--dry-run", action="store_true", help="only print the plan")
    add_json(keep)
    keep.add_argument(
        "--as-branch", metavar="GITBRANCH", help="make a git branch of it, and change no file"
    )
    add_json(add("update", "bring the folder's later changes into a trial", named=True))
    add("discard", "throw a trial away", named=True)
    undo = add("undo", "take back the last keep, and bring its trial back; again, the one before")
    clean = add("clean", "remove all that is stored for the folder")
    for action, summary in (
        (keep, "overwrite what has changed in the folder too"),
        (undo, "set aside, in a trial, what has changed since the keep"),
        (clean, "do not ask, even if trials are lost"),
    ):
        action.add_argument("--force", action="store_true", help=summary)


def run(arguments: argparse.Namespace) -> None:
    action = arguments.action
    trials = trial_review.trials_of(arguments, may_be_gone=True)
    is_unknown = not os.path.isdir(trials.state.path)
    if action == "clean" and is_unknown and (earlier := trials.state.earlier()):
        trials.close()
        warn(f"what is stored is for an earlier {earlier.folder}, which is gone")
        arguments.folder = earlier.path
        trials = trial_review.trials_of(arguments, may_be_gone=True)
    with closing(trials):
        if action == "diff":
            with trials.working():
                trial = trials.state.find(arguments.name)
                other = None if arguments.other is None else trials.state.find(arguments.other)
            trees = (trial.branch, other.branch) if other else (trial.base, trial.branch)
            return show_diff(arguments, trials.read, *trees)
        if action == "clean":
            return _clean(arguments, trials)
        with trials.working():
            if action == "list":
                _list(arguments, trials)
            elif action == "discard":
                trial = trials.state.find(arguments.name)
                trials.discard(trial)
                warn(f"discarded trial '{trial.name}'")
            else:
                from fusefs.cli import trial_keeping

                trial_keeping.run(arguments, trials)
    return None


def _list(arguments: argparse.Namespace, trials: Trials) -> None:
    state = trials.state
    record, size_bytes = state.load(), state.size_bytes()
    rows = []
    for trial in record.trials:
        created = local_time(trial.created_ns)
        is_running = trials.is_running(trial)
        rows.append(
            {
                "name": trial.name,
                "created": created,
                "created_ns": trial.created_ns,
                "command": trial.command,
                "running": is_running,
                "state_bytes": size_bytes,
            }
        )
        if not arguments.json:
            status = "running" if is_running else "waiting"
            print(trial.name, created, status, printable(shlex.join(trial.command)), sep="\t")
    if arguments.json:
        print_json(rows)
        return
    if size_bytes:
        undo = f", with {counted(len(record.keeps), 'keep')} to undo" if record.keeps else ""
        print(f"{format_size(size_bytes)} is stored for this folder{undo}")
    for path, mark, other_bytes in state.others():
        gone = "" if mark.is_in_place() else ", which is gone"
        if gone and os.path.isdir(mark.path):
            gone += f": reach it with -C {shlex.quote(path)}"
        print(printable(f"{format_size(other_bytes)} is stored for {mark.path}{gone}"))


def _clean(arguments: argparse.Namespace, trials: Trials) -> None:
    if not os.path.isdir(trials.state.path):
        warn(f"nothing is stored for {trials.state.folder}: see `fusefs trial list`")
    agreed = () if arguments.force else trials.state.load().trials
    if agreed:
        loss = f"{counted(len(agreed), 'trial')} would be lost"
        if not can_ask():
            raise OSError(errno.ENOTEMPTY, f"{loss}: see `fusefs trial list`, or add --force")
        if ask(f"{loss}. Go on? [y/N]") not in YES:
            raise OSError(errno.ECANCELED, "nothing was removed")
    with trials.working(giving_up=arguments.force):
        if not arguments.force and trials.state.load().trials != agreed:
            raise OSError(errno.EAGAIN, "the trials changed meanwhile: try again")
        trials.clean(force=arguments.force)
