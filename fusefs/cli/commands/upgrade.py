"""Move an image to the newest format, mounted or not. Older versions of fusefs then refuse it.

It happens whole or not at all, and rewrites no file data.
"""

import argparse

from fusefs.cli.arguments import add_target, run_request
from fusefs.cli.listing import Group, Listing
from fusefs.commands.image import upgrade

LISTING = Listing(Group.UPKEEP, 9, "move an image to the newest format")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)


def run(arguments: argparse.Namespace) -> None:
    old, new = run_request(arguments, upgrade())
    print(f"format {old} -> {new}" if old != new else f"format {new} already")
