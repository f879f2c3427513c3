"""What import, export, ls and cat share: places in an image, and on the host beside its mount."""

import argparse
import errno
import os
import re
import stat
from typing import NamedTuple

from fusefs import databases
from fusefs.cli.terminal.output import warn
from fusefs.control import target
from fusefs.control.socket import address
from fusefs.failures import naming
from fusefs.host import mount_table

STREAM = "-"

_FILE_KEY = re.compile(rb"/file-(\w+)\.(\w+)/")
_DEVICE_KEY = re.compile(rb"/device-(\w+)/")
_FOLDER_OF_TREES = re.compile(r"(?:\.?/)*\.(?:(snapshots)|branches)/*")


class Site(NamedTuple):
    is_mounted: bool
    image: tuple[int, int] | None  # The device and inode of the image's file.
    device: int | None  # The number of the block device that is the image.

    def is_image(self, status: os.stat_result) -> bool:
        if stat.S_ISBLK(status.st_mode):
            return status.st_rdev == self.device
        return (status.st_dev, status.st_ino) == self.image


def add_path(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("path", metavar="PATH", nargs="?", default="/", help=help)


def request_path(arguments: argparse.Namespace) -> tuple[bytes, bool]:
    """A request's `path` and `from_mount_point`. If TARGET lies in a mount, PATH starts there."""
    path = arguments.path
    real_target = os.path.realpath(arguments.target)
    entry = mount_table.containing(real_target) if os.path.isdir(arguments.target) else None
    if entry and (folder := entry.inner_path(real_target)) != "/":
        path = f"{folder}/{path.lstrip('/')}"
    if found := _FOLDER_OF_TREES.fullmatch(path):
        kind = "snapshot" if found[1] else "branch"
        raise OSError(errno.ENOENT, f"add the name of a {kind}: see `fusefs {kind} list`", path)
    return os.fsencode(path), entry is not None


def site_of(location: str) -> Site:
    with naming(location):
        daemon = target.find_daemon(location)
    if daemon is None:
        keys = f"/{address.image_key(location)}/".encode() if os.path.exists(location) else b""
    else:
        daemon.close()
        keys = b"".join(address.find_addresses(device=daemon.device))
    file, device = _FILE_KEY.search(keys), _DEVICE_KEY.search(keys)
    return Site(
        daemon is not None,
        (int(file[1], 16), int(file[2], 16)) if file else None,
        int(device[1], 16) if device else None,
    )


def warn_of_side_files(path: str) -> None:
    """After one file of the host or of a mount has been copied."""
    database = os.fsencode(os.path.realpath(path))
    for log in databases.logs_of(database) if os.path.isfile(path) else ():
        if os.path.isfile(log) and os.path.getsize(log):
            warn(f"{os.fsdecode(log)}: {databases.LEFT_BEHIND}")
