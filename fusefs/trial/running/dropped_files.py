"""Finding the files that a guarded command left in /tmp and the like, which end with its run."""

import os
import socket
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing

from fusefs.fs.tree.walk import Walk
from fusefs.host.folder import HostFolder
from fusefs.host.view import StoreIndex

_MAX_STORES = 16
_MAY_LIST = stat.S_IRUSR | stat.S_IXUSR


class DroppedFiles:
    """Make it before the fork. The child calls `start` in its view, and the parent `paths` later.

    The descriptors that wait in the socket keep the stores alive after the view has gone.
    """

    def __init__(self) -> None:
        self._ours, self._theirs = socket.socketpair()
        self._ours.setblocking(False)
        self._stores: list[int] = []

    def start(self, stores: Sequence[int]) -> None:
        socket.send_fds(self._theirs, [b"\0"], stores)

    def paths(self) -> list[str]:
        """Of the files that hold data, and of the folders that cannot be looked into."""
        try:
            self._stores = socket.recv_fds(self._ours, 1, _MAX_STORES)[1]
        except BlockingIOError:
            return []
        return sorted(path for store in self._stores for path in _written_to(store))

    def close(self) -> None:
        for store in self._stores:
            os.close(store)
        self._ours.close()
        self._theirs.close()


def _written_to(store: int) -> Iterator[str]:
    index = StoreIndex.of(store)
    with closing(HostFolder(store)) as tree:
        walk = Walk(tree, tree.top())
        for node in walk:
            name, slash, rest = os.fsdecode(walk.path).partition("/")
            if name not in index.places:
                walk.skip()
                continue
            path = index.places[name] + slash + rest
            if node.is_directory and node.mode & _MAY_LIST != _MAY_LIST:
                walk.skip()
                yield path
            elif stat.S_ISREG(node.mode) and node.size and index.copies.get(path) != node.mtime_ns:
                yield path
