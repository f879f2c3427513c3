"""Merge the changes of a fork's origin into the fork, line by line. Either may be mounted.

It saves the fork's old state as a snapshot, and prints its name. Conflicts are left in the fork, as
markers in text and as a second file otherwise, and a push is refused until you resolve them.
"""

import argparse
import errno

from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import counted, warn
from fusefs.cli.views import exchanging
from fusefs.cli.views.merge import HOW_TO_SETTLE
from fusefs.commands.merging import is_unsettled

LISTING = Listing(Group.FORKS, 3, "merge an origin's changes into its fork")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    exchanging.add_options(parser)


def run(arguments: argparse.Namespace) -> None:
    with exchanging.exchange_of(arguments, "pulling") as exchange:
        facts = exchange.pull(is_plan=arguments.dry_run)
    exchanging.show(arguments, facts, with_changes=True)
    if facts["conflicts"]:
        conflicts = counted(len(facts["conflicts"]), "conflict")
        problem = f"the pull {'would leave' if arguments.dry_run else 'left'} {conflicts}"
        if is_unsettled(facts):
            problem = f"nothing was pulled, as the fork still has {conflicts}"
        raise OSError(errno.EBUSY, f"{problem}: {HOW_TO_SETTLE}")
    if not facts["changes"]:
        warn("there is nothing to pull")
