"""What hangs from each of the store's roots. A root's slot is also the owner id of its nodes."""

from fusefs.fs.records.limits import INODE_BITS
from fusefs.storage import SparseBitmap

# Slots 0, 4, 5 and 6 are the store's own.
CATALOG = 1  # The main tree, the snapshots and the branches.
SAVEPOINTS = 2  # The catalog as it was when each open transaction began.
ORPHANS = 3

FILES = 16  # The owner id of a file tree's nodes, which the catalog links to.

# Every inode that outlives its last link is in this set, so that it is deleted after a crash.
# The set may also hold inodes that are gone, or that a rollback has linked again.
ORPHAN_SET = SparseBitmap(ORPHANS)


def orphan_bit(tree_id: int, number: int) -> int:
    return tree_id << INODE_BITS | number


def split_orphan_bit(bit: int) -> tuple[int, int]:
    return divmod(bit, 1 << INODE_BITS)
