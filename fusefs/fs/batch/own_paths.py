"""Copying in the nodes on the way to a fork's changes, so that those are found with no origin."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Final

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree_state import TreeState
from fusefs.fs.records import items
from fusefs.fs.records.catalog import Catalog
from fusefs.fs.records.inode import ROOT
from fusefs.storage import FOREIGN, PageId, Reserve, Store

_LOT_LEAVES: Final = 16


def take_in(store: Store, catalog: Catalog, tree: TreeState, numbers: Iterable[int]) -> None:
    """Call with no grant and no waiting change. A full image or a lost origin does without."""
    with suppress(OSError):
        keys = _foreign_keys(tree, numbers)
        for start in range(0, len(keys), _LOT_LEAVES):
            lot = keys[start : start + _LOT_LEAVES]
            store.space.grant(2 * LEAF_BYTES * (len(lot) + 1), Reserve.ALL)
            store.space.end_grant()
            with store.transaction() as transaction:
                writer = catalog.edit_tree(transaction, tree.record)
                for key in lot:
                    writer.shadow_path(key)
                record = tree.record._replace(root=writer.root)
                catalog.update(transaction, {record.key: record})
            tree.record, tree.stored.root = record, record.root


def _foreign_keys(tree: TreeState, numbers: Iterable[int]) -> list[bytes]:
    """One for each of the origin's leaves that a lookup of these inodes by their paths reads."""
    found: dict[PageId, bytes] = {}
    seen: set[int] = set()
    for number in numbers:
        while number and number not in seen and (inode := tree.find(number)):
            seen.add(number)
            keys = [items.prefix(number, items.INODE)]
            if inode.xattr_bytes:
                keys.append(items.prefix(number, items.XATTR))
            if inode.parent and number != ROOT:
                keys.append(items.prefix(inode.parent, items.ENTRY) + inode.name)
            for key in keys:
                if (page_id := tree.stored.leaf(key)[0].page_id) & FOREIGN:
                    found[page_id] = key
            number = inode.parent
    return list(found.values())
