"""Mount an image on a folder, and return once the folder is usable.

A background process, the daemon, then serves it. OPTS is a comma-separated list:

    ro              read-only: change no byte of the image
    allow_other     let other users in
    uid=N, gid=N    show every file as this user's or group's
    snapshot=NAME   mount only this snapshot
    branch=NAME     mount only this branch
    follow=SECONDS  with ro, pick up the writer's changes this often
    cache_dir=DIR   cache what is fetched from a remote image there
    cache=SIZE      memory for caches (default: 128M)
"""

import argparse

from fusefs.cli.arguments.common import add_image, add_origin, size
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import warn
from fusefs.failures import naming
from fusefs.mount.daemon.options import parse_options

LISTING = Listing(Group.MOUNT, 2, "mount an image on a folder")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    add_origin(parser, dest="origin")
    parser.add_argument("folder", metavar="DIR", help="the mount point")
    parser.add_argument(
        "-f", "--foreground", action="store_true", help="stay in the foreground until unmounted"
    )
    parser.add_argument("--create", action="store_true", help="make IMAGE and DIR if missing")
    parser.add_argument(
        "--size", metavar="MAX", type=size, help="cap the size of a new IMAGE, as in 64M or 10GiB"
    )
    parser.add_argument(
        "--encrypt", action="store_true", help="encrypt a new IMAGE, and refuse a plain one"
    )
    parser.add_argument(
        "-o", dest="options", metavar="OPTS", action="append", default=[], help="mount options"
    )


def run(arguments: argparse.Namespace) -> int:
    from fusefs.mount.daemon.launch import launch

    try:
        options = parse_options(arguments.options)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if arguments.size and not arguments.create:
        raise UsageError("--size is for a new image: add --create, or use `fusefs resize`")
    if options.remount:
        from fusefs.mount.daemon.remount import remount

        with naming(arguments.folder):
            for line in remount(arguments.folder, options):
                warn(line)
        return 0
    if arguments.passfile is not None:
        options.passfile = arguments.passfile
    if arguments.origin is not None:
        options.origin = arguments.origin
    return launch(
        arguments.image,
        arguments.folder,
        options,
        warn,
        foreground=arguments.foreground,
        create=arguments.create,
        encrypt=arguments.encrypt,
        max_bytes=arguments.size,
    )
