"""Finding the processes that use a folder.

Only links in /proc are read. A daemon calls this too, and would hang if it touched its own mount,
or the memory map of a process that is waiting for it.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from fusefs.host import mount_table, proc
from fusefs.host.mount_table import is_within

_MAX_NAMED = 8


def working_in(folders: Sequence[str]) -> list[int]:
    """The processes whose working or root directory is in one of the folders."""
    return [pid for pid in proc.pids() if _any_within([f"{pid}/cwd", f"{pid}/root"], folders)]


def using(folders: Sequence[str], *, mappings: bool) -> list[int]:
    """The same, and those that have a file there open, running or, if asked, mapped."""
    tables = ["fd", "map_files"] if mappings else ["fd"]
    return [pid for pid in proc.pids() if _any_within(_links(pid, tables), folders)]


def holding(path: str) -> list[int]:
    """The processes that have a file open, by the name that it had when they opened it."""
    return [pid for pid in proc.pids() if path in map(proc.link, _links(pid, ["fd"]))]


def any_has_file_on(device: str) -> bool:
    """Open or mapped, in any mount namespace. It reads memory maps, so a daemon needs a thread."""
    mapped = b" %02x:%02x " % tuple(map(int, device.split(":")))
    for pid in proc.pids():
        with suppress(OSError):  # It is ending.
            ids = [it.mount_id for it in mount_table.entries(pid) if it.device == device]
            files = map(proc.read, proc.below(f"{pid}/fdinfo") if ids else [])
            if any(b"\nmnt_id:\t%d\n" % each in file for file in files for each in ids):
                return True
        if mapped in proc.read(f"{pid}/maps"):
            return True
    return False


def own_descriptors() -> dict[int, str]:
    """What each of this process's descriptors is open on."""
    numbers = map(int, os.listdir("/proc/self/fd"))  # One is the listing's own, and gone by now.
    return {number: path for number in numbers if (path := proc.link(f"self/fd/{number}"))}


def files_written(pids: Sequence[int] | None, folder: str) -> Iterator[tuple[int, str]]:
    """What these processes, or all, have open for writing in a folder, by its path from there."""
    for pid in proc.pids() if pids is None else pids:
        for path in map(proc.link, proc.open_for_writing(pid)):
            if is_within(path, folder):
                yield pid, os.path.relpath(path, folder)


def locked_nodes(folders: Sequence[str], device: str) -> set[int]:
    """The inode numbers of the files in a mount on which somebody holds a lock.

    In a container /proc/locks leaves out a lock whose taker has ended, as flock(1) does, so each
    descriptor is asked too.
    """
    links = (link for pid in proc.pids() for link in proc.below(f"{pid}/fd"))
    tables = ["locks", *(it.replace("fd", "fdinfo") for it in links if _any_within([it], folders))]
    major, minor = map(int, device.split(":"))
    lock = re.compile(rb"(?:FLOCK|POSIX|OFDLCK) .* %02x:%02x:(\d+) " % (major, minor))
    return {int(number) for table in tables for number in lock.findall(proc.read(table))}


def _any_within(links: Iterable[str], folders: Sequence[str]) -> bool:
    return any(is_within(path, folder) for path in map(proc.link, links) for folder in folders)


def _links(pid: int, tables: list[str]) -> Iterator[str]:
    yield from (f"{pid}/{name}" for name in ("cwd", "root", "exe"))
    for table in tables:
        yield from proc.below(f"{pid}/{table}")


def describe(pids: Sequence[int]) -> str:
    """Such as "bash (pid 7), vi (pid 9)"."""
    parts = [f"{_name_of(pid)} (pid {pid})" for pid in pids[:_MAX_NAMED]]
    if len(pids) > _MAX_NAMED:
        parts.append(f"and {len(pids) - _MAX_NAMED} more")
    return ", ".join(parts) or "another process"


def _name_of(pid: int) -> str:
    # psutil would read a long name from the process's memory, which can wait for a page fault.
    return os.fsdecode(proc.read(f"{pid}/comm").rstrip(b"\n")) or "a process"
