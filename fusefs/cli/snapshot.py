"""Read-only snapshots, seen at DIR/.snapshots/NAME. Taking one copies nothing."""

import argparse
import os

from fusefs.cli import trees
from fusefs.cli.arguments import request
from fusefs.cli.output import warn
from fusefs.cli.scope import scope_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = trees.Actions(parser, "snapshot")
    create = actions.add("create", "take a snapshot of the main tree, or of a branch")
    create.add_argument("--branch", metavar="B", type=os.fsencode, help="take it of this branch")
    actions.add("delete", "delete a snapshot that no process is using")
    actions.add("list", "list the snapshots, oldest first")


def run(arguments: argparse.Namespace) -> None:
    if arguments.action == "create":
        scope = scope_of(arguments.target)
        if arguments.branch is None and scope.kind != "main":
            remedy = f": add --branch {scope.word} for that" if scope.kind == "branch" else ""
            warn(f"this is a snapshot of the main tree, not of {scope.kind} '{scope.name}'{remedy}")
        request(arguments, "create_snapshot", {"name": arguments.name, "branch": arguments.branch})
    elif arguments.action == "delete":
        trees.delete(arguments)
    else:
        trees.show_list(arguments)
