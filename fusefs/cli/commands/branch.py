"""Manage branches: writable copies of an image's files, which appear at DIR/.branches/NAME.

Making one copies no data. The files at the mount point DIR itself are called the main tree.
"""

import argparse
import errno
import os

from fusefs.cli.arguments.common import add_dry_run, run_request
from fusefs.cli.arguments.scope import scope_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import counted, warn
from fusefs.cli.terminal.questions import add_yes, confirm
from fusefs.cli.views import merge, trees
from fusefs.commands.merging import BranchFacts, list_branch_sizes, list_branches
from fusefs.commands.trees import create_branch, list_trees, plan_promotion, promote
from fusefs.sizes import format_size

LISTING = Listing(Group.HISTORY, 2, "manage writable copies inside an image, and merge them")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = trees.TreeActions(parser, "branch")
    create = trees.add_name(
        actions.add("create", "make a branch of the main tree, or of a snapshot")
    )
    create.add_argument(
        "--from",
        dest="snapshot",
        metavar="SNAPSHOT",
        type=os.fsencode,
        help="start from this snapshot",
    )
    trees.add_name(
        actions.add("delete", "delete branches that no process is using, all or none"), nargs="+"
    )
    summary = "replace the main tree with a branch, without merging"
    promoting = trees.add_name(actions.add("promote", summary))
    add_yes(promoting)
    add_dry_run(promoting, "only say what the main tree would lose")
    summary = "merge a branch's changes into the main tree"
    merge.add_options(trees.add_name(actions.add("merge", summary)), is_update=False)
    summary = "merge the main tree's changes into a branch, and leave any conflicts there"
    merge.add_options(trees.add_name(actions.add("update", summary)), is_update=True)
    listing = actions.add("list", "list the branches, oldest first, and how far each has diverged")
    listing.add_argument("--sizes", action="store_true", help="show the space of each merge base")


def run(arguments: argparse.Namespace) -> None:
    if arguments.action == "create":
        scope = scope_of(arguments.target)
        if arguments.snapshot is None and scope.kind != "main":
            remedy = f"add --from {scope.word} for that"
            if scope.kind == "branch":
                remedy = f"take a snapshot with --branch {scope.word}, and give that to --from"
            warn(f"this starts from the main tree, not {scope.kind} '{scope.name}': {remedy}")
        run_request(arguments, create_branch(arguments.name, arguments.snapshot))
    elif arguments.action == "promote":
        _promote(arguments)
    elif arguments.action == "delete":
        trees.delete(arguments, arguments.name)
    elif arguments.action == "list":
        _list(arguments)
    else:
        merge.run(arguments)


def _list(arguments: argparse.Namespace) -> None:
    try:
        found = run_request(arguments, list_branch_sizes() if arguments.sizes else list_branches())
    except OSError as error:
        if error.errno != errno.ENOSYS or arguments.sizes:
            raise
        older = run_request(arguments, list_trees("branch"))
        found = [BranchFacts(**facts, ahead=None, behind=None) for facts in older]

    def more(facts: BranchFacts) -> list[str]:
        counts = {"ahead": facts["ahead"], "behind": facts["behind"]}
        fields = [f"{'?' if it is None else format(it, ',')} {word}" for word, it in counts.items()]
        return [*fields, format_size(facts["base_bytes"])] if arguments.sizes else fields

    trees.show(arguments, found, more)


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
