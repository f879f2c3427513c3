"""Finding the processes that use a folder.

Only links in /proc are read. A daemon calls this too, and would hang if it touched its own mount,
or the memory map of a process that is waiting for it.
"""

import contextlib
import os
import re
import stat
from collections.abc import Iterator, Sequence

import psutil

from fusefs.host.mount_table import is_within

_MAX_NAMED = 8


def working_in(folders: Sequence[str]) -> list[int]:
    """The processes whose working or root directory is in one of the folders."""
    return [pid for pid in psutil.pids() if _any_within(_links(pid, ["cwd", "root"]), folders)]


def using(folders: Sequence[str], *, mappings: bool) -> list[int]:
    """The same, and those that have a file there open, running or, if asked, mapped."""
    tables = ["fd", "map_files"] if mappings else ["fd"]
    return [
        pid for pid in psutil.pids() if _any_within(_links(pid, _all_links(pid, tables)), folders)
    ]


def holding(path: str) -> list[int]:
    """The processes that have a file open, by the name that it had when they opened it."""
    return [pid for pid in psutil.pids() if path in _links(pid, _all_links(pid, ["fd"]))]


def own_descriptors() -> dict[int, str]:
    """What each of this process's descriptors is open on."""
    numbers = map(int, os.listdir("/proc/self/fd"))  # One is the listing's own, and gone by now.
    return {number: path for number in numbers for path in _links("self", [f"fd/{number}"])}


def files_written(pids: Sequence[int] | None, folder: str) -> Iterator[tuple[int, str]]:
    """What these processes, or all, have open for writing in a folder, by its path from there."""
    for pid in psutil.pids() if pids is None else pids:
        for name in _all_links(pid, ["fd"]):
            with contextlib.suppress(OSError):
                link = f"/proc/{pid}/{name}"
                is_written = name.startswith("fd/") and os.lstat(link).st_mode & stat.S_IWUSR
                if is_written and is_within(path := os.readlink(link), folder):
                    yield pid, os.path.relpath(path, folder)


def locked_nodes(folders: Sequence[str], device: str) -> set[int]:
    """The inode numbers of the files in a mount on which somebody holds a lock.

    In a container /proc/locks leaves out a lock whose taker has ended, as flock(1) does, so each
    descriptor is asked too.
    """
    tables = ["/proc/locks"]
    for pid in psutil.pids():
        names = [name for name in _all_links(pid, ["fd"]) if name.startswith("fd/")]
        tables += [
            f"/proc/{pid}/fdinfo/{name[3:]}"
            for name in names
            if _any_within(_links(pid, [name]), folders)
        ]
    major, minor = map(int, device.split(":"))
    lock = re.compile(rf"(?:FLOCK|POSIX|OFDLCK) .* {major:02x}:{minor:02x}:(\d+) ")
    found: set[int] = set()
    for table in tables:
        with contextlib.suppress(OSError), open(table, errors="replace") as lines:
            found.update(map(int, lock.findall(lines.read())))
    return found


def _any_within(paths: Iterator[str], folders: Sequence[str]) -> bool:
    return any(is_within(path, folder) for path in paths for folder in folders)


def _all_links(pid: int, tables: list[str]) -> list[str]:
    names = ["cwd", "root", "exe"]
    for folder in tables:
        with contextlib.suppress(OSError):
            names += [f"{folder}/{name}" for name in os.listdir(f"/proc/{pid}/{folder}")]
    return names


def _links(pid: int | str, names: list[str]) -> Iterator[str]:
    for name in names:
        # The process may have ended, or be another user's.
        with contextlib.suppress(OSError):
            yield os.readlink(f"/proc/{pid}/{name}")


def describe(pids: Sequence[int]) -> str:
    """Such as "bash (pid 7), vi (pid 9)"."""
    parts = [f"{_name_of(pid)} (pid {pid})" for pid in pids[:_MAX_NAMED]]
    if len(pids) > _MAX_NAMED:
        parts.append(f"and {len(pids) - _MAX_NAMED} more")
    return ", ".join(parts) or "another process"


def _name_of(pid: int) -> str:
    # psutil would read a long name from the process's memory, which can wait for a page fault.
    try:
        with open(f"/proc/{pid}/comm", "rb") as file:
            return os.fsdecode(file.read().rstrip(b"\n"))
    except OSError:
        return "a process"
