"""The tree that holds a checksum for each page of a large block that is stored as it is.

With these, a small read fetches and verifies only its own pages. The tree holds no reference, so an
item goes with its block. It only saves time, so work goes on without a part of it that is damaged.
"""

from bisect import bisect_left
from collections.abc import Mapping
from contextlib import suppress
from typing import Final

from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import PageId
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.transactions.transaction import Transaction
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.tree_node import PLAIN

SUMS_ROOT: Final = 5


def find(manager: TransactionManager, page_ids: list[PageId]) -> list[bytes | None]:
    """Neighbours share one descent."""
    tree = BTree(manager.cache, manager.roots[SUMS_ROOT], SUMS_ROOT)
    found: list[bytes | None] = [None] * len(page_ids)
    keys: list[bytes] = []
    values: list[bytes] = []
    for index, page_id in enumerate(page_ids if tree.root else []):
        key = page_id.to_bytes(8, "big")
        if not (keys and keys[0] <= key <= keys[-1]):
            try:
                leaf, _ = tree.leaf(key)
            except DamageError:
                continue
            keys, values = leaf.keys, leaf.values
        at = bisect_left(keys, key)
        if at < len(keys) and keys[at] == key:
            found[index] = values[at][1:]
    return found


def update(transaction: Transaction, sums: Mapping[PageId, bytes | None]) -> None:
    """None forgets a block."""
    tree = BTreeWriter.at_root(transaction, SUMS_ROOT)
    changes: dict[bytes, bytes | None] = {}
    for page_id, value in sums.items():
        key = page_id.to_bytes(8, "big")
        with suppress(DamageError):
            if tree.get(key) or value:
                changes[key] = PLAIN + value if value else None
    tree.update(changes)
