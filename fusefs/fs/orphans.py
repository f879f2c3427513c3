"""Inodes that outlived their last link: deleting them, and keeping them out of a fork."""

from collections import defaultdict

from fusefs.fs import items, links, roots
from fusefs.fs.budget import LEAF_BYTES, Reserve
from fusefs.fs.catalog import TreeRecord
from fusefs.fs.inode import Inode
from fusefs.fs.tree import FileTree
from storage.errors import DamageError
from storage.extent_cache import Node, NodeSource
from storage.nodes.btree import BTree
from storage.nodes.btree_writer import BTreeWriter
from storage.page_id import NO_PAGE, PageId
from storage.store import Store


def candidates(store: Store) -> dict[int, set[int]]:
    """The stored set, as inode numbers by tree id. Not all of them need be orphans still."""
    found = defaultdict(set)
    for bit in _readable_bits(store)[0]:
        tree_id, number = roots.split_orphan_bit(bit)
        found[tree_id].add(number)
    return found


def replace_damaged_set(store: Store) -> bool:
    """Say whether it was damaged. The orphans that it forgets keep their space until fsck."""
    bits, is_whole = _readable_bits(store)
    if not is_whole:
        with store.transaction() as transaction:
            transaction.set_root(roots.ORPHANS, NO_PAGE)
            roots.ORPHAN_SET.add(transaction, bits)
    return not is_whole


def _readable_bits(store: Store) -> tuple[list[int], bool]:
    """The set as far as its first lost node, and whether that is all of it."""
    bits = []
    try:
        for bit in roots.ORPHAN_SET.members(store.nodes, store.manager.roots):
            bits.append(bit)
    except DamageError:
        return bits, False
    return bits, True


def delete_released(tree: FileTree) -> None:
    """What cannot be deleted now stays in the stored set, and is tried again with the next."""
    for number in sorted(tree.released):
        try:
            inode = tree.find(number)
            if inode and not inode.nlink:
                if number not in tree.dirty:  # Its unlink was charged to an earlier batch.
                    tree.charge(links.removal_cost(tree, inode), inode, reserve=Reserve.NONE)
                links.delete(tree, inode)
        except DamageError:
            continue
        except OSError:
            return
        tree.released.remove(number)


def delete_unheld(tree: FileTree) -> None:
    """Call after a crash or an undo, which leave orphans that nobody will release."""
    tree.released |= tree.stored_orphans - tree.orphans
    delete_released(tree)


def removal_cost(store: Store, record: TreeRecord) -> int:
    """What `remove_from` costs: a copy of each node in which an orphan begins or ends."""
    noting = _NotingSource(store.nodes)
    for number in _orphans_in(store, record):
        for kind in (items.INODE, items.EXTENT + 1):
            BTree(noting, record.root).get(items.prefix(number, kind))
    return LEAF_BYTES * len(noting.page_ids)


def remove_from(store: Store, writer: BTreeWriter, record: TreeRecord) -> int:
    """Delete a tree's orphans from a fork of it, and return how many there were."""
    numbers = _orphans_in(store, record)
    for number in numbers:
        writer.delete_range(*items.inode_range(number))
    return len(numbers)


def _orphans_in(store: Store, record: TreeRecord) -> list[int]:
    tree = BTree(store.nodes, record.root)
    return [
        number
        for number in sorted(candidates(store).get(record.tree_id, ()))
        if (value := tree.get(items.prefix(number, items.INODE)))
        and not Inode.decode(number, value).nlink
    ]


class _NotingSource:
    def __init__(self, source: NodeSource) -> None:
        self.page_ids: set[PageId] = set()
        self._source = source

    def read(self, page_id: PageId, node_type: type[Node]) -> Node:
        self.page_ids.add(page_id)
        return self._source.read(page_id, node_type)
