"""The kernel's node ids.

A node id is `slot << 40 | inode number`, so no table of inodes is needed. The tree at the mount
point has slot 0, and what lies in no tree has slot 1. Any other tree's slot follows from its id, so
that its files keep their numbers from mount to mount. A mount never uses a slot twice.

A file whose kernel state must not outlive a rollback is retired: it moves to a new slot, and its
old id gives ESTALE for good. The kernel then looks its path up again and makes a new inode, which
shares no page with the old one's mappings.
"""

from typing import Final

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.posix import namespace
from fusefs.fs.records.inode import Inode

SLOT_SHIFT: Final = 40
NUMBER_MASK: Final = (1 << SLOT_SHIFT) - 1
FOLDERS_SLOT: Final = 1
_TREE_SLOTS: Final = range(FOLDERS_SLOT + 1, 1 << 22)
# For retired files, and for a tree whose own slot is taken. Node ids stay below 2**63.
SPARE_SLOTS: Final = range(_TREE_SLOTS.stop, 1 << 23)
# For the st_ino of files of the host, which stays within what JavaScript can count.
HOST_SLOTS: Final = range((1 << 13) - 1, FOLDERS_SLOT, -1)


def slot_of(tree_id: int) -> int:
    return _TREE_SLOTS[tree_id % len(_TREE_SLOTS)]


class View:
    """One tree as the kernel sees it."""

    __slots__ = ("base", "host_slots", "moved", "overlay", "tree")

    def __init__(self, tree: FileTree, slot: int) -> None:
        self.tree = tree
        self.base = slot << SLOT_SHIFT
        self.moved: dict[int, int] = {}
        self.overlay: Overlay | None = None  # If the tree is lazy.
        self.host_slots: dict[tuple[int, int], int] = {}  # By device and high bits of a number.

    def inode(self, number: int) -> Inode:
        return self.overlay.inode(number) if self.overlay else self.tree.inode(number)

    def lookup(self, folder: Inode, name: bytes) -> Inode | None:
        if self.overlay:
            return self.overlay.lookup(folder, name)
        return namespace.lookup(self.tree, folder, name)

    def node_of(self, number: int) -> int:
        return self.moved.get(number) or self.base | number
