"""The daemon's half of a remount."""

import errno

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Steps, Turn


@command(Access.READ)
def remount(context: Context, read_only: bool | None, sync: bool | None) -> Steps[bool]:
    """Return whether it was read-only. None changes nothing.

    Turned read-only, the image holds every change, and no byte of it changes until that is undone.
    """
    fs = context.fs
    was_read_only = not fs.writable
    if read_only:
        yield Turn()
        fs.flush()
        fs.checkpoint()
        fs.store.latch.writable = False
    elif read_only is not None:
        if fs.failure:
            raise OSError(errno.EROFS, f"the mount turned read-only ({fs.failure}): mount it again")
        if not fs.store.io.writable:
            raise OSError(errno.EROFS, "the image was opened read-only: unmount, and mount again")
        fs.store.latch.writable = True
    if sync is not None:
        context.mount.set_synchronous(sync)
    return was_read_only
