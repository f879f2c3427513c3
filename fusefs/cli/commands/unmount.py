"""Unmount, and return once everything is durable and the image is unlocked.

This also clears a mount whose daemon was killed.
"""

import argparse

from fusefs.cli.listing import Group, Listing
from fusefs.cli.output import warn
from fusefs.control.unmount import unmount
from fusefs.failures import naming

LISTING = Listing(Group.MOUNT, 3, "commit everything and unmount")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="TARGET", help="the mount point, or the image")
    parser.add_argument(
        "--force", action="store_true", help="let go of an image whose file has been deleted"
    )


def run(arguments: argparse.Namespace) -> None:
    with naming(arguments.folder):
        for line in unmount(arguments.folder, force=arguments.force):
            warn(line)
