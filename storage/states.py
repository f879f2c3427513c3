"""Comparing two states of one image, each open as a read-only store.

Within a state, equal PageIds mean equal subtrees. Across states they do not, since a node with one
owner is rewritten under its own key. But each difference between two trees lies under their roots
with no such node in between, or else under one of those nodes.
"""

from collections.abc import Iterable, Iterator

from fusefs.storage.file_block.entry import entry_at
from fusefs.storage.file_block.paged_table import (
    FANOUT,
    PagedTable,
    children_of,
    index_of,
    level_of,
)
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_BITS, PageId
from fusefs.storage.store import Store
from fusefs.storage.transactions.transaction import Client
from fusefs.storage.trees.tree_node import TreeNode

_NODES_PER_LOT = 32


def differing_keys(
    old: Store, new: Store, owner: int, roots: Iterable[tuple[PageId, PageId]]
) -> Iterator[bytes]:
    """Each key whose value differs between these pairs of trees, among other keys, and repeats."""
    rewritten = [(page_id, page_id) for page_id in _rewritten_nodes(old, new, owner)]
    for old_root, new_root in dict.fromkeys([*roots, *rewritten]):
        for key, _, _ in old.tree(old_root, owner).differences(new.tree(new_root, owner)):
            yield key


def is_later(old: Store, new: Store) -> bool:
    """False if an older state was put back, after which PageIds may have come round again."""
    return new.layers.manager.allocator.last_slot(Client.OWNER) >= (
        old.layers.manager.allocator.last_slot(Client.OWNER)
    )


def _rewritten_nodes(old: Store, new: Store, owner: int) -> Iterator[PageId]:
    replayed = [node.page_id for store in (old, new) for node in store.layers.nodes.dirty.values()]
    stored = _rewritten_blocks(old.layers.blocks.keys.table, new.layers.blocks.keys.table)
    page_ids = sorted({*replayed, *stored})
    for start in range(0, len(page_ids), _NODES_PER_LOT):
        lot = [
            page_id
            for page_id in page_ids[start : start + _NODES_PER_LOT]
            if old.layers.nodes.exists(page_id) and new.layers.nodes.exists(page_id)
        ]
        for store in (old, new):
            store.prefetch(lot, is_guess=True)
        for page_id in lot:
            node = new.layers.nodes.read_any(page_id)
            if isinstance(node, TreeNode) and node.owner == owner:
                yield page_id


def _rewritten_blocks(old: PagedTable, new: PagedTable) -> Iterator[PageId]:
    """Those that both key tables have, with other contents. The space maps' are left out."""
    names = [max(old.root.height, new.root.height)]
    while names:
        name = names.pop()
        if not (_has_page(old, name) and _has_page(new, name)):
            continue
        is_saved = name not in old.dirty and name not in new.dirty
        if is_saved and old.entry_of(name).checksum == new.entry_of(name).checksum:
            continue
        if level_of(name):
            names += children_of(name)
            continue
        first = index_of(name) * FANOUT
        for slot in range(max(0, FIRST_DATA_KEY - first), FANOUT):
            before, after = entry_at(old.page(name), slot), entry_at(new.page(name), slot)
            is_same_block = before.offset and before.generation == after.generation
            if is_same_block and after.mirror and before.checksum != after.checksum:
                yield after.generation << KEY_BITS | first + slot


def _has_page(table: PagedTable, name: int) -> bool:
    """A table that is less tall is the first child of each level above it."""
    if level_of(name) > table.root.height:
        return not index_of(name)
    return name in table.dirty or bool(table.entry_of(name).offset)
