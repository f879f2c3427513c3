"""Merge a fork's changes into its origin, all or nothing. Either may be mounted.

It waits its turn for up to an hour, or for --wait. A conflict changes nothing, and the work stays
in the fork. If it is cut off, run it again: nothing is applied twice.
"""

import argparse
import errno
import os
import shlex

from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import counted, warn
from fusefs.cli.views import exchanging
from fusefs.cli.views.merge import HOW_TO_SETTLE
from fusefs.commands.merging import is_unsettled
from fusefs.commands.pushing import list_unmerged
from fusefs.jobs import finish

LISTING = Listing(Group.FORKS, 2, "merge a fork's changes into its origin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    exchanging.add_options(parser)
    parser.add_argument(
        "--merge", action="store_true", help="merge files that both sides changed, line by line"
    )
    parser.add_argument(
        "--branch",
        metavar="B",
        type=os.fsencode,
        help="push to this branch, which is made if missing",
    )


def run(arguments: argparse.Namespace) -> None:
    with exchanging.exchange_of(arguments, "pushing") as exchange:
        facts = exchange.push(
            branch=arguments.branch, merges_lines=arguments.merge, is_plan=arguments.dry_run
        )
        for name in finish(exchange.fork(list_unmerged())):
            facts["warnings"].append(
                f"the work on the fork's branch '{os.fsdecode(name)}' is not pushed: "
                "`fusefs branch merge` it first"
            )
    if facts["snapshot"] and not arguments.json:
        kept_as, facts["snapshot"] = os.fsdecode(facts["snapshot"]), None
        facts["warnings"].append(
            f"what it replaced is in the origin's snapshot {kept_as}, for `fusefs restore`"
        )
    exchanging.show(arguments, facts, with_changes=arguments.dry_run or not facts["conflicts"])
    if facts["conflicts"]:
        pull = shlex.join(["fusefs", "pull", arguments.target])
        remedy = f"`{pull}` leaves them in the fork to be settled"
        if is_unsettled(facts):
            remedy = HOW_TO_SETTLE
        elif arguments.branch is not None:
            remedy = "push to a new branch, and use `fusefs branch merge` in the origin"
        if all(conflict.get("mergeable") for conflict in facts["conflicts"]):
            remedy = "add --merge, which settles that"
        conflicts = counted(len(facts["conflicts"]), "conflict")
        raise OSError(errno.EBUSY, f"nothing was pushed, because of {conflicts}: {remedy}")
    if not facts["changes"]:
        warn("there is nothing to push")
