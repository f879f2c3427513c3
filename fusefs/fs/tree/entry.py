"""Entry: one name on its way from a tree or an archive to another, with all that belongs to it."""

import errno
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

from fusefs.fs.tree.protocol import N, Range, Tree

PIECE_BYTES = 1 << 20
NO_ID = 0xFFFFFFFF  # To Linux it is -1, which is no user and no group.
STAMPS = 999_983  # A prime, so that no clock's tick divides it.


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
    origin: tuple[Tree[Any], Any] | None = None  # The tree and the node that hold its data.
    stamp: int | None = None  # What the copy's change time is to leave when divided by STAMPS.

    def pieces(self) -> Iterator[tuple[int, bytes]]:
        """The data, as offsets and bytes."""
        for start, length in self.ranges:
            end = start + length
            for offset in range(start, end, PIECE_BYTES):
                yield offset, self.read(offset, min(PIECE_BYTES, end - offset))


def entry_of(tree: Tree[N], node: N, path: bytes = b"", label: bytes = b"") -> Entry:
    """An error in reading its data names the path, after `label`."""
    common = path, node.mode, node.uid, node.gid, node.atime_ns, node.mtime_ns, tree.xattrs(node)
    if not stat.S_ISREG(node.mode):
        return Entry(*common, target=tree.target(node), device=tree.device(node))
    read = partial(_read, tree, node, label + path)
    return Entry(*common, node.size, tree.ranges(node), read, b"", (0, 0), None, (tree, node))


def _read(tree: Tree[N], node: N, label: bytes, offset: int, size_bytes: int) -> bytes:
    try:
        return tree.read(node, offset, size_bytes)
    except OSError as error:
        error.filename = label or None
        raise
