"""Finding the mounts of a child's private view that were lost while it ran."""

import os
import socket
from collections.abc import Sequence

from fusefs.host import mount_table

_MAX_MESSAGE_BYTES = 64 << 10


class MountWatch:
    """The kernel drops a mount when what it covers is replaced from outside. This finds which.

    Make it before the fork. The child calls `start` in its view, and the parent `dropped` later.
    """

    def __init__(self) -> None:
        self._ours, self._theirs = socket.socketpair()
        self._ours.setblocking(False)

    def start(self, paths: Sequence[str]) -> None:
        ids = {it.path: it.mount_id for it in mount_table.entries() if it.path in paths}
        message = b"".join(b"%d %s\0" % (ids[path], os.fsencode(path)) for path in ids)
        if message:
            with mount_table.open_table() as table:
                socket.send_fds(self._theirs, [message[:_MAX_MESSAGE_BYTES]], [table.fileno()])

    def dropped(self) -> list[str]:
        try:
            message, (file,), *_ = socket.recv_fds(self._ours, _MAX_MESSAGE_BYTES, 1)
        except BlockingIOError:
            return []
        left = {entry.mount_id for entry in mount_table.read_table(file)}
        mounts = (it.partition(b" ") for it in message.split(b"\0")[:-1])
        return [os.fsdecode(path) for number, _, path in mounts if int(number) not in left]

    def close(self) -> None:
        self._ours.close()
        self._theirs.close()
