"""The tree that says which equal block took the place of each that `rewrite` has merged.

A fork may link to the old name, even one that is unknown to this image. What it rests on keeps the
equal block. The tree holds no reference.
"""

from collections.abc import Mapping
from typing import Final

from fusefs.storage.page_id import PageId
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.transactions.transaction import Transaction
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.tree_node import PLAIN

FORWARDS_ROOT: Final = 6

_MAX_HOPS: Final = 64  # A block is merged again only after the dedup index was made anew.


def follow(manager: TransactionManager, page_id: PageId) -> PageId:
    """The block itself, or else the one that has its bytes now."""
    if root := manager.roots[FORWARDS_ROOT]:
        tree = BTree(manager.cache, root, FORWARDS_ROOT)
        for _ in range(_MAX_HOPS):
            if manager.blocks.find(page_id) or not (value := tree.get(page_id.to_bytes(8, "big"))):
                break
            page_id = int.from_bytes(value[1:9], "big")
    return page_id


def update(transaction: Transaction, equals: Mapping[PageId, PageId | None]) -> None:
    """None forgets a block."""
    BTreeWriter.at_root(transaction, FORWARDS_ROOT).update(
        {
            old.to_bytes(8, "big"): PLAIN + new.to_bytes(8, "big") if new else None
            for old, new in equals.items()
        }
    )
