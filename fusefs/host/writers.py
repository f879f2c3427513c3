"""Finding who has a file open for writing, or mapped shared and writable.

Not for a daemon: this may wait for the file system that the files are in.
"""

import errno
import fcntl
import os
import re
import signal
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress

from fusefs.host import mount_table, proc

_NUMBER = re.compile(rb"^ino:\s*(\d+)$", re.MULTILINE)
_MAPPING = re.compile(rb"^\S+ .w.s \S+ (\w+):(\w+) (\d+) +(.*)$", re.MULTILINE)


def processes_writing(files: Mapping[bytes, os.stat_result]) -> dict[bytes, set[int]]:
    """By any name of each file. Only root sees the processes of other users."""
    names = {(status.st_dev, status.st_ino): name for name, status in files.items()}
    by_number = {number: name for (_, number), name in names.items()}
    found = defaultdict(set)
    for pid in proc.pids() if files else ():
        for status in _open_for_writing(pid, by_number):
            if name := names.get((status.st_dev, status.st_ino)):
                found[name].add(pid)
        for major, minor, number, path in _MAPPING.findall(proc.read(f"{pid}/maps")):
            # Btrfs and overlayfs show another device here than stat does.
            if (name := by_number.get(int(number))) and (
                files[name].st_dev == os.makedev(int(major, 16), int(minor, 16))
                or path.endswith(b"/" + name)
            ):
                found[name].add(pid)
    return found


def _open_for_writing(pid: int, numbers: Mapping[int, bytes]) -> Iterator[os.stat_result]:
    for link in proc.open_for_writing(pid):
        # Asking about every file could hang on somebody's dead mount.
        number = _NUMBER.search(proc.read(link.replace("fd", "fdinfo")))
        if number is None or int(number[1]) in numbers:
            with suppress(OSError):
                yield os.stat(f"/proc/{link}")


def has_leases(folder: str) -> bool:
    """NFS and SMB refuse a lease for reasons of their own."""
    entry = mount_table.holding(folder)
    return entry is not None and not entry.kind.startswith(("nfs", "cifs", "smb"))


def is_being_written(folder: int, name: bytes) -> bool:
    try:
        file = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
    except OSError:
        return False
    try:
        return has_writer(file)
    finally:
        os.close(file)


def has_writer(file: int) -> bool:
    """Of any user, in any container: the kernel then refuses the file's owner a read lease."""
    if sys.platform != "linux":
        return False
    try:
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # The default, SIGIO, would end us.
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False
