"""Finding the mounts of a child's private view that were lost while it ran."""

import os
from collections.abc import Sequence

from fusefs.host import mount_table
from fusefs.host.handover import Handover


class MountWatch:
    """The kernel drops a mount when what it covers is replaced from outside. This finds which.

    Make it before the fork. The child calls `start` in its view, and the parent `dropped` later.
    """

    def __init__(self) -> None:
        self._handover = Handover()

    def start(self, paths: Sequence[str]) -> None:
        ids = {it.path: it.mount_id for it in mount_table.entries() if it.path in paths}
        message = b"".join(b"%d %s\0" % (ids[path], os.fsencode(path)) for path in ids)
        if message:
            with mount_table.open_table() as table:
                self._handover.send([table.fileno()], message)

    def dropped(self) -> list[str]:
        files, message = self._handover.receive()
        if not files:
            return []
        left = {entry.mount_id for entry in mount_table.read_table(files[0])}
        mounts = (it.partition(b" ") for it in message.split(b"\0")[:-1])
        return [os.fsdecode(path) for number, _, path in mounts if int(number) not in left]

    def close(self) -> None:
        self._handover.close()
