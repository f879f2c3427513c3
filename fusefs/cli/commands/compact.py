"""Shrink the image's file to little more than the data that it holds.

This gives freed space back to the host at once. An idle mount does the same in time.
"""

import argparse

from fusefs.cli.arguments.common import add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import warn
from fusefs.commands.image import compact
from fusefs.sizes import format_size

LISTING = Listing(Group.UPKEEP, 7, "give free space back to the host")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)


def run(arguments: argparse.Namespace) -> None:
    sizes = run_request(arguments, compact(), label="compacting")
    print(f"{format_size(sizes['before_bytes'])} -> {format_size(sizes['after_bytes'])}")
    if sizes.get("has_readers"):
        warn("what its readers hold could not be freed: close them, and compact it again")
