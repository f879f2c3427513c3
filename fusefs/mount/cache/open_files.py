"""The files that the kernel has open, by handle."""

import errno
import itertools
import os
from collections import Counter
from collections.abc import Container


class OpenFiles:
    def __init__(self) -> None:
        self.are_known = True
        """If not, the kernel opens files without telling us, and a node stands for its handle."""
        self.nodes: dict[int, int] = {}
        """The node of each handle that may still be used."""
        self.mappable: Counter[int] = Counter()
        """The nodes that are open for both reading and writing, as a shared mapping needs."""
        self._writers: dict[int, int] = {}
        self._mappers: dict[int, int] = {}
        self._synchronous: set[int] = set()
        self._stale: dict[int, int] = {}
        self._handles = itertools.count(1)

    def open(self, node: int, flags: int) -> int:
        handle = next(self._handles)
        self.nodes[handle] = node
        if access := flags & os.O_ACCMODE:
            self._writers[handle] = node
            if flags & os.O_DSYNC:
                self._synchronous.add(handle)
            if access == os.O_RDWR:
                self._mappers[handle] = node
                self.mappable[node] += 1
        return handle

    def close(self, handle: int) -> int | None:
        """Return the node, if it can be mapped no more."""
        if self.nodes.pop(handle, None) is None:
            self._stale.pop(handle, None)
        self._writers.pop(handle, None)
        self._synchronous.discard(handle)
        node = self._mappers.pop(handle, None)
        if node is None:
            return None
        self.mappable[node] -= 1
        if self.mappable[node]:
            return None
        del self.mappable[node]
        return node

    def node_of(self, handle: int) -> int:
        if not self.are_known:
            return handle
        try:
            return self.nodes[handle]
        except KeyError:
            raise OSError(errno.ESTALE, "the file was opened before a rollback") from None

    def may_be_mapped(self, handle: int) -> bool:
        return handle in self._mappers

    def is_synchronous(self, handle: int) -> bool:
        return handle in self._synchronous

    def all_nodes(self) -> set[int]:
        return {*self.nodes.values(), *self._stale.values()}

    def written_nodes(self) -> set[int]:
        return set(self._writers.values())

    def revoke_writers(self, nodes: Container[int]) -> None:
        """Whoever has these open for writing gets ESTALE from now on."""
        for handle, node in list(self._writers.items()):
            if node in nodes:
                self.close(handle)
                self._stale[handle] = node
