"""Byte-range locks that belong to an open file, and so end with it. Only Linux has them.

A range is its first byte and its end. It may lie far past the end of the file.
"""

import errno
import fcntl
import os
import struct

Range = tuple[int, int]

_FLOCK = struct.Struct("hhqqi0q")
_SET, _GET = getattr(fcntl, "F_OFD_SETLK", None), getattr(fcntl, "F_OFD_GETLK", None)


def are_supported(descriptor: int) -> bool:
    try:
        _first_in(descriptor, (0, 1))
    except OSError:
        return False
    return True


def take(descriptor: int, span: Range, *, shared: bool = True) -> bool:
    """False if another's lock is in the way."""
    try:
        _ask(descriptor, _SET, fcntl.F_RDLCK if shared else fcntl.F_WRLCK, span)
    except (BlockingIOError, PermissionError):
        return False
    return True


def release(descriptor: int, span: Range) -> None:
    _ask(descriptor, _SET, fcntl.F_UNLCK, span)


def of_others(descriptor: int, span: Range) -> list[Range]:
    """What other open files have locked within a range, in order and with no byte twice."""
    found, left = [], [span]
    while left:
        start, end = left.pop()
        if start < end and (lock := _first_in(descriptor, (start, end))):
            found.append(lock)
            left += [(start, lock[0]), (lock[1], end)]
    return sorted(found)


def _first_in(descriptor: int, span: Range) -> Range | None:
    kind, _, start, length, _ = _FLOCK.unpack(_ask(descriptor, _GET, fcntl.F_WRLCK, span))
    if kind == fcntl.F_UNLCK:
        return None
    return max(start, span[0]), min(start + length, span[1]) if length else span[1]


def _ask(descriptor: int, command: int | None, kind: int, span: Range) -> bytes:
    if command is None:
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    start, end = span
    return fcntl.fcntl(descriptor, command, _FLOCK.pack(kind, os.SEEK_SET, start, end - start, 0))
