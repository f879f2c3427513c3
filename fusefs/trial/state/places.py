"""Where states lie, and which of them is a folder's."""

import errno
import glob
import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import count

from fusefs.host import mount_table
from fusefs.host.mount_table import MountEntry
from fusefs.host.paths import state_home
from fusefs.trial.state.mark import FolderMark

IN_VAULT = ".fusefs-trials"

_ENCRYPTING = {
    *("ecryptfs", "fuse.gocryptfs", "fuse.encfs", "fuse.cryfs", "fuse.securefs"),
    *("fuse.cryptomator", "fuse.fuse-nio-adapter"),
}


def home() -> str:
    """The folder that holds the state of every folder but a vault's, and the daemons' log."""
    return os.path.realpath(state_home())


def state_roots(folder: str) -> list[str]:
    """The folders in which a folder's state may lie. A new state goes into the first."""
    usual = os.path.join(home(), "trials")
    mount, homes = mount_table.holding(folder), mount_table.holding(usual)
    if not mount or (homes and homes.device == mount.device):
        return [usual]
    if not _is_vault(mount) or (homes and _is_on_dm_crypt(mount) and _is_on_dm_crypt(homes)):
        return [usual]
    above = [folder]
    while above[-1] != mount.path:
        above.append(os.path.dirname(above[-1]))
    top = next((path for path in reversed(above) if os.access(path, os.W_OK)), None)
    if top is None and homes and _is_vault(homes):
        return [usual]
    return [os.path.join(top or mount.path, f"{IN_VAULT}-{os.geteuid()}"), usual]


def _is_vault(mount: MountEntry) -> bool:
    """Whether a mount is encrypted. One whose daemon does not say counts as that."""
    if not mount.is_fusefs:
        return mount.kind in _ENCRYPTING or _is_on_dm_crypt(mount)
    from fusefs.control.socket.client import daemon_of_mount

    with suppress(OSError):
        if daemon := daemon_of_mount(mount):
            daemon.close()
            outer = mount_table.holding(mount.source)
            is_nested = outer and outer.mount_id < mount.mount_id and _is_vault(outer)
            return daemon.encrypted is not False or bool(is_nested)
    return True


def _is_on_dm_crypt(mount: MountEntry) -> bool:
    """LUKS and VeraCrypt, also beneath LVM. Btrfs names its device only as the source."""
    name = os.path.basename(os.path.realpath(mount.source))
    waiting = [f"/sys/dev/block/{mount.device}"]
    waiting += [f"/sys/class/block/{name}"] if mount.source.startswith("/dev/") else []
    for device in waiting:
        with suppress(OSError), open(f"{device}/dm/uuid", "rb") as file:
            if file.read().startswith(b"CRYPT-"):
                return True
        waiting += glob.glob(f"{glob.escape(device)}/slaves/*")
    return False


def states(state_roots: list[str]) -> Iterator[tuple[str, FolderMark]]:
    for state_root in state_roots:
        for name in sorted(glob.glob("[0-9a-f]" * 32, root_dir=state_root)):
            if mark := FolderMark.read(path := os.path.join(state_root, name)):
                yield path, mark


def _paths_for(folder: str, state_root: str) -> Iterator[str]:
    """Each folder that has had this path takes the first of these that is free."""
    for earlier in count():
        key = hashlib.sha256(os.fsencode(folder) + b"\0" * earlier).hexdigest()[:32]
        yield os.path.join(state_root, key)


def mount_point(state: str) -> str:
    """It is never in a vault, since fusermount cannot look into a user's FUSE mount."""
    usual = os.path.join(home(), "trials")
    above = state if os.path.dirname(state) == usual else next(_paths_for(state, usual))
    return os.path.join(above, "mount")


def free_path(folder: str, state_root: str) -> str:
    return next(path for path in _paths_for(folder, state_root) if not os.path.lexists(path))


def find(folder: str, state_roots: list[str]) -> str:
    """Where the folder's state is, or is to be. One that is gone is known by its last path."""
    present = FolderMark.of(folder) if os.path.isdir(folder) else None

    def fits(mark: FolderMark | None) -> bool:
        return mark is not None and (mark.fits(present) if present else mark.path == folder)

    usual = next(_paths_for(folder, state_roots[0]))
    if fits(FolderMark.read(usual)):
        return usual
    known = dict(states(state_roots))
    for path in sorted(known, key=lambda path: known[path].path != folder):
        if fits(known[path]):
            return path
    return next(path for path in _paths_for(folder, state_roots[0]) if path not in known)


def find_earlier(folder: str, state_roots: list[str]) -> str | None:
    """The state of another folder that had this path, unless that now lies beside it."""
    for path, mark in states(state_roots):
        if mark.path == folder and not any(map(mark.fits, _beside(folder))):
            return path
    return None


def _beside(folder: str) -> Iterator[FolderMark]:
    with suppress(OSError), os.scandir(os.path.dirname(folder)) as entries:
        yield from (FolderMark.of(it.path) for it in entries if it.is_dir(follow_symlinks=False))


def no_room_in_vault(state_root: str) -> OSError:
    remedy = "make it writable, or set XDG_STATE_HOME to an encrypted folder"
    message = f"a copy of an encrypted folder must stay encrypted, and cannot go here: {remedy}"
    return OSError(errno.EROFS, message, os.path.dirname(state_root))
