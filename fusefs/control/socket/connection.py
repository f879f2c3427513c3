"""The client's end of the control socket. `cli/shortcut.py` uses it, so it loads very little."""

from __future__ import annotations

import _socket  # All that a client needs of `socket`, which takes long to load.
import errno
import os
import struct

from fusefs.control.socket import wire
from fusefs.control.socket.wire import Frame
from fusefs.failures import malformed
from fusefs.host import sockets

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any, Self

    from fusefs.commands.command import Request
    from fusefs.jobs import Result, Steps

_CONNECT_SECONDS = 5.0
_PART_BYTES = 1 << 20


class DaemonGoneError(OSError):
    def __init__(self) -> None:
        super().__init__(
            errno.ECONNRESET, "the daemon stopped before it answered: see its log, and try again"
        )


class Daemon:
    """A connection to a running daemon, good for one request."""

    def __init__(self, connection: _socket.socket) -> None:
        """Wait for the greeting. A daemon that is closing sends none, and hangs up when done."""
        self._socket = connection
        try:
            hello = self.receive()[1]
            if hello["version"] != wire.VERSION:
                raise OSError(
                    errno.EPROTO,
                    "another version of fusefs mounted the image: unmount it with fusermount3 -u",
                )
        except BaseException:
            self.close()
            raise
        self.pid: int = hello["pid"]
        self.writable: bool = hello["writable"]
        self.device: str = hello["device"]
        self.mount_point = os.fsdecode(hello["mount_point"])
        # The first release says neither of these.
        self.encrypted: bool | None = hello.get("encrypted")
        self.tree: tuple[str, bytes] = tuple(hello.get("tree", ("main", b"")))
        # Whether a writer may be beside it, and has committed since the state that it shows.
        self.is_shared: bool = hello.get("is_shared", False)
        self.is_behind: bool = hello.get("is_behind", False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._socket.close()

    def send(self, kind: Frame, value: Any = None, files: Sequence[int] = ()) -> None:
        frame = wire.encode(kind, value)
        rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack(f"{len(files)}i", *files))
        try:
            sent_bytes = self._socket.sendmsg([frame], [rights]) if files else 0
            self._socket.sendall(memoryview(frame)[sent_bytes:])
        except ConnectionError:
            pass  # The daemon's last words are still there for `receive`.

    def receive(self) -> tuple[Frame, Any]:
        """Return the next frame, or raise the error that it holds."""
        number, size_bytes = wire.HEADER.unpack(self._read(wire.HEADER.size))
        if number not in set(Frame):
            raise malformed("its kind is unknown")
        kind = Frame(number)
        value = wire.decode(kind, self._read(size_bytes))
        if kind is Frame.ERROR:
            raise OSError(*value)
        return kind, value

    def _read(self, size_bytes: int) -> bytes:
        parts = []
        try:
            while size_bytes and (part := self._socket.recv(min(size_bytes, _PART_BYTES))):
                parts.append(part)
                size_bytes -= len(part)
        except ConnectionError:
            raise DaemonGoneError from None
        if size_bytes:
            raise DaemonGoneError
        return b"".join(parts)

    def ask(self, name: str, arguments: dict[str, Any]) -> Any:
        """The result of a request that has no input or output."""
        self.send(Frame.REQUEST, {"name": name, "arguments": arguments})
        while (frame := self.receive())[0] is not Frame.RESULT:
            continue
        return frame[1]

    def steps(self, request: Request[Result], files: Sequence[int]) -> Steps[Result]:
        from fusefs.host.mount_table import device_of
        from fusefs.jobs import Input, Output
        from fusefs.storage import Progress

        for file in files:
            if device_of(os.fstat(file)) == self.device:
                # The daemon would wait for its own answer.
                raise OSError(errno.EDEADLK, "that file lies in the mount itself: move it outside")
        self.send(
            Frame.REQUEST, {"name": request.command.name, "arguments": request.arguments}, files
        )
        while True:
            kind, value = self.receive()
            if kind is Frame.RESULT:
                result: Result = value
                return result
            if kind is Frame.PROGRESS:
                yield Progress(*value)
            elif kind is Frame.DATA:
                yield Output(value)
            else:
                self.send(Frame.DATA, (yield Input(value)))


def connect(name: bytes, owner_uid: int, wait_seconds: float | None = None) -> Daemon | None:
    """None if nobody whom we trust serves there, or once a daemon that was closing has closed."""
    connection = _socket.socket(_socket.AF_UNIX)
    connection.settimeout(_CONNECT_SECONDS)
    trusted_uids = (0, os.geteuid() or owner_uid)
    if connection.connect_ex(name) or sockets.peer_uid(connection) not in trusted_uids:
        connection.close()
        return None
    connection.settimeout(wait_seconds)
    try:
        return Daemon(connection)
    except DaemonGoneError:
        return None
