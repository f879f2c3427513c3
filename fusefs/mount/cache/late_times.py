"""The times of stores that a reader's seek has fetched from the kernel.

They were made before the seek, so they must not look to the reader, such as tar, like a change
during its work. The file gets its new times when the reader closes it.
"""

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import attributes
from fusefs.fs.records.inode import Inode, now_ns


class LateTimes:
    def __init__(self) -> None:
        self.seekers: dict[int, int] = {}
        """The handle that waits for each node's stores."""
        self.owed: dict[int, int] = {}
        """The handle with whose closing each node gets its times."""

    def hold_back(self, node: int, inode: Inode, times_ns: tuple[int, int]) -> None:
        """Call after a store, with the times from before it."""
        inode.mtime_ns, inode.ctime_ns = times_ns
        self.owed[node] = self.seekers[node]

    def stamp(self, node: int, tree: FileTree, inode: Inode) -> None:
        del self.owed[node]
        attributes.change(tree, inode, mtime_ns=now_ns())
