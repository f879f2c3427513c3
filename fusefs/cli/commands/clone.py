"""Copy a file or folder inside one mount. The copy shares its data until one side is written.

SOURCE may lie in a snapshot or a branch, and DEST in a branch. DEST must not exist.

    fusefs clone work/.snapshots/before/src work/src-before
"""

import argparse
import errno
import os

from fusefs.cli.arguments.common import run_request
from fusefs.cli.arguments.image_paths import add_image_option
from fusefs.cli.arguments.places import warn_of_side_files
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.commands.clone import clone
from fusefs.control.target import refuse_covered
from fusefs.host import mount_table

LISTING = Listing(Group.HISTORY, 7, "copy a file or folder, sharing its data")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE")
    parser.add_argument("destination", metavar="DEST")
    add_image_option(parser, "SOURCE and DEST are paths")


def run(arguments: argparse.Namespace) -> None:
    source, destination = arguments.source, arguments.destination
    from_mount_point = arguments.target is None
    if from_mount_point:
        arguments.target, source, destination = _locate(source, destination)
    paths, owner = (os.fsencode(source), os.fsencode(destination)), (os.geteuid(), os.getegid())
    run_request(arguments, clone(*paths, *owner, from_mount_point))
    if from_mount_point:
        warn_of_side_files(arguments.source)


def _locate(source: str, destination: str) -> tuple[str, str, str]:
    """Return the mount point, and both paths as seen from the root of its file system."""
    for path in (source, destination.rstrip("/")):
        refuse_covered(os.path.dirname(path) or ".")
    real_source = os.path.realpath(source, strict=True)
    if os.path.lexists(destination):
        raise OSError(errno.EEXIST, "it exists: give a new name, or remove it", destination)
    folder, name = os.path.split(destination.rstrip("/"))
    real_folder = os.path.realpath(folder, strict=True)
    origin, goal = mount_table.containing(real_source), mount_table.containing(real_folder)
    if origin is None:
        raise OSError(errno.EINVAL, "not in a fusefs mount: use cp, or add --image", source)
    if goal is None or goal.device != origin.device:
        raise OSError(errno.EXDEV, "not in the same mount as the source: use cp", destination)
    inner_destination = os.path.join(goal.inner_path(real_folder), name)
    return origin.path, origin.inner_path(real_source), inner_destination
