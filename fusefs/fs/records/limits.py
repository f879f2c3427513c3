"""The file system's limits, and the error for going past one."""

import errno
import os
from typing import Final

MAX_NAME_BYTES: Final = 255
MAX_TARGET_BYTES: Final = 4095
MAX_FILE_BYTES: Final = (1 << 63) - 1
MAX_LINKS: Final = (1 << 31) - 1
MAX_XATTR_BYTES: Final = 64 << 10  # For one value, and for the list of an inode's names.
INODE_BITS: Final = 40
MAX_INLINE_BYTES: Final = 2048

IDS: Final = range(1 << 32)
TIMES_NS: Final = range(-(1 << 63) * 10**9, (1 << 63) * 10**9)


def refuse(code: int, message: str | None = None) -> OSError:
    return OSError(code, message or os.strerror(code))


def check_name(name: bytes) -> None:
    if len(name) > MAX_NAME_BYTES:
        raise refuse(errno.ENAMETOOLONG)
    if not is_valid_name(name):
        raise refuse(errno.EINVAL, "a name cannot be empty, . or .., or hold a slash or a NUL")


def is_valid_name(name: bytes) -> bool:
    return (
        name not in (b"", b".", b"..")
        and len(name) <= MAX_NAME_BYTES
        and 0x2F not in name
        and 0 not in name
    )
