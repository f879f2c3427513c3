"""What import, export, ls and cat share: places in an image, and on the host beside its mount."""

import argparse
import errno
import os
import re
import stat
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import IO, Any, NamedTuple

from fusefs.control import address, mount_table, target
from fusefs.control.failures import naming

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


def path_values(arguments: argparse.Namespace) -> dict[str, Any]:
    """PATH as a request takes it. If TARGET is a folder within a mount, PATH starts there."""
    path = arguments.path
    real_target = os.path.realpath(arguments.target)
    entry = mount_table.containing(real_target) if os.path.isdir(arguments.target) else None
    if entry and (folder := entry.inner_path(real_target)) != "/":
        path = f"{folder}/{path.lstrip('/')}"
    if found := _FOLDER_OF_TREES.fullmatch(path):
        kind = "snapshot" if found[1] else "branch"
        raise OSError(errno.ENOENT, f"add the name of a {kind}: see `fusefs {kind} list`", path)
    return {"path": os.fsencode(path), "from_mount_point": entry is not None}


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


def lies_in_a_mount(file: int | str) -> bool:
    """In any image's, since that image may itself lie in the mount that matters."""
    device = os.stat(file).st_dev
    entries = mount_table.of_device(f"{os.major(device)}:{os.minor(device)}")
    return any(entry.is_fusefs for entry in entries)


def spool(chunks: Iterable[bytes]) -> IO[bytes]:
    """Save a stream in a private file with no name, and return that, ready to be read."""
    folder = _spool_folder()
    with ExitStack() as on_failure:
        file = on_failure.enter_context(tempfile.TemporaryFile(dir=folder))
        for chunk in chunks:
            try:
                file.write(chunk)
                file.flush()
            except OSError as error:
                remedy = f"cannot hold a copy ({error.strerror}): set TMPDIR to a larger folder"
                with suppress(OSError):
                    file.close()
                raise OSError(error.errno, remedy, folder) from None
        file.seek(0)
        on_failure.pop_all()
    return file


def _spool_folder() -> str:
    """/var/tmp comes before /tmp, which is often memory."""
    for folder in (os.environ.get("TMPDIR"), "/var/tmp", "/tmp"):
        if folder and os.access(folder, os.W_OK | os.X_OK) and not lies_in_a_mount(folder):
            return folder
    raise OSError(errno.ENOENT, "there is no temporary folder outside the mount: set TMPDIR")
