"""Entry: one name of a tree on its way in or out, with everything that belongs to it."""

import errno
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

PIECE_BYTES = 1 << 20
NO_ID = 0xFFFFFFFF  # To Linux it is -1, which is no user and no group.

Range = tuple[int, int]  # An offset and a length.


def _no_data(offset: int, size_bytes: int) -> bytes:
    raise OSError(errno.EINVAL, "only a regular file has data")


class Entry(NamedTuple):
    """Its data can be read only until the next entry is asked for."""

    path: bytes  # Relative, with no "." or ".." in it. The top folder's is empty.
    mode: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    xattrs: Mapping[bytes, bytes] = MappingProxyType({})
    size: int = 0
    ranges: Iterable[Range] = ()  # What is not a hole, in order.
    read: Callable[[int, int], bytes] = _no_data  # It takes an offset and a length, and is exact.
    target: bytes = b""  # A symlink's.
    device: tuple[int, int] = (0, 0)
    same_as: bytes | None = None  # For a hard link, the path of an earlier entry.

    def pieces(self) -> Iterator[tuple[int, bytes]]:
        """The data, as offsets and bytes."""
        for start, length in self.ranges:
            end = start + length
            for offset in range(start, end, PIECE_BYTES):
                yield offset, self.read(offset, min(PIECE_BYTES, end - offset))


class HardLinks:
    """The first path of each file that has more names to come."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, tuple[bytes, int]] = {}

    def earlier_path(self, identity: Hashable, path: bytes, link_count: int) -> bytes | None:
        first = self._waiting.pop(identity, None)
        first_path, left = first or (path, link_count)
        if left > 1:
            self._waiting[identity] = (first_path, left - 1)
        return first_path if first else None

    def forget(self, identity: Hashable) -> None:
        self._waiting.pop(identity, None)


class Notes:
    """What was left out or went amiss without stopping the work. Only the first few are kept."""

    _LIMIT = 20

    def __init__(self) -> None:
        self.kept: list[tuple[bytes, str]] = []
        self.count = 0
        self._overall: list[bytes] = []

    def add(self, path: bytes, message: str) -> None:
        self.count += 1
        if len(self.kept) < self._LIMIT:
            self.kept.append((path, message))

    def add_overall(self, message: str) -> None:
        """One that is about no single path. It is always kept."""
        self._overall.append(message.encode())

    def lines(self) -> list[bytes]:
        more = self.count - len(self.kept)
        lines = [(path or b".") + b": " + message.encode() for path, message in self.kept]
        return lines + ([b"and %d more warnings" % more] if more else []) + self._overall


def parent_prefix(prefix: bytes) -> bytes:
    """From "a/b/" to "a/", and from there to the empty prefix of the top."""
    return prefix[: prefix.rfind(b"/", 0, -1) + 1]


def ancestors(path: bytes) -> Iterator[bytes]:
    """From "a/b/c" come "a/b", "a" and the empty path of the top."""
    while path:
        path = path.rpartition(b"/")[0]
        yield path
