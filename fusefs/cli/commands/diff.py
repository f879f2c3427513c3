"""List the paths that differ between two trees, as `git diff --name-status` does.

A line is A (added), D (deleted) or M (modified), a tab and the path; or R (renamed), the old path
and the new one. Where a snapshot and a branch share a name, .branches/NAME is the branch.
"""

import argparse
import os
from functools import partial

from fusefs.cli.arguments.common import add_target, run_request
from fusefs.cli.arguments.scope import scope_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import warn
from fusefs.cli.terminal.pager import paging
from fusefs.cli.views.diff import add_diff_options, show_diff

LISTING = Listing(Group.HISTORY, 4, "list the paths that changed since a snapshot")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("old", metavar="FROM", type=os.fsencode, help="a snapshot or a branch")
    parser.add_argument(
        "new",
        metavar="TO",
        type=os.fsencode,
        nargs="?",
        help="another snapshot or branch (default: the main tree)",
    )
    add_diff_options(parser)


def run(arguments: argparse.Namespace) -> None:
    scope = scope_of(arguments.target)
    if arguments.new is None and scope.kind != "main":
        remedy = f"give .{scope.kind}{'es' if scope.kind == 'branch' else 's'}/{scope.word} as TO"
        warn(f"this compares with the main tree, not with {scope.kind} '{scope.name}': {remedy}")
    elif scope.folder and not arguments.paths:
        warn(f"this compares whole trees, not only {scope.folder}, and paths start at the top")
    with paging():
        show_diff(arguments, partial(run_request, arguments), arguments.old, arguments.new)
