"""List the distinct versions that the snapshots hold of a file or folder, newest first.

A line has the newest snapshot that holds the version, when that was taken, and the size. PATH need
not exist any more. Times alone make no new version.
"""

import argparse
import stat

from fusefs.cli.arguments import add_json, run_request
from fusefs.cli.image_paths import add_image_option, located
from fusefs.cli.listing import Group, Listing
from fusefs.cli.output import counted, local_time, print_json, warn
from fusefs.commands.history import log
from fusefs.quoting import printable
from fusefs.sizes import format_size

LISTING = Listing(Group.HISTORY, 5, "list the versions of a file or folder")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", help="a file or folder in a mount")
    add_image_option(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    with located(arguments, [arguments.path]) as (path,):
        versions = run_request(arguments, log(path, arguments.from_mount_point))
    if arguments.json:
        print_json([{**it, "created": local_time(it["created_ns"])} for it in versions])
        return
    for version in versions:
        size = version["size"]
        shown = counted(size, "name") if stat.S_ISDIR(version["mode"]) else format_size(size)
        print(printable(version["snapshot"]), local_time(version["created_ns"]), shown, sep="\t")
    if not versions:
        warn(f"no snapshot has {arguments.path} yet")
