"""What `branch merge` and `branch update` take, and what they print."""

import argparse
import errno
import os
import shlex
import sys

from fusefs.cli.arguments.common import add_dry_run, add_json, run_request
from fusefs.cli.arguments.scope import scope_of
from fusefs.cli.terminal.output import counted, print_json, warn
from fusefs.cli.views.diff import line_of
from fusefs.commands.merging import (
    ConflictFacts,
    MergedPath,
    MergeFacts,
    is_unsettled,
    merge_branch,
    plan_branch_merge,
)
from fusefs.quoting import printable, quote_path

HOW_TO_SETTLE = (
    "edit out the markers, and delete or rename each .fusefs-conflict file (if it is a git branch, "
    "first commit and `git merge` it)"
)


def add_options(parser: argparse.ArgumentParser, *, is_update: bool) -> None:
    parser.set_defaults(into=None, prefer="")
    parser.add_argument(
        "--base", metavar="SNAPSHOT", type=os.fsencode, help="use this as the merge base"
    )
    add_dry_run(parser)
    add_json(parser)
    if not is_update:
        parser.add_argument(
            "--into", metavar="BRANCH", type=os.fsencode, help="merge into this branch instead"
        )
        sides = parser.add_mutually_exclusive_group()
        for side, whose in (("ours", "the target's"), ("theirs", "the branch's")):
            summary = f"take {whose} version at each conflict"
            sides.add_argument(
                f"--{side}", dest="prefer", action="store_const", const=side, help=summary
            )


def run(arguments: argparse.Namespace) -> None:
    is_update, scope = arguments.action == "update", scope_of(arguments.target)
    is_in_another = scope.kind == "branch" and os.fsencode(scope.name) != arguments.name
    if is_in_another and not (is_update or arguments.into):
        problem = f"it lies in a branch: add --into {scope.word}, or name the main tree's folder"
        raise OSError(errno.EINVAL, problem, arguments.target)
    source, into = (None, arguments.name) if is_update else (arguments.name, arguments.into)
    command = plan_branch_merge if arguments.dry_run else merge_branch
    facts = run_request(arguments, command(source, into, arguments.base, arguments.prefer))
    is_overruled = bool(arguments.prefer) and not is_unsettled(facts)
    if arguments.json:
        print_json(facts)
    else:
        _show(facts, "overruled" if is_overruled else "conflict", is_plan=arguments.dry_run)
    for line in facts["warnings"]:
        warn(line)
    if facts["conflicts"] and not is_overruled:
        raise OSError(errno.EBUSY, _what_next(arguments, facts))
    if not (facts["changes"] or facts["conflicts"]):
        warn("there is nothing to merge")


def _show(facts: MergeFacts, word: str, *, is_plan: bool) -> None:
    """Unless it is only a plan, the output is the snapshot's name alone, as a rollback's is."""
    lines = [change_line(it) for it in (facts["changes"] if is_plan or facts["snapshot"] else ())]
    lines += [conflict_line(it, word) for it in facts["conflicts"]]
    for line in lines:
        print(line, file=sys.stdout if is_plan else sys.stderr)
    if facts["snapshot"]:
        print(printable(facts["snapshot"]))


def change_line(change: MergedPath) -> str:
    return line_of(change) + "  (merged)" * change["merged"]


def conflict_line(conflict: ConflictFacts, word: str = "conflict") -> str:
    return f"{word}\t{quote_path(conflict['path'] or b'.')}\t{printable(conflict['reason'])}"


def _what_next(arguments: argparse.Namespace, facts: MergeFacts) -> str:
    name, conflicts = os.fsdecode(arguments.name), counted(len(facts["conflicts"]), "conflict")
    if is_unsettled(facts):
        return f"nothing was merged, as branch '{name}' still has {conflicts}: {HOW_TO_SETTLE}"
    if arguments.action == "update":
        verb = "would leave" if arguments.dry_run else "left"
        return f"the update {verb} {conflicts} in branch '{name}': {HOW_TO_SETTLE}"
    remedy = "--ours or --theirs takes one side"
    if not arguments.into:
        base = ["--base", os.fsdecode(arguments.base)] if arguments.base else []
        update = shlex.join(["fusefs", "branch", "update", arguments.target, name, *base])
        remedy = f"`{update}` leaves them in the branch to be settled, and {remedy}"
    return f"nothing was merged, because of {conflicts}: {remedy}"
