"""Finding the files that a guarded command left in /tmp and the like, which end with its run."""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing

from fusefs.fs.tree.walk import Walk
from fusefs.host.folder import HostFolder
from fusefs.host.view import StoreIndex

_MAY_LIST = stat.S_IRUSR | stat.S_IXUSR


def paths_in(stores: Sequence[int]) -> list[str]:
    """Of the files that hold data, and of the folders that cannot be looked into.

    It closes the stores.
    """
    try:
        return sorted(path for store in stores for path in _written_to(store))
    finally:
        for store in stores:
            os.close(store)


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
