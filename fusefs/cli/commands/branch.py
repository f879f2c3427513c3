"""Writable forks, seen at DIR/.branches/NAME. Making one copies nothing."""

import argparse
import errno
import os

from fusefs.cli import trees
from fusefs.cli.arguments import run_request
from fusefs.cli.listing import Group, Listing
from fusefs.cli.output import counted, warn
from fusefs.cli.questions import add_yes, confirm
from fusefs.cli.scope import scope_of
from fusefs.commands.trees import create_branch, plan_promotion, promote

LISTING = Listing(Group.HISTORY, 2, "create, delete, promote or list writable forks")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = trees.Actions(parser, "branch")
    create = trees.add_name(actions.add("create", "fork the main tree, or a snapshot"))
    create.add_argument(
        "--from", dest="snapshot", metavar="SNAPSHOT", type=os.fsencode, help="fork this snapshot"
    )
    trees.add_name(
        actions.add("delete", "delete branches that no process is using, all or none"), nargs="+"
    )
    summary = "make a branch the main tree, and print the snapshot of the old one"
    promoting = trees.add_name(actions.add("promote", summary))
    add_yes(promoting)
    promoting.add_argument(
        "-n", "--dry-run", action="store_true", help="only say what the main tree would lose"
    )
    actions.add("list", "list the branches, oldest first")


def run(arguments: argparse.Namespace) -> None:
    if arguments.action == "create":
        scope = scope_of(arguments.target)
        if arguments.snapshot is None and scope.kind != "main":
            remedy = f"add --from {scope.word} for that"
            if scope.kind == "branch":
                remedy = f"take a snapshot with --branch {scope.word}, and give that to --from"
            warn(f"this forks the main tree, not {scope.kind} '{scope.name}': {remedy}")
        run_request(arguments, create_branch(arguments.name, arguments.snapshot))
    elif arguments.action == "promote":
        _promote(arguments)
    elif arguments.action == "delete":
        trees.delete(arguments, arguments.name)
    else:
        trees.show_list(arguments)


def _promote(arguments: argparse.Namespace) -> None:
    scope, doubts = scope_of(arguments.target), []
    if scope.kind == "main" and scope.folder:
        doubts.append(f"this replaces all of the main tree, not only {scope.folder}")
    try:
        losses = run_request(arguments, plan_promotion(arguments.name, not arguments.dry_run))
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.EIO) or arguments.dry_run:
            raise
        doubts.append(f"cannot tell what the main tree loses: {error.strerror}")
    else:
        for line in (*losses["deletions"], *losses["work"]):
            warn(line)
        if losses["work"]:
            changes = counted(len(losses["work"]), "change")
            doubts.append(
                f"the main tree loses {changes} that the branch lacks: to get any back, use "
                "`fusefs restore --from` with the snapshot that promoting prints"
            )
    if arguments.dry_run:
        return
    if doubts:
        confirm(arguments, "; ".join(doubts))
    trees.replace(arguments, promote(arguments.name))
