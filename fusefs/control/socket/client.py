"""Finding the daemon that serves a mount or an image."""

import errno
import os
from collections.abc import Iterable

from fusefs.control.socket import address
from fusefs.control.socket.connection import Daemon, connect
from fusefs.host.mount_table import MountEntry
from fusefs.storage.location import is_remote


def _best_of(daemons: Iterable[Daemon | None]) -> Daemon | None:
    running = sorted(filter(None, daemons), key=lambda each: (not each.writable, each.is_behind))
    for daemon in running[1:]:
        daemon.close()
    return running[0] if running else None


def daemon_of_mount(entry: MountEntry, wait_seconds: float | None = None) -> Daemon | None:
    """Raises TimeoutError if it has not greeted us after `wait_seconds`."""
    if os.geteuid() not in (0, entry.owner_uid):
        raise OSError(errno.EACCES, "another user mounted it: run this as that user or as root")
    names = address.find_addresses(device=entry.device)
    return _best_of(connect(name, entry.owner_uid, wait_seconds) for name in names)


def daemon_of_image(location: str) -> Daemon | None:
    """The daemon that serves an image to us, if any, once those that were closing have closed."""
    try:
        key = address.image_key(location)
        owner_uid = 0 if is_remote(location) else os.stat(location).st_uid
    except OSError:
        return None  # Opening the image will say why.
    daemons = []
    for name in address.find_addresses(key=key):
        try:
            daemons.append(connect(name, owner_uid))
        except PermissionError:
            continue  # Root's daemon does not serve us, but it may be sharing the image.
    return _best_of(daemons)
