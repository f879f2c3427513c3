"""FileTree: the main tree, a branch or a snapshot, as operations see it.

An operation on a tree has three steps: it reads and checks, it is charged, and then it changes
inodes in memory, which cannot fail. So it happens whole or not at all.
"""

import errno
from collections.abc import Callable

from fusefs.fs.batch.batch import Batch
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree_state import TreeState
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import refuse
from fusefs.storage import Reserve


class FileTree(TreeState):
    def __init__(self, batch: Batch, record: TreeRecord) -> None:
        super().__init__(batch.store, batch.inodes, batch.dirty_trees, record)
        self.batch = batch
        self.kind = record.kind
        self.name = record.name
        self.deleted = False
        self.is_held: Callable[[int], bool] = lambda _: False
        self._may_change = record.kind is not Kind.SNAPSHOT

    @property
    def writable(self) -> bool:
        return self._may_change and self.batch.store.writable

    def mark_deleted(self) -> None:
        self.reset(self.record._replace(root=0))
        self.deleted, self._may_change = True, False
        self.orphans.clear()
        self.released.clear()

    def charge(self, cost_bytes: int, *inodes: Inode, reserve: Reserve = Reserve.ALL) -> None:
        """Get leave to change these inodes and to add `cost_bytes`, and mark them dirty."""
        if not self._may_change:
            raise refuse(errno.ESTALE if self.deleted else errno.EROFS)
        for inode in inodes:
            if inode.number not in self.dirty:
                cost_bytes += LEAF_BYTES
        self.batch.charge(cost_bytes, reserve)
        for inode in inodes:
            self.mark_dirty(inode)
