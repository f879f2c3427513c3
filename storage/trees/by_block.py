"""Going through a tree whose keys are PageIds, as the page sums and the forwards are."""

from collections.abc import Iterator
from itertools import islice

from fusefs.storage.page_id import NO_PAGE, PageId
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.trees.btree import BTree


def listed_blocks(manager: TransactionManager, slot: int, count: int) -> Iterator[list[PageId]]:
    """Its keys, so many at a time. The tree may change between the lots."""
    lot = [NO_PAGE]
    while True:
        tree = BTree(manager.cache, manager.roots[slot], slot)
        found = islice(tree.items(lot[-1].to_bytes(8, "big") + b"\xff" * 256), count)
        lot = [int.from_bytes(key, "big") for key, _ in found if len(key) == 8]
        if not lot:
            return
        yield lot
