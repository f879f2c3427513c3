"""Where this user has said that each fork's origin is.

The address in a fork may come from anyone, so it is only ever shown. What is opened was named here:
to `fork create`, or with `--origin`. Each is kept in a file of the user's state folder.
"""

import errno
import os
from contextlib import suppress

from fusefs.host.paths import nearest, replacing, state_home
from fusefs.storage.location import is_remote

UNUSED = "the image is not a fork, so the origin that was given is not used"

_MAX_BYTES = 1 << 20
_MAX_PLACES = 200


def absolute(location: str) -> str:
    """A daemon leaves its working folder, and so may a program."""
    return location if is_remote(location) else os.path.realpath(location)


def refuse_within(location: str, mount_point: str) -> None:
    """A daemon that looked for the origin in its own mount would wait for itself."""
    from fusefs.host.mount_table import is_within

    if not is_remote(location) and is_within(location, mount_point):
        raise OSError(errno.EDEADLK, "the fork's origin lies in the mount point: choose another")


def recall(fork_uuid: bytes) -> str | None:
    with suppress(OSError), open(_path_of(fork_uuid), "rb") as file:
        if os.fstat(file.fileno()).st_uid == os.geteuid():
            return os.fsdecode(file.read(_MAX_BYTES)) or None
    return None


def remember(fork_uuid: bytes, location: str) -> None:
    if recall(fork_uuid) == location:
        return
    path = _path_of(fork_uuid)
    draft = f"{path}.{os.urandom(4).hex()}"
    own_folder("origins")
    with replacing(path, draft):
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(descriptor, "wb") as file:
            file.write(os.fsencode(location))
            file.flush()
            os.fsync(descriptor)


def move(fork_uuid: bytes, location: str) -> None:
    """The first place is remembered too, since the new one may be only a copy of it."""
    if (old := recall(fork_uuid)) and old != location and not first_origin(fork_uuid):
        remember(fork_uuid + b"\1", old)
    remember(fork_uuid, location)


def first_origin(fork_uuid: bytes) -> str | None:
    return recall(fork_uuid + b"\1")


def places_of(fork_uuid: bytes) -> list[str]:
    """Where the fork was made, and then where it or a copy of it has been written."""
    found = recall(fork_uuid + b"\0")
    return found.split("\0") if found else []


def note_place(fork_uuid: bytes, location: str) -> None:
    if location not in (known := places_of(fork_uuid)):
        with suppress(OSError):
            remember(fork_uuid + b"\0", "\0".join([*known[-_MAX_PLACES:], location]))


def forget_places(fork_uuid: bytes) -> None:
    forget(fork_uuid + b"\0")


def forget(fork_uuid: bytes) -> None:
    with suppress(OSError):
        os.unlink(_path_of(fork_uuid))


def own_folder(name: str) -> str:
    """One of the user's state folder. It is made if it is missing."""
    folder = os.path.join(state_home(), name)
    # Under sudo, HOME may be another user's, where root must not leave files or follow links.
    if not os.path.isabs(folder) or (not os.geteuid() and os.stat(nearest(folder)[0]).st_uid):
        raise OSError(errno.EACCES, "the state folder is not this user's", folder)
    os.makedirs(folder, 0o700, exist_ok=True)
    return folder


def _path_of(fork_uuid: bytes) -> str:
    return os.path.join(state_home(), "origins", fork_uuid.hex())
