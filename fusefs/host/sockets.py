"""Unix sockets: those that are bound on this machine, and who is at the other end of one."""

import _socket
import os
import re
import stat
import struct
from contextlib import suppress

from fusefs.host import proc

_CREDENTIALS = struct.Struct("iII")
_LISTED = re.compile(rb" @(\S+)$", re.MULTILINE)
_LISTED_PATH = rb"(?m)^(?:\S+ +){7}(/.*)$"


def abstract_names() -> set[bytes]:
    """Each without its first byte, which is zero. Other systems have none."""
    return set(_LISTED.findall(proc.read("net/unix")))


def paths() -> list[str]:
    """The real paths of those that the kernel lists or the environment names, without a search."""
    found = {it.removeprefix("unix:path=").removeprefix("unix://") for it in os.environ.values()}
    for path in map(os.fsdecode, set(re.findall(_LISTED_PATH, proc.read("net/unix")))):
        found.add(path)
        if not os.path.lexists(path):  # It was renamed, as that of ssh's ControlMaster is.
            with suppress(OSError):
                found.update(entry.path for entry in os.scandir(os.path.dirname(path)))
    return sorted({os.path.realpath(it) for it in found if os.path.isabs(it) and _is_socket(it)})


def _is_socket(path: str) -> bool:
    with suppress(OSError):
        return stat.S_ISSOCK(os.stat(path).st_mode)
    return False


def peer_pid(connection: _socket.socket) -> int:
    return _peer(connection)[0]


def peer_uid(connection: _socket.socket) -> int:
    return _peer(connection)[1]


def _peer(connection: _socket.socket) -> tuple[int, ...]:
    raw = connection.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, _CREDENTIALS.size)
    return _CREDENTIALS.unpack(raw)
