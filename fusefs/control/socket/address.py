"""Where daemons listen: abstract Unix sockets, named for the image and for the mount's device.

Such a socket depends on no folder or environment variable, and goes when its process does. Its
name ends at random, so that nobody can take it first. Anybody can imitate one, so both ends check
who the other is.
"""

import os
import re
import stat

from fusefs.host import sockets

_NAME = re.compile(rb"fusefs/([\w.-]+)/(\d+:\d+)/\w+")
_STORE_VARIABLES = (
    "AWS_ENDPOINT_URL_S3",
    "AWS_ENDPOINT_URL",
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_CONFIG_FILE",  # Last, since it is a path.
)


def image_key(location: str) -> str:
    """A name for an image that is the same by whatever path it is reached."""
    from fusefs.storage.location import is_remote

    if is_remote(location):
        import hashlib

        # Two stores may each have a bucket of this name.
        parts = [location.rstrip("/"), *(os.environ.get(name, "") for name in _STORE_VARIABLES)]
        parts[-1] = parts[-1] and os.path.abspath(os.path.expanduser(parts[-1]))
        return "remote-" + hashlib.sha256(os.fsencode("\0".join(parts))).hexdigest()[:32]
    status = os.stat(location)
    if stat.S_ISBLK(status.st_mode):
        return f"device-{status.st_rdev:x}"
    return f"file-{status.st_dev:x}.{status.st_ino:x}"


def new_address(key: str, device: str) -> bytes:
    return f"\0fusefs/{key}/{device}/{os.urandom(8).hex()}".encode()


def find_addresses(*, key: str | None = None, device: str | None = None) -> list[bytes]:
    """The sockets that claim to serve this image, or this mount."""
    return sorted(
        b"\0" + name
        for name in sockets.abstract_names()
        if (parts := _NAME.fullmatch(name))
        and (parts[1].decode() == key or parts[2].decode() == device)
    )
