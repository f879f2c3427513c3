"""One tree as it now is: its stored items, under the changes that wait for the next batch."""

import errno
from collections import OrderedDict
from collections.abc import Iterator
from heapq import merge
from itertools import count
from typing import Final
from weakref import WeakValueDictionary, ref

from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import INODE_BITS, refuse
from fusefs.storage import Store

_INODE_FOOTPRINT_BYTES: Final = 1536


class InodeCache:
    """The decoded inodes of every tree, each under its tree's prefix."""

    def __init__(self, cache_bytes: int) -> None:
        self.recent: OrderedDict[int, Inode] = OrderedDict()  # Least recently used first.
        # A caller may still hold one. Were it decoded again, one twin's changes would be lost.
        self.evicted: WeakValueDictionary[int, Inode] = WeakValueDictionary()
        self.limit = max(256, cache_bytes // 4 // _INODE_FOOTPRINT_BYTES)
        self.prefixes = count(0, 1 << INODE_BITS)


class TreeState:
    def __init__(
        self,
        store: Store,
        cache: InodeCache,
        dirty_trees: dict["TreeState", None],
        record: TreeRecord,
    ) -> None:
        self.orphans: set[int] = set()  # Unlinked, and kept until they are released.
        self.released: set[int] = set()  # Orphans no more held, and not deleted yet.
        self.stored_orphans: set[int] = set()  # This tree's part of the orphan set.
        self.stored = store.tree(record.root, roots.FILES)
        self._cache = cache
        self._dirty_trees = dirty_trees
        self.reset_count = 0
        self.reset(record)

    def reset(self, record: TreeRecord) -> None:
        """Show another state of the tree, and drop every waiting change."""
        self.record = record
        self.reset_count += 1
        self.stored.root = record.root
        self.files = record.files
        self.dirty: dict[int, Inode] = {}
        self._dirty_trees.pop(self, None)
        self._cache_prefix = next(self._cache.prefixes)

    def inode(self, number: int) -> Inode:
        inode = self.dirty.get(number)
        if inode is None:
            inodes, key = self._cache.recent, self._cache_prefix | number
            inode = inodes.get(key)
            if inode is not None:
                inodes.move_to_end(key)
                return inode
            inode = self.find(number)
        if inode is None or inode.deleted:
            raise refuse(errno.ESTALE)
        return inode

    def find(self, number: int) -> Inode | None:
        """Like `inode`, but one that does not exist is None."""
        if number >> INODE_BITS:
            return None
        cache, key = self._cache, self._cache_prefix | number
        inode = self.dirty.get(number) or cache.recent.get(key)
        if inode is None and cache.evicted:
            inode = cache.evicted.get(key)
        if inode is None:
            value = self.stored.get(items.prefix(number, items.INODE))
            if value is None:
                return None
            inode = Inode.decode(number, value)
        elif inode.deleted:
            return None
        self.remember(inode)
        return inode

    def remember(self, inode: Inode) -> None:
        inodes, key = self._cache.recent, self._cache_prefix | inode.number
        inodes.pop(key, None)
        if not inode.deleted:
            inodes[key] = inode
            if len(inodes) > self._cache.limit:
                key, inode = inodes.popitem(last=False)
                oldest = ref(inode)
                del inode
                if held := oldest():  # Seldom, and the weak dictionary is slow.
                    self._cache.evicted[key] = held

    def item(self, inode: Inode, key: bytes) -> bytes | None:
        if inode.pending and key in inode.pending:
            return inode.pending[key]
        return None if inode.is_new else self.stored.get(key)

    def items(self, inode: Inode, low: bytes, high: bytes) -> Iterator[tuple[bytes, bytes]]:
        """A range of an inode's items, with the waiting changes applied."""
        stored = iter(()) if inode.is_new else self.stored.items(low, high)
        pending = inode.pending
        if not pending:
            return stored
        added = sorted((k, value) for k, value in pending.items() if value and low <= k < high)
        return merge(added, filter(lambda item: item[0] not in pending, stored))

    def mark_dirty(self, inode: Inode) -> None:
        if not self.dirty:
            self._dirty_trees[self] = None
        self.dirty[inode.number] = inode

    def probe(self, key: bytes) -> None:
        """Read the leaf that a change will go to, so that damage fails it and not its batch."""
        self.stored.get(key)
