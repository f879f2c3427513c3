"""Unmount, and return once everything is durable and the image is unlocked.

This also clears a mount whose daemon was killed, and ends a `fusefs trial mount`.
"""

import argparse
import os

from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import warn
from fusefs.control.unmount import unmount
from fusefs.failures import naming

LISTING = Listing(Group.MOUNT, 3, "write everything to disk, and unmount")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="TARGET", help="the mount point, or the image")
    parser.add_argument(
        "--force",
        action="store_true",
        help="unmount even if the image's file was deleted, which loses its contents",
    )


def run(arguments: argparse.Namespace) -> None:
    with naming(arguments.folder):
        link = arguments.folder.rstrip("/")
        if os.path.islink(link) and "/mount/.branches/trial." in os.readlink(link):
            from fusefs.cli.trial.review import unmount_trial

            unmount_trial(link)
            return
        for line in unmount(arguments.folder, force=arguments.force):
            warn(line)
