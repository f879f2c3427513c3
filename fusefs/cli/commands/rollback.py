"""Return all of an image's files, or all of a branch's, to a snapshot.

The state that it replaces is kept as a new snapshot, whose name is printed. Files that were open
for writing fail from then on, and must be opened again.
"""

import argparse
import os

from fusefs.cli.arguments.common import add_target
from fusefs.cli.arguments.scope import scope_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.questions import add_yes, confirm
from fusefs.cli.views import trees
from fusefs.commands.trees import rollback, rollback_branch

LISTING = Listing(Group.HISTORY, 3, "return all files to a snapshot")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("snapshot", metavar="SNAPSHOT", type=os.fsencode)
    parser.add_argument("--branch", metavar="B", help="roll back this branch")
    add_yes(parser)


def run(arguments: argparse.Namespace) -> None:
    scope, branch = scope_of(arguments.target), arguments.branch
    meant = "the main tree" if branch is None else f"branch '{branch}'"
    if branch is None and scope.kind != "main":
        remedy = f"add --branch {scope.word} for that"
        if scope.kind == "snapshot":
            remedy = "a snapshot never changes"
        confirm(arguments, f"this rolls back {meant}, not {scope.kind} '{scope.name}': {remedy}")
    elif scope.folder:
        confirm(
            arguments,
            f"this rolls back all of {meant}, not only {scope.folder}: to bring back one folder, "
            "use `fusefs restore`",
        )
    if branch is None:
        trees.replace(arguments, rollback(arguments.snapshot))
    else:
        trees.replace(arguments, rollback_branch(arguments.snapshot, os.fsencode(branch)))
