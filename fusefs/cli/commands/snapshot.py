"""Manage snapshots: read-only states of an image's files, which appear at DIR/.snapshots/NAME.

Taking one copies no data. The files at the mount point DIR itself are called the main tree.
"""

import argparse
import errno
import os

from fusefs.cli.arguments.common import add_dry_run, run_request, size
from fusefs.cli.arguments.scope import scope_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import counted, warn
from fusefs.cli.views import trees
from fusefs.commands.retention import plan_pruning, prune
from fusefs.commands.trees import create_snapshot, rename_snapshot, take_snapshot
from fusefs.host import mount_table
from fusefs.quoting import printable

LISTING = Listing(Group.HISTORY, 1, "create, delete, rename, prune or list snapshots")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = trees.TreeActions(parser, "snapshot")
    create = actions.add("create", "take a snapshot of the main tree, or of a branch")
    trees.add_name(create, nargs="?", help="its name (default: the time, which is printed)")
    create.add_argument("--branch", metavar="B", type=os.fsencode, help="snapshot this branch")
    create.add_argument(
        "--if-changed", action="store_true", help="only if the tree differs from its last snapshot"
    )
    create.add_argument(
        "--automatic", action="store_true", help="let `prune` and the keep policy delete it"
    )
    trees.add_name(
        actions.add("delete", "delete snapshots that no process is using, all or none"), nargs="+"
    )
    rename = actions.add("rename", "rename a snapshot, which is then never pruned")
    rename.add_argument("old", metavar="OLD", type=os.fsencode)
    rename.add_argument("new", metavar="NEW", type=os.fsencode)
    actions.add("list", "list the snapshots, oldest first").add_argument(
        "--sizes", action="store_true", help="show what deleting each one alone would free"
    )
    pruning = actions.add("prune", "delete automatic snapshots, and print their names")
    goals = pruning.add_mutually_exclusive_group()
    goals.add_argument(
        "--keep", metavar="POLICY", help="such as last:30,daily:7 (default: the image's)"
    )
    goals.add_argument(
        "--free", metavar="SIZE", type=size, help="delete the oldest until this much is freed"
    )
    add_dry_run(pruning, "only print them")


def run(arguments: argparse.Namespace) -> None:
    if arguments.action == "create":
        _create(arguments)
    elif arguments.action == "delete":
        trees.delete(arguments, arguments.name)
    elif arguments.action == "rename":
        run_request(arguments, rename_snapshot(arguments.old, arguments.new))
    elif arguments.action == "prune":
        _prune(arguments)
    else:
        trees.show_list(arguments, with_sizes=arguments.sizes)


def _create(arguments: argparse.Namespace) -> None:
    word = arguments.target
    is_name = arguments.name is None and "/" not in word and not os.path.lexists(word)
    if is_name and mount_table.containing(os.getcwd()):
        remedy = "if it is the snapshot's name, use `fusefs snapshot create . NAME`"
        raise OSError(errno.ENOENT, f"no such image or mount: {remedy}", word)
    scope = scope_of(word)
    if arguments.branch is None and scope.kind != "main":
        remedy = f": add --branch {scope.word} for that" if scope.kind == "branch" else ""
        warn(f"this is a snapshot of the main tree, not of {scope.kind} '{scope.name}'{remedy}")
    options = arguments.if_changed, arguments.automatic
    if arguments.name is not None and not any(options):
        # A daemon of any release takes this one.
        run_request(arguments, create_snapshot(arguments.name, arguments.branch))
        return
    result = run_request(arguments, take_snapshot(arguments.name, arguments.branch, *options))
    if result["is_upgraded"]:
        warn(trees.UPGRADED)
    if not result["is_new"]:
        warn(f"nothing has changed since '{os.fsdecode(result['name'])}', so none was taken")
    if arguments.name is None:
        print(printable(result["name"]))


def _prune(arguments: argparse.Namespace) -> None:
    pruning = plan_pruning if arguments.dry_run else prune
    names = run_request(arguments, pruning(arguments.keep, arguments.free))
    for name in names:
        print(printable(name))
    verb = "this would delete" if arguments.dry_run else "deleted"
    warn(f"{verb} {counted(len(names), 'automatic snapshot')}")
