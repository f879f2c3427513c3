"""The daemon's end of one control connection. Nothing here blocks the loop."""

import contextlib
import errno
import os
import socket
from array import array
from time import monotonic
from typing import Any

import trio

from fusefs.control.socket import wire
from fusefs.control.socket.wire import Frame
from fusefs.failures import malformed
from fusefs.storage import Progress

_PROGRESS_SECONDS = 0.05
_RECEIVE_BYTES = 1 << 20
_MAX_FRAME_BYTES = 1 << 30
_LAST_WORDS_SECONDS = 1.0


class ClientGoneError(Exception):
    pass


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._socket = connection
        self._unsent = bytearray()
        self._next_progress = 0.0
        self.files: list[int] = []

    def close(self) -> None:
        self._socket.close()
        while self.files:
            os.close(self.files.pop())

    def close_with(self, frame: bytes) -> None:
        """Send a last frame from outside trio, and hang up."""
        with contextlib.suppress(OSError):
            self._socket.settimeout(_LAST_WORDS_SECONDS)
            self._socket.sendall(self._unsent + frame)
        self.close()

    async def send(self, frame: bytes) -> None:
        self._unsent += frame
        while not self._send_what_fits():
            await trio.lowlevel.wait_writable(self._socket)

    def report(self, progress: Progress | None) -> None:
        """Send progress now and then, if there is room, and notice a client that has gone."""
        if monotonic() < self._next_progress:
            return
        self._next_progress = monotonic() + _PROGRESS_SECONDS
        if progress is not None and not self._unsent:
            self._unsent += wire.encode(Frame.PROGRESS, progress)
        self._send_what_fits()

    def check_client(self) -> None:
        """Raise if it has gone."""
        self._send_what_fits()

    def _send_what_fits(self) -> bool:
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except ConnectionError:
            raise ClientGoneError from None
        return not self._unsent

    async def receive(self, *expected: Frame) -> tuple[Frame, Any]:
        number, size_bytes = wire.HEADER.unpack(await self._read(wire.HEADER.size))
        if size_bytes > _MAX_FRAME_BYTES:
            raise OSError(errno.EMSGSIZE, "the request is too large: send it in parts")
        if number not in expected:
            raise malformed("its kind is unknown or out of turn")
        kind = Frame(number)
        return kind, wire.decode(kind, await self._read(size_bytes))

    async def _read(self, size_bytes: int) -> bytes:
        parts = []
        while size_bytes:
            try:
                part = self._receive_with_files(min(size_bytes, _RECEIVE_BYTES))
            except BlockingIOError:
                await trio.lowlevel.wait_readable(self._socket)
                continue
            except ConnectionError:
                raise ClientGoneError from None
            if not part:
                raise ClientGoneError
            parts.append(part)
            size_bytes -= len(part)
        return b"".join(parts)

    def _receive_with_files(self, size_bytes: int) -> bytes:
        room_bytes = socket.CMSG_SPACE(wire.MAX_FILES * array("i").itemsize)
        part, extras, _, _ = self._socket.recvmsg(size_bytes, room_bytes, socket.MSG_CMSG_CLOEXEC)
        for level, kind, packed in extras:
            if (level, kind) == (socket.SOL_SOCKET, socket.SCM_RIGHTS):
                self.files += array("i", packed)
        if len(self.files) > wire.MAX_FILES:
            raise malformed("it comes with too many files")
        return part
