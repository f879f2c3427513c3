"""Move an image to the newest format, mounted or not. Older versions of fusefs then refuse it.

It happens whole or not at all, and rewrites no file data.
"""

import argparse
import errno

from fusefs.cli.arguments.common import add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import warn
from fusefs.commands.image import add_features, upgrade

LISTING = Listing(Group.UPKEEP, 9, "move an image to the newest format")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)


def run(arguments: argparse.Namespace) -> None:
    try:
        old, new, added = run_request(arguments, add_features())
    except OSError as error:
        if error.errno != errno.ENOSYS:
            raise
        (old, new), added = run_request(arguments, upgrade()), []
        warn("the daemon is too old for the newest features: mount again, and repeat this")
    if old != new:
        print(f"format {old} -> {new}")
        if added:
            warn(f"it now has {' and '.join(added)} too, so version 1.1 refuses it as well")
    else:
        print(f"format {new}, now with {' and '.join(added)}" if added else f"format {new} already")
