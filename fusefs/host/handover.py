"""Passing descriptors from a child to its parent."""

import socket
from collections.abc import Sequence

_MAX_MESSAGE_BYTES = 64 << 10
_MAX_FILES = 16


class Handover:
    """Make it before the fork. What the child sends stays open after the child has gone."""

    def __init__(self) -> None:
        self._ours, self._theirs = socket.socketpair()
        self._ours.setblocking(False)

    def send(self, files: Sequence[int], message: bytes = b"\0") -> None:
        socket.send_fds(self._theirs, [message[:_MAX_MESSAGE_BYTES]], files)

    def receive(self) -> tuple[list[int], bytes]:
        """Nothing if the child sent nothing. The descriptors become the caller's."""
        try:
            message, files, *_ = socket.recv_fds(self._ours, _MAX_MESSAGE_BYTES, _MAX_FILES)
        except BlockingIOError:
            return [], b""
        return files, message

    def close(self) -> None:
        self._ours.close()
        self._theirs.close()
