"""Review, keep or discard a trial: what `fusefs run` did to its private copy of a folder.

NAME defaults to the trial that was run last, or inside a trial to that one. There, only snapshot,
log, rollback and diff work. Paths start at the top of the folder.
"""

import argparse
import errno
import os
from contextlib import closing

from fusefs.cli.arguments.common import (
    add_actions,
    add_dry_run,
    add_excludes,
    add_json,
    add_repeated,
)
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import counted, warn
from fusefs.cli.terminal.questions import YES, ask, can_ask
from fusefs.cli.trial import diff, review, steps
from fusefs.trial import discarding
from fusefs.trial.trials import Trials

LISTING = Listing(Group.TRY, 2, "review, keep or discard what `run` did")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    review.add_folder(parser)
    add_action = add_actions(parser)

    def add(action: str, summary: str, *, named: bool = False) -> argparse.ArgumentParser:
        added = add_action(action, summary)
        review.add_folder(added, argparse.SUPPRESS)
        if named:
            added.add_argument(
                "name", metavar="NAME", nargs="?", help="the trial (default: the newest)"
            )
        return added

    listed = add("list", "list the folder's trials, newest last, and the space they take")
    listed.add_argument("--all", action="store_true", help="include recently discarded ones")
    add_json(listed)
    compare = add("diff", "list the paths that a trial changed, or compare two", named=True)
    compare.add_argument(
        "other", metavar="OTHER", nargs="?", help="show how this differs from NAME"
    )
    diff.add_options(compare)
    keep = add("keep", "apply a trial's changes to the folder: all, or none", named=True)
    add_repeated(
        keep, "--path", "PATH", "only this file or folder, and leave the rest in the trial"
    )
    add_excludes(keep)
    keep.add_argument("-i", "--interactive", action="store_true", help="ask about each file")
    keep.add_argument(
        "--merge", action="store_true", help="merge files that both sides changed, line by line"
    )
    keep.add_argument(
        "--outside", action="store_true", help="also apply its changes outside the folder"
    )
    add_dry_run(keep)
    add_json(keep)
    keep.add_argument("--as-branch", metavar="GITBRANCH", help="make a git branch of it instead")
    add_json(add("update", "merge the folder's later changes into a trial", named=True))
    add("discard", "throw a trial away", named=True).add_argument(
        "--now", action="store_true", help="discard it for good, and free its space at once"
    )
    add("recover", "bring back a trial that was recently discarded", named=True)
    add("snapshot", "take a snapshot of a trial, called a step", named=True).add_argument(
        "--label", type=steps.label, help="the step's label (default: the next number)"
    )
    add_json(add("log", "list a trial's steps (its snapshots), newest last", named=True))
    add("rollback", "return a trial to one of its steps", named=True).add_argument(
        "--to", metavar="LABEL", required=True, help="a step's label, or `start`"
    )
    mount = add("mount", "show a trial at another path, until `fusefs unmount DIR`")
    mount.add_argument("name", metavar="NAME")
    mount.add_argument("place", metavar="DIR", help="an empty or new folder")
    undo = add("undo", "undo the last keep, and bring its trial back")
    clean = add("clean", "remove all that is stored for the folder")
    for action, summary in (
        (keep, "overwrite the folder's version at each conflict"),
        (undo, "undo despite later edits, which are saved as a trial"),
        (clean, "do not ask, even if trials are lost"),
    ):
        action.add_argument("--force", action="store_true", help=summary)


def run(arguments: argparse.Namespace) -> None:
    action = arguments.action
    trials = review.trials_of(arguments, may_be_gone=True)
    is_unknown = not os.path.isdir(trials.state.path)
    if action == "clean" and is_unknown and (earlier := trials.state.earlier()):
        trials.close()
        warn(f"what is stored is for an earlier {earlier.folder}, which is gone")
        arguments.folder = earlier.path
        trials = review.trials_of(arguments, may_be_gone=True)
    with closing(trials):
        if action == "diff":
            return diff.run(arguments, trials)
        if action == "keep" and (arguments.interactive or arguments.excludes):
            from fusefs.cli.trial import choosing

            return choosing.run(arguments, trials)
        if action == "clean":
            return _clean(arguments, trials)
        with trials.working():
            if action == "list":
                from fusefs.cli.trial import listing

                listing.run(arguments, trials)
            elif action == "discard" and arguments.now:
                gone = discarding.discard_for_good(trials, arguments.name)
                warn(f"discarded trial '{gone.name}' for good")
            elif action == "discard":
                review.discard(trials, trials.state.find(arguments.name))
            elif action == "recover":
                warn(f"trial '{discarding.recover(trials, arguments.name).name}' is back")
            elif action == "mount":
                from fusefs.trial import showing

                showing.show(trials, trials.state.find(arguments.name), arguments.place)
            elif action in ("snapshot", "log", "rollback"):
                steps.run(arguments, trials)
            else:
                from fusefs.cli.trial import keeping

                keeping.run(arguments, trials)
    return None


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
