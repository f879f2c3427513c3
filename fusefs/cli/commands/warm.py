"""Fetch a folder or file of an image into the cache on local disk, so that reading it is quick.

TARGET is a mount made with -o cache_dir=DIR, or else any image together with --cache-dir.
"""

import argparse
import os

from fusefs.cli.arguments import places
from fusefs.cli.arguments.common import add_target, run_request, size
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.commands.warm import warm
from fusefs.control.socket import client
from fusefs.host import mount_table
from fusefs.quoting import printable
from fusefs.sizes import format_size
from fusefs.storage.location import is_remote

LISTING = Listing(Group.TRANSFER, 8, "prefetch a remote image into the local cache")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    places.add_path(parser, "the folder or file (default: everything)")
    parser.add_argument("--cache-dir", metavar="DIR", help="the cache, as for -o cache_dir=")
    parser.add_argument(
        "--cache-dir-size",
        metavar="SIZE",
        type=size,
        help="its limit (default: the mount's, or 10G)",
    )


def run(arguments: argparse.Namespace) -> None:
    place, folder = places.request_path(arguments), arguments.cache_dir
    if folder is not None:
        folder = os.path.realpath(folder)
        if not arguments.cache_dir or (
            (entry := mount_table.containing(folder)) and entry.is_fusefs
        ):
            raise UsageError("--cache-dir needs a folder on a local disk, outside any image")
    elif daemon := client.daemon_of_image(arguments.target):
        daemon.close()
        if is_remote(arguments.target) or daemon.is_behind:  # Other commands pass it by.
            arguments.target = daemon.mount_point
    request = warm(*place, folder and os.fsencode(folder), arguments.cache_dir_size)
    result = run_request(arguments, request, label="warming")
    print(f"{format_size(result['cached_bytes'])} in the cache in {printable(result['cache_dir'])}")
