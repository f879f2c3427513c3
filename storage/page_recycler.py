"""PageRecycler: frees collectable pages, and whatever only they linked to, in bounded steps.

Pages that wait are kept in memory, where a replay of the journal puts them back. Before each
checkpoint the rest go into a SparseBitmap, so the work resumes after any crash. A root that a
paused reader guards waits for that reader.
"""

from collections import Counter
from itertools import filterfalse, islice
from typing import Final

from fusefs.storage.counts.page_allocator import COLLECTABLE
from fusefs.storage.dedup import DEDUP_ROOT, DedupIndex
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import KEY_BITS, KEY_MASK, PageId
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.transactions.transaction import Client, Transaction
from fusefs.storage.trees import page_sums
from fusefs.storage.trees.sparse_bitmap import SparseBitmap

RECYCLER_ROOT: Final = 0

_STEP_PAGES: Final = 128
_STEP_LINKS: Final = 1024


class PageRecycler:
    def __init__(self, manager: TransactionManager, dedup: DedupIndex) -> None:
        self.counters: Counter[str] = Counter(steps=0, freed=0, damaged=0)
        self._dedup = dedup
        self._readers = manager.cache.readers
        self._manager = manager
        self._stored = SparseBitmap(RECYCLER_ROOT)
        self._may_have_stored = True

    @property
    def has_work(self) -> bool:
        garbage = self._manager.garbage
        if garbage and len(garbage) > sum(page_id in garbage for page_id in self._readers):
            return True
        has_stored = self._may_have_stored and bool(self._stored_keys(1))
        if not self._readers:
            self._may_have_stored = has_stored
        return has_stored

    def _stored_keys(self, limit: int) -> list[int]:
        guarded = {page_id & KEY_MASK for page_id in self._readers}
        keys = self._stored.members(self._manager.cache, self._manager.roots)
        return list(islice(filterfalse(guarded.__contains__, keys), limit))

    def step(self, page_limit: int = _STEP_PAGES) -> None:
        manager = self._manager
        # `pop` does not rescan the set's emptied slots, as iterating from its start would.
        count = min(page_limit + len(self._readers), len(manager.garbage))
        taken = [manager.garbage.pop() for _ in range(count)]
        manager.garbage.update(taken)
        fresh = [page_id for page_id in taken if page_id not in self._readers][:page_limit]
        with manager.transaction(Client.RECYCLER) as transaction:
            pages = fresh or [self._page_id_of(key) for key in self._stored_keys(page_limit)]
            done = self._recycle(transaction, pages)
            if not fresh:
                self._stored.remove(transaction, [page_id & KEY_MASK for page_id in done])
        manager.garbage.difference_update(done)
        self.counters["steps"] += 1
        self.counters["freed"] += len(done)

    def store_waiting(self) -> None:
        """Only a checkpoint may follow, since a replay would find these pages waiting twice."""
        manager = self._manager
        manager.abandon_journal()
        while waiting := list(manager.garbage):
            with manager.transaction(Client.RECYCLER) as transaction:
                self._stored.add(transaction, [page_id & KEY_MASK for page_id in waiting])
            manager.garbage.difference_update(waiting)
            self._may_have_stored = True

    def _recycle(self, transaction: Transaction, pages: list[PageId]) -> list[PageId]:
        """Free as many of the pages as make one step, and return those."""
        done, data_blocks, link_count = [], [], 0
        for page_id in pages:
            if link_count >= _STEP_LINKS:
                break
            done.append(page_id)
            if transaction.allocator.ref_count(page_id) != COLLECTABLE:
                continue
            try:
                node = self._manager.cache.read_any(page_id)
            except DamageError:
                self.counters["damaged"] += 1  # What it linked to leaks, until fsck finds it.
            else:
                if node is None:
                    data_blocks.append(page_id)
                for link in node.links() if node else ():
                    transaction.unlink(link)
                    link_count += 1
            transaction.drop(page_id)
        if data_blocks and transaction.roots[DEDUP_ROOT]:
            self._dedup.forget(transaction, data_blocks)
        if data_blocks and transaction.roots[page_sums.SUMS_ROOT]:
            page_sums.update(transaction, dict.fromkeys(data_blocks))
        return done

    def _page_id_of(self, key: int) -> PageId:
        key &= KEY_MASK
        if dirty := self._manager.cache.dirty.get(key):
            return dirty.page_id
        found = self._manager.blocks.find_key(key)
        return (found.generation << KEY_BITS if found else 0) | key
