"""Batch: the accepted changes of every tree, and the space that they were promised.

Changes gather until they have spent a grant of space. Then they are written as one transaction.
"""

from typing import Final

from fusefs.fs.batch import orphan_set, own_paths
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.file_maps import FileMaps
from fusefs.fs.batch.tree_state import InodeCache, TreeState
from fusefs.fs.batch.writeback import write_trees
from fusefs.fs.records.catalog import Catalog
from fusefs.storage import Reserve, Store
from fusefs.storage.errors import DamageError, is_no_space

_OWN_BYTES: Final = 2 * LEAF_BYTES  # For the catalog and the orphan set.


class Batch:
    def __init__(self, store: Store, cache_bytes: int) -> None:
        self.store = store
        self.catalog = Catalog(store)
        self.data_blocks = store.data_blocks
        self.file_maps = FileMaps(store.data_blocks, cache_bytes)
        self.inodes = InodeCache(cache_bytes)
        self.dedup, self.copies = store.storing.dedup, store.storing.copies
        self.dirty_trees: dict[TreeState, None] = {}
        self.change_count = 0
        self.refusal_count = 0  # Of changes that found no room, which a daemon logs.
        self._left_bytes = 0
        self._latch = store.latch  # A sync may fail while a grant is being spent.

    def charge(self, cost_bytes: int, reserve: Reserve = Reserve.ALL) -> None:
        """This may write the batch, so read an inode's unstored fields only afterwards."""
        if cost_bytes > self._left_bytes or not self._latch.writable:
            self._renew(cost_bytes, reserve)
        self._left_bytes -= cost_bytes
        self.change_count += 1

    def prepare(self, cost_bytes: int, reserve: Reserve) -> None:
        """Write the batch, and get space for a transaction that the caller makes itself."""
        self._renew(cost_bytes, reserve)
        self.end_grant()

    def write(self) -> None:
        """Write the waiting changes to the trees. They are not durable yet."""
        self.end_grant()
        if not (self.dirty_trees and self.store.writable):
            return
        trees = list(self.dirty_trees)
        changed = {tree: list(tree.dirty) for tree in trees} if self.data_blocks.foreign else {}
        try:
            write_trees(self.store, self.catalog, trees)
        except DamageError:
            if not orphan_set.replace_if_damaged(self.store):
                raise
            write_trees(self.store, self.catalog, trees)
        self.dirty_trees.clear()
        for tree, numbers in changed.items():
            own_paths.take_in(self.store, self.catalog, tree, numbers)

    def end_grant(self) -> None:
        self._left_bytes = 0
        self.store.space.end_grant()

    def _renew(self, cost_bytes: int, reserve: Reserve) -> None:
        self.store.latch.require_writable()
        self.write()
        try:
            self._left_bytes = self.store.space.grant(cost_bytes + _OWN_BYTES, reserve) - _OWN_BYTES
        except OSError as error:
            self.refusal_count += is_no_space(error)
            raise
