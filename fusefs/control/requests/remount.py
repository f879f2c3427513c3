"""The daemon's half of a remount."""

import errno

from fusefs.control.steps import Context, Steps, Turn


def remount(context: Context, read_only: bool, sync: bool | None) -> Steps[None]:
    """Turned read-only, the image holds every change, and no byte of it changes until undone."""
    fs = context.fs
    if not read_only and fs.failure:
        raise OSError(errno.EROFS, f"the mount turned read-only ({fs.failure}): mount it again")
    if not read_only and not fs.store.io.writable:
        raise OSError(errno.EROFS, "the image was opened read-only: unmount, and mount it again")
    if read_only and fs.writable:
        yield Turn()
        fs.flush()
        fs.checkpoint()
    fs.store.latch.writable = not read_only
    if sync is not None:
        context.mount.set_synchronous(sync)
