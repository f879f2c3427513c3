"""The stored set of the inodes that have outlived their last link, which a crash must not leak."""

from collections import defaultdict

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree_state import TreeState
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind
from fusefs.storage import NO_PAGE, Store, Transaction
from fusefs.storage.errors import DamageError
from fusefs.storage.limits import BITS_PER_LEAF


def update(tree: TreeState, transaction: Transaction) -> set[int]:
    """Bring the stored set up to date, and return the tree's part of it."""
    if tree.record.kind is Kind.DRAFT:  # A crash drops all of it.
        return set()
    orphans = tree.orphans | tree.released
    if orphans == tree.stored_orphans:
        return tree.stored_orphans
    tree_id = tree.record.tree_id
    added, gone = orphans - tree.stored_orphans, tree.stored_orphans - orphans
    roots.ORPHAN_SET.add(transaction, [roots.orphan_bit(tree_id, number) for number in added])
    if transaction.roots[roots.SAVEPOINTS] != NO_PAGE:
        return tree.stored_orphans | added  # Restoring the savepoint would bring the others back.
    roots.ORPHAN_SET.remove(transaction, [roots.orphan_bit(tree_id, number) for number in gone])
    return orphans


def cost_of(numbers: set[int]) -> int:
    """Of adding these to a tree's part of the set."""
    return 2 * LEAF_BYTES * len({number // BITS_PER_LEAF for number in numbers})


def candidates(store: Store) -> dict[int, set[int]]:
    """The stored set, as inode numbers by tree id. Not all of them need be orphans still."""
    found = defaultdict(set)
    for bit in _readable_bits(store)[0]:
        tree_id, number = roots.split_orphan_bit(bit)
        found[tree_id].add(number)
    return found


def replace_if_damaged(store: Store) -> bool:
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
        for bit in store.members(roots.ORPHAN_SET):
            bits.append(bit)
    except DamageError:
        return bits, False
    return bits, True
