"""The tree that holds a checksum for each page of a large block that is stored as it is.

With these, a small read fetches and verifies only its own pages. The tree holds no reference, so an
item goes with its block. It only saves time, so work goes on without a part of it that is damaged.
"""

from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import Final

from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import PageId
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.transactions.transaction import Transaction
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.tree_node import PLAIN

SUMS_ROOT: Final = 5


def find(manager: TransactionManager, page_id: PageId) -> bytes | None:
    try:
        value = BTree(manager.cache, manager.roots[SUMS_ROOT], SUMS_ROOT).get(page_id.to_bytes(8))
    except DamageError:
        return None
    return None if value is None else value[1:]


def described(manager: TransactionManager, after: PageId, count: int) -> list[PageId]:
    """The next blocks that the tree has sums of."""
    tree = BTree(manager.cache, manager.roots[SUMS_ROOT], SUMS_ROOT)
    found = islice(tree.items(after.to_bytes(8) + b"\xff" * 256), count)
    return [int.from_bytes(key) for key, _ in found if len(key) == 8]


def update(transaction: Transaction, sums: Mapping[PageId, bytes | None]) -> None:
    """None forgets a block."""
    tree = BTreeWriter.at_root(transaction, SUMS_ROOT)
    changes: dict[bytes, bytes | None] = {}
    for page_id, value in sums.items():
        key = page_id.to_bytes(8)
        with suppress(DamageError):
            if tree.get(key) or value:
                changes[key] = PLAIN + value if value else None
    if changes:
        tree.update(changes)
