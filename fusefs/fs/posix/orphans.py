"""Inodes that outlived their last link: deleting them, and keeping them out of a snapshot."""

from fusefs.fs.batch import orphan_set
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import links
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.storage import BTreeWriter, Reserve, Store
from fusefs.storage.errors import DamageError, OriginError


def delete_released(tree: FileTree) -> None:
    """What cannot be deleted now stays in the stored set, and is tried again with the next."""
    for number in sorted(tree.released):
        try:
            inode = tree.find(number)
            if inode and not inode.nlink:
                if number not in tree.dirty:  # Its unlink was charged to an earlier batch.
                    tree.charge(links.removal_cost(tree, inode), inode, reserve=Reserve.NONE)
                links.delete(tree, inode)
        except (DamageError, OriginError):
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
    tree = store.tree(record.root, roots.FILES)
    nodes = {
        page_id
        for number in _orphans_in(store, record)
        for kind in (items.INODE, items.EXTENT + 1)
        for page_id in tree.path_to(items.prefix(number, kind))
    }
    return LEAF_BYTES * len(nodes)


def remove_from(store: Store, writer: BTreeWriter, record: TreeRecord) -> int:
    """Delete a tree's orphans from a copy of it, and return how many there were."""
    numbers = _orphans_in(store, record)
    for number in numbers:
        writer.delete_range(*items.inode_range(number))
    return len(numbers)


def _orphans_in(store: Store, record: TreeRecord) -> list[int]:
    tree = store.tree(record.root, roots.FILES)
    return [
        number
        for number in sorted(orphan_set.candidates(store).get(record.tree_id, ()))
        if (value := tree.get(items.prefix(number, items.INODE)))
        and not Inode.decode(number, value).nlink
    ]
