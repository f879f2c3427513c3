"""Linux's abstract Unix sockets, which have a name but no file."""

import _socket
import re
import struct

from fusefs.host import proc

_CREDENTIALS = struct.Struct("iII")
_LISTED = re.compile(rb" @(\S+)$", re.MULTILINE)


def abstract_names() -> set[bytes]:
    """Each without its first byte, which is zero. Other systems have none."""
    return set(_LISTED.findall(proc.read("net/unix")))


def peer_uid(connection: _socket.socket) -> int:
    raw = connection.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, _CREDENTIALS.size)
    uid: int = _CREDENTIALS.unpack(raw)[1]
    return uid
