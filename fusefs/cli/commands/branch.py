"""Writable forks, seen at DIR/.branches/NAME. Making one copies nothing."""

import argparse
import os

from fusefs.cli import trees
from fusefs.cli.arguments import run_request
from fusefs.cli.listing import Group, Listing
from fusefs.cli.output import warn
from fusefs.cli.scope import add_yes, confirm, scope_of
from fusefs.commands.trees import create_branch, promote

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
    add_yes(trees.add_name(actions.add("promote", summary)))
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
        scope = scope_of(arguments.target)
        if scope.kind == "main" and scope.folder:
            confirm(arguments, f"this replaces all of the main tree, not only {scope.folder}")
        trees.replace(arguments, promote(arguments.name))
    elif arguments.action == "delete":
        trees.delete(arguments, arguments.name)
    else:
        trees.show_list(arguments)
