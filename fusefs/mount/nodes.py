"""The kernel's node ids, and what it holds of them.

A node id is `slot << 40 | inode number`, so no table of inodes is needed. The tree at the mount
point has slot 0, and what lies in no tree has slot 1. Any other tree's slot follows from its id, so
that its files keep their numbers from mount to mount. A mount never uses a slot twice.

A file whose kernel state must not outlive a rollback is retired: it moves to a new slot, and its
old id gives ESTALE for good. The kernel then looks its path up again and makes a new inode, which
shares no page with the old one's mappings.
"""

import errno
import stat
from collections.abc import Iterable
from typing import Final

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import namespace
from fusefs.fs.records.inode import Inode
from fusefs.mount.lookup_counts import LookupCounts
from fusefs.mount.notices import Notices
from fusefs.mount.open_files import OpenFiles
from fusefs.mount.status import CACHE_SECONDS, Status

SLOT_SHIFT: Final = 40
NUMBER_MASK: Final = (1 << SLOT_SHIFT) - 1
FOLDERS_SLOT: Final = 1
_TREE_SLOTS: Final = range(FOLDERS_SLOT + 1, 1 << 22)
# For retired files, and for a tree whose own slot is taken. Node ids stay below 2**63.
_SPARE_SLOTS: Final = range(_TREE_SLOTS.stop, 1 << 23)


def slot_of(tree_id: int) -> int:
    return _TREE_SLOTS[tree_id % len(_TREE_SLOTS)]


class View:
    """One tree as the kernel sees it."""

    __slots__ = ("base", "moved", "tree")

    def __init__(self, tree: FileTree, slot: int) -> None:
        self.tree = tree
        self.base = slot << SLOT_SHIFT
        self.moved: dict[int, int] = {}

    def node_of(self, number: int) -> int:
        return self.moved.get(number) or self.base | number


class Nodes:
    def __init__(self, root_tree: FileTree) -> None:
        self.counts = LookupCounts()
        self.files = OpenFiles()
        self.notices = Notices()
        self.moved_directories: set[int] = set()
        """Those whose listing the kernel may have cached with another `..`."""
        self.awaiting_invalidation: set[int] = set()
        self.stale_names: dict[tuple[int, bytes], set[int]] = {}
        """Entries that the kernel is yet to drop, each with the threads that looked it up anew."""
        self.departed: dict[int, View] = {}
        """Open files that a followed writer has deleted, each with the last tree that had it."""
        self._spare_slots = iter(_SPARE_SLOTS)
        self._used_slots: set[int] = set()
        self._views_by_slot: dict[int, View] = {}
        self._views_by_tree: dict[FileTree, View] = {}
        self.root = self._add_view(root_tree, 0)
        self.counts.add(1)  # The kernel holds the root without looking it up.

    def resolve(self, node: int) -> tuple[View, Inode]:
        view = self._views_by_slot.get(node >> SLOT_SHIFT)
        if view is None:
            if node >> SLOT_SHIFT == FOLDERS_SLOT:
                raise OSError(errno.EROFS, "only commands change the list of trees")
            raise OSError(errno.ESTALE, "the snapshot or branch was deleted")
        number = node & NUMBER_MASK
        if view.moved and view.moved.get(number, node) != node:
            raise OSError(errno.ESTALE, "the file was opened before a rollback")
        try:
            return view, view.tree.inode(number)
        except OSError:
            if node not in self.departed:
                raise
        return self.departed[node], self.departed[node].tree.inode(number)

    def status(self, view: View, inode: Inode) -> Status:
        node = view.moved.get(inode.number) or view.base | inode.number
        # tar takes a file with no blocks for one hole, and the kernel may hold mapped stores.
        blocks = inode.blocks or (inode.size > 0 and node in self.files.mappable)
        return node, inode, blocks, CACHE_SECONDS, CACHE_SECONDS

    def entry(self, view: View, inode: Inode) -> Status:
        """The same, for a reply that makes the kernel hold the node."""
        status = self.status(view, inode)
        self.counts.add(status[0])
        return status

    def forget(self, node: int, count: int) -> None:
        if self.counts.subtract(node, count) and (view := self.view_at(node)):
            self.moved_directories.discard(node)
            number = node & NUMBER_MASK
            if view.node_of(number) == node:
                namespace.release(view.tree, number)

    def view_at(self, node: int) -> View | None:
        return self._views_by_slot.get(node >> SLOT_SHIFT)

    def view_of(self, tree: FileTree) -> View | None:
        """None if the kernel has never been shown the tree."""
        return self._views_by_tree.get(tree)

    def show(self, tree: FileTree) -> View:
        if view := self._views_by_tree.get(tree):
            return view
        slot = slot_of(tree.record.tree_id)
        return self._add_view(tree, self._new_slot() if slot in self._used_slots else slot)

    def drop(self, view: View) -> None:
        del self._views_by_tree[view.tree]
        for slot in [slot for slot, other in self._views_by_slot.items() if other is view]:
            del self._views_by_slot[slot]

    def views(self) -> list[View]:
        return list(self._views_by_tree.values())

    def move_to(self, fs: FileSystem) -> None:
        """Show each tree as it is in `fs`, under the same node ids, or drop it if it is gone."""
        for view in self.views():
            tree = fs.tree(view.tree.kind, view.tree.name)
            if tree is None or tree.record.tree_id != view.tree.record.tree_id:
                self.drop(view)
            else:
                self._views_by_tree[tree] = self._views_by_tree.pop(view.tree)
                view.tree = tree

    def retire(self, view: View, numbers: Iterable[int]) -> None:
        slot = None
        for number in numbers:
            if slot is None:
                slot = self._new_slot()
                self._views_by_slot[slot] = view
            view.moved[number] = slot << SLOT_SHIFT | number

    def release_all(self) -> None:
        """Free the files that were unlinked while open. No forget comes at unmount."""
        self.counts = LookupCounts()
        for tree in self._views_by_tree:
            for number in list(tree.orphans):
                namespace.release(tree, number)

    def release_closed_files(self) -> bool:
        """Free the unlinked files that nobody has open, and say whether there were any.

        The kernel may send later requests before a forget, and a full image cannot wait for it.
        """
        open_nodes = self.files.all_nodes()
        closed = [
            (tree, number)
            for tree, view in self._views_by_tree.items()
            for number in tree.orphans
            if tree.writable and view.node_of(number) not in open_nodes
            if (inode := tree.find(number)) and stat.S_ISREG(inode.mode)
        ]
        for tree, number in closed:
            namespace.release(tree, number)
        return bool(closed)

    def _add_view(self, tree: FileTree, slot: int) -> View:
        view = self._views_by_slot[slot] = self._views_by_tree[tree] = View(tree, slot)
        self._used_slots.add(slot)
        tree.is_held = lambda number: view.node_of(number) in self.counts
        return view

    def _new_slot(self) -> int:
        slot = next(self._spare_slots, None)
        if slot is None:
            raise OSError(errno.EOVERFLOW, "this mount has run out of node ids: mount it again")
        return slot
