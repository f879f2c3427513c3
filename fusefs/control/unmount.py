"""Unmounting, and learning from the daemon how its last commit went."""

import errno
import os
import shutil
import subprocess
from contextlib import suppress

from fusefs.control.socket import address, client
from fusefs.control.socket.wire import Frame
from fusefs.host import mount_table
from fusefs.host.mount_table import MountEntry

_POLL_SECONDS = 0.1


def unmount(folder: str, *, force: bool = False) -> list[str]:
    """Return warnings, once all is durable and the image is unlocked, or a dead mount is cleared.

    `folder` may be the image too. An image whose file has been deleted can be saved only while
    mounted, so that needs `force`.
    """
    entry = mount_table.at(real_path_of(folder)) or _mount_of_image(folder)
    daemon = client.daemon_of_mount(entry)
    if daemon is None:
        _clear(entry)
        return []
    with daemon:
        daemon.send(Frame.UNMOUNTING, force or None)
        daemon.receive()
        detach(entry)
        others = [other.path for other in mount_table.of_device(entry.device)]
        daemon.send(Frame.UNMOUNTED, [os.fsencode(path) for path in others])
        try:
            return daemon.receive()[1] or []
        except FileNotFoundError as error:
            if not force:
                raise
            return [str(error.strerror)]


def real_path_of(folder: str) -> str:
    """As `realpath`, but it sends no request to a mount there, which might never answer."""
    above, name = os.path.split(folder.rstrip("/"))
    path = os.path.join(os.path.realpath(above), name)
    return path if mount_table.at(path) else os.path.realpath(folder)


def notifier_key(device: str) -> str:
    return "notifier-" + device.replace(":", ".")


def is_dead(entry: MountEntry) -> bool:
    return _is_wedged(entry) or mount_table.is_dead(entry)


def _is_wedged(entry: MountEntry) -> bool:
    """A notifier that is killed with its daemon can stay, and keep the mount from failing calls."""
    has_notifier = address.find_addresses(key=notifier_key(entry.device))
    return bool(has_notifier) and not address.find_addresses(device=entry.device)


def _mount_of_image(location: str) -> MountEntry:
    """An image is known by its daemon, or if that has died by its path."""
    real_path = os.path.realpath(location)
    if os.path.isdir(location):
        if around := mount_table.containing(real_path):
            raise OSError(
                errno.EINVAL, f"it is not a mount point: give {around.path}, which holds it"
            )
        raise OSError(errno.EINVAL, "no image is mounted here: see `fusefs mounts`")
    key = None
    with suppress(OSError):
        key = address.image_key(location)
    serving = set(address.find_addresses(key=key))
    found: dict[str, MountEntry] = {}
    for entry in mount_table.entries():
        if entry.is_fusefs:
            names = address.find_addresses(device=entry.device)
            # A live mount of this path may hold another file, if its own was renamed or replaced.
            is_by_path = entry.source in (location, real_path) and not (key and names)
            if is_by_path or not serving.isdisjoint(names):
                found.setdefault(entry.device, entry)  # Any later one is a bind mount.
    if not found:
        cause = "it is not mounted" if key else "there is no such folder or image"
        raise OSError(errno.EINVAL, f"{cause}: see `fusefs mounts`")
    entry, *others = found.values()
    if others:
        paths = " and ".join(each.path for each in found.values())
        raise OSError(errno.EINVAL, f"it is mounted at {paths}: give the folder to unmount")
    if mount_table.at(entry.path) != entry:
        raise OSError(errno.EBUSY, f"another mount covers {entry.path}: unmount that first")
    return entry


def _clear(entry: MountEntry) -> None:
    if mount_table.at(entry.path) != entry:
        return  # Its daemon was closing, and has unmounted it.
    # To root, the kernel describes another user's mount with zeros, whether it is dead or alive.
    if not is_dead(entry) and os.statvfs(entry.path).f_namemax:
        raise OSError(
            errno.ENOTCONN,
            "its daemon runs in another network namespace: unmount there, or use fusermount3 -u",
        )
    detach(entry, lazily=True)


def detach(entry: MountEntry, *, lazily: bool = False) -> None:
    """Take a mount out of the tree. Lazily, this works even while processes use it."""
    if os.geteuid() == 0 and not shutil.which("fusermount3"):
        command = ["umount", "--no-canonicalize", *(["-l"] if lazily else [])]
    else:
        command = ["fusermount3", "-uz" if lazily else "-u"]
    if is_wedged := _is_wedged(entry):
        mount_table.abort(entry)
    try:
        child = subprocess.Popen(
            [*command, "--", entry.path],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            cwd="/",
            env={**os.environ, "LC_ALL": "C"},
        )
    except FileNotFoundError:
        raise OSError(errno.ENOENT, f"{command[0]} is missing: install fuse3") from None
    while True:
        try:
            complaint = child.communicate(timeout=_POLL_SECONDS if is_wedged else None)[1]
            break
        except subprocess.TimeoutExpired:
            if mount_table.at(entry.path) != entry:
                return  # The folder is free, though the child may wait behind the notifier.
    if child.returncode and mount_table.at(entry.path) == entry:
        raise _refusal(entry, os.fsdecode(complaint).strip())


def _refusal(entry: MountEntry, message: str) -> OSError:
    from fusefs.host import processes

    if not message.rstrip(".").endswith("busy"):
        return OSError(errno.EPERM, f"cannot unmount ({message}): try as the user who mounted it")
    for other in mount_table.entries():
        if other.path != entry.path and mount_table.is_within(other.path, entry.path):
            return OSError(errno.EBUSY, f"{other.path} is mounted inside it: unmount that first")
    pids = processes.using([entry.path], mappings=True)
    users = processes.describe([pid for pid in pids if pid != os.getpid()] or pids)
    return OSError(errno.EBUSY, f"busy, in use by {users}: leave the folder and close its files")
