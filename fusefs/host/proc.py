"""Reading /proc. A process may end at any moment or be another user's, and then shows nothing."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress


def read(path: str) -> bytes:
    with suppress(OSError), open(f"/proc/{path}", "rb") as file:
        return file.read()
    return b""


def stat_fields(pid: int | str) -> list[str]:
    """Those after the process's name, which may hold anything."""
    return read(f"{pid}/stat").rpartition(b")")[2].decode().split()


def link(path: str) -> str:
    with suppress(OSError):
        return os.readlink(f"/proc/{path}")
    return ""


def below(folder: str) -> list[str]:
    """The paths of what a folder holds."""
    with suppress(OSError):
        return [os.path.join(folder, name) for name in os.listdir(f"/proc/{folder}")]
    return []


def pids() -> list[int]:
    return sorted(map(int, filter(str.isdigit, below(""))))


def open_for_writing(pid: int) -> Iterator[str]:
    """The links of those descriptors. It asks nothing of the files that they lead to."""
    for path in below(f"{pid}/fd"):
        with suppress(OSError):
            if os.lstat(f"/proc/{path}").st_mode & stat.S_IWUSR:
                yield path
