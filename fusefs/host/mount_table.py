"""The kernel's table of mounts. Reading it sends no request, so a dead mount is found too."""

import contextlib
import errno
import os
import re
from functools import lru_cache
from typing import BinaryIO, NamedTuple

SUBTYPE = "fusefs"
FUSE_DEVICE = "/dev/fuse"


class MountEntry(NamedTuple):
    path: str
    root: str
    """The folder of the file system that is seen at `path`: "/" except in a bind mount."""
    device: str
    is_fusefs: bool
    owner_uid: int
    mount_id: int
    parent_id: int
    source: str
    """The image, by the path that it had when it was mounted."""
    is_read_only: bool
    kind: str = ""  # Such as "ext4" or "fuse.sshfs".
    options: str = ""  # Those of the file system, with commas between.

    def inner_path(self, real_path: str) -> str:
        """Where a path at or below this mount point lies in the file system."""
        return os.path.normpath(os.path.join(self.root, os.path.relpath(real_path, self.path)))


def is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def entries(pid: int | str = "self") -> list[MountEntry]:
    """Every mount that a process sees, oldest first. There are none on a system without /proc."""
    try:
        with open(f"/proc/{pid}/mountinfo", "rb") as table:
            return [_parse(line) for line in table]
    except (FileNotFoundError, PermissionError):
        return []


def open_table() -> BinaryIO:
    """This process's, which poll(2) gives POLLPRI for once after each change."""
    return open("/proc/self/mountinfo", "rb", buffering=0)


def read_table(file: int) -> list[MountEntry]:
    """Read and close a table that another process opened, which may since have ended."""
    with open(file, "rb") as table:
        return [_parse(line) for line in table]


@lru_cache(4096)  # A command reads the table many times, and few of its lines change.
def _parse(line: bytes) -> MountEntry:
    fields = line.rstrip(b"\n").split(b" ")
    owner = re.search(rb"\buser_id=(\d+)", fields[-1])
    return MountEntry(
        path=_unescape(fields[4]),
        root=_unescape(fields[3]),
        device=fields[2].decode(),
        is_fusefs=fields[-3] == f"fuse.{SUBTYPE}".encode(),
        kind=_unescape(fields[-3]),
        owner_uid=int(owner[1]) if owner else 0,
        mount_id=int(fields[0]),
        parent_id=int(fields[1]),
        source=_unescape(fields[-2]),
        is_read_only=b"ro" in (fields[5].split(b",")[0], fields[-1].split(b",")[0]),
        options=_unescape(fields[-1]),
    )


def _unescape(field: bytes) -> str:
    if b"\\" in field:
        field = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field)
    return os.fsdecode(field)


def holding(real_path: str) -> MountEntry | None:
    """The mount that holds a path with no symlinks in it. The table lists hidden ones too."""
    above = [entry for entry in entries() if is_within(real_path, entry.path)]
    hidden = {
        entry.mount_id
        for at, entry in enumerate(above)
        if any(_hides(later, entry) for later in above[at + 1 :])
    }
    found = None
    for entry in sorted(above, key=lambda entry: len(entry.path)):
        if entry.mount_id in hidden or entry.parent_id in hidden:
            hidden.add(entry.mount_id)
        else:
            found = entry
    return found


def _hides(later: MountEntry, entry: MountEntry) -> bool:
    """Whether it lies over a folder above the other. A process's root stays beneath any mount."""
    return later.parent_id == entry.parent_id and 1 < len(later.path) < len(entry.path)


def containing(real_path: str) -> MountEntry | None:
    """The same, if it is one of ours."""
    found = holding(real_path)
    return found if found and found.is_fusefs else None


def file_system_of(real_path: str, status: os.stat_result) -> tuple[str, set[str]]:
    """The kind and options of the file system that holds a file. The kind is empty if unknown."""
    # A btrfs subvolume and a layer of an overlay have devices that the table does not list.
    if entry := next(iter(of_device(device_of(status))), None) or holding(real_path):
        return entry.kind, set(entry.options.split(","))
    import psutil  # It asks a system without /proc in that system's way.

    with contextlib.suppress(OSError):
        for mount in sorted(psutil.disk_partitions(all=True), key=lambda it: -len(it.mountpoint)):
            if is_within(real_path, mount.mountpoint):
                return mount.fstype, set(mount.opts.split(","))
    return "", set()


def at(real_path: str) -> MountEntry | None:
    entry = containing(real_path)
    return entry if entry and entry.path == real_path else None


def of_device(device: str) -> list[MountEntry]:
    """A mount and its bind mounts."""
    return [entry for entry in entries() if entry.device == device]


def mounted_inside(device: str) -> list[tuple[str, str]]:
    """What is mounted on the files of a mount: each path, and where it lies in the file system."""
    table = entries()
    ours = {entry.mount_id: entry for entry in table if entry.device == device}
    return [
        (entry.path, ours[entry.parent_id].inner_path(entry.path))
        for entry in table
        if entry.parent_id in ours
    ]


def device_of(status: os.stat_result) -> str:
    return f"{os.major(status.st_dev)}:{os.minor(status.st_dev)}"


def covers(entry: MountEntry, path: str) -> bool:
    """Whether a path whose name lies in the mount leads to the folder beneath the mount instead.

    A relative one does so in a process that stood there before the mount was made.
    """
    try:
        return device_of(os.stat(path)) != entry.device
    except OSError:
        return False


def is_dead(entry: MountEntry) -> bool:
    """Whether its daemon has gone. Unlike stat, statfs is never answered from a cache."""
    try:
        os.statvfs(entry.path)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def abort(entry: MountEntry) -> None:
    """Fail every request to a FUSE mount, if the kernel's control files are mounted."""
    path = f"/sys/fs/fuse/connections/{entry.device.partition(':')[2]}/abort"
    with contextlib.suppress(OSError), open(path, "wb", buffering=0) as switch:
        switch.write(b"1")


def taken(path: str) -> OSError:
    return OSError(errno.EBUSY, "an image is mounted here: unmount it, or choose another DIR", path)
