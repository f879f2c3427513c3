"""A private view of the mounts, for this process and its children."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from fusefs.host import linux, proc


class StandIn(NamedTuple):
    """A file of the user's own, which is seen in place of another."""

    path: str
    data: bytes
    mode: int


def current() -> str:
    """The name of this process's mount namespace."""
    return os.readlink("/proc/self/ns/mnt")


def enter() -> None:
    """Root needs no user namespace, in which every other user's files would be nobody's."""
    uid, gid = os.geteuid(), os.getegid()
    maps = {"setgroups": "deny", "uid_map": f"{uid} {uid} 1", "gid_map": f"{gid} {gid} 1"}
    linux.unshare(linux.CLONE_NEWNS | (linux.CLONE_NEWUSER if uid else 0))
    for name, text in maps.items() if uid else ():
        with open(f"/proc/self/{name}", "w") as file:
            file.write(text)
    linux.mount("none", "/", linux.MS_REC | linux.MS_SLAVE)  # No mount may leak out.


def put_in_place(stand_ins: Sequence[StandIn], folder: str) -> None:
    """Those that can be. They lie in memory, which is mounted on `folder` for a moment."""
    try:
        linux.mount("none", folder, 0, b"tmpfs")
    except OSError:
        return
    for number, (path, data, mode) in enumerate(stand_ins):
        with suppress(OSError):
            with open(draft := os.path.join(folder, str(number)), "xb") as file:
                file.write(data)
            os.chmod(draft, mode)
            linux.mount(draft, path, linux.MS_BIND)
    linux.unmount(folder)


def is_real_root() -> bool:
    """In a user namespace of a container, root may not ask for devices."""
    return os.geteuid() == 0 and proc.read("self/uid_map").split()[-1:] == [b"4294967295"]
