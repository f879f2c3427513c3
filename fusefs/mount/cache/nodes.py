"""What the kernel holds of us: nodes, open files, and whatever of them has gone stale.

Only Nodes changes that account. Others tell it what has happened, and ask it.
"""

import errno
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Final, TypeVar, TypeVarTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.posix import namespace
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.mount.cache.lookup_counts import LookupCounts
from fusefs.mount.cache.notices import Notices, entry_notice, inode_notice
from fusefs.mount.cache.open_files import OpenFiles
from fusefs.mount.cache.stale import Stale
from fusefs.mount.cache.status import CACHE_SECONDS, HOST_SECONDS, Status
from fusefs.mount.cache.views import (
    FOLDERS_SLOT,
    HOST_SLOTS,
    NUMBER_MASK,
    SLOT_SHIFT,
    SPARE_SLOTS,
    View,
    slot_of,
)

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_NO_INODE: Final = Inode(0, 0, 0, 0, 0)


class Nodes:
    def __init__(self, fs: FileSystem, root_tree: FileTree) -> None:
        self._fs = fs
        self._counts = LookupCounts()
        self.files = OpenFiles()
        self.notices = Notices()
        self._moved_directories: set[int] = set()
        """Those whose listing the kernel may have cached with another `..`."""
        self.stale: list[Stale] = []
        self._unsent: list[bytes] = []
        self.cache_seconds = CACHE_SECONDS
        """For how long the kernel may keep what we reply."""
        self._departed: dict[int, View] = {}
        """Open files that a followed writer has deleted, each with the last tree that had it."""
        self._spare_slots = iter(SPARE_SLOTS)
        self._used_slots: set[int] = set()
        self._views_by_slot: dict[int, View] = {}
        self._views_by_tree: dict[FileTree, View] = {}
        self.root = self._add_view(root_tree, 0)
        self._counts.add(1)  # The kernel holds the root without looking it up.

    def resolve(self, node: int) -> tuple[View, Inode]:
        view = self._views_by_slot.get(node >> SLOT_SHIFT)
        if view is None:
            if node >> SLOT_SHIFT == FOLDERS_SLOT:
                raise OSError(errno.EROFS, "only commands change the list of trees")
            raise OSError(errno.ESTALE, "the snapshot or branch was deleted")
        number = node & NUMBER_MASK
        if view.moved and view.moved.get(number, node) != node:
            raise OSError(errno.ESTALE, "the file was opened before a rollback")
        if view.overlay is not None:
            return view, view.overlay.inode(number)
        try:
            return view, view.tree.inode(number)
        except OSError:
            if node not in self._departed:
                raise
        return self._departed[node], self._departed[node].tree.inode(number)

    def status(self, view: View, inode: Inode) -> Status:
        node = view.moved.get(inode.number) or view.base | inode.number
        if view.overlay is not None:
            return self._lazy_status(view, view.overlay, node, inode)
        # tar takes a file with no blocks for one hole, and the kernel may hold mapped stores.
        blocks = inode.blocks or (inode.size > 0 and node in self.files.mappable)
        return node, inode, blocks, self.cache_seconds, self.cache_seconds

    def _lazy_status(self, view: View, overlay: Overlay, node: int, inode: Inode) -> Status:
        """A file of the host keeps the low bits of its number there, which git's index holds."""
        sighting = overlay.sightings.by_number.get(inode.number)
        is_stored = sighting is None or sighting.inode is not inode
        is_live = inode.is_hollow or not is_stored
        if is_stored and is_live:
            inode = overlay.shown(inode)
        if sighting:
            sighting.told_size = inode.size if is_live else None
            if sighting.identity and not inode.shown_number:
                device, number = sighting.identity
                slot = self._host_slot(view, (device, number >> SLOT_SHIFT))
                inode.shown_number = slot and slot << SLOT_SHIFT | number & NUMBER_MASK
        blocks = inode.blocks or (inode.size > 0 and node in self.files.mappable)
        # A stored file may be given back to the host.
        seconds = (
            min(HOST_SECONDS, self.cache_seconds) if is_live or sighting else self.cache_seconds
        )
        return node, inode, blocks, seconds, seconds

    def _host_slot(self, view: View, key: tuple[int, int]) -> int:
        if key not in view.host_slots:
            view.host_slots[key] = next((it for it in HOST_SLOTS if it not in self._used_slots), 0)
            self._used_slots.add(view.host_slots[key])
        return view.host_slots[key]

    def entry(self, view: View, inode: Inode) -> Status:
        """The same, for a reply that makes the kernel hold the node."""
        status = self.status(view, inode)
        self._counts.add(status[0])
        return status

    def missing(self, folder: Inode) -> Status:
        """The reply for a name that does not exist."""
        if folder.rdev and folder.is_hollow:
            return 0, _NO_INODE, 0, min(HOST_SECONDS, self.cache_seconds), 0
        return 0, _NO_INODE, 0, self.cache_seconds, 0

    def hold(self, node: int) -> None:
        self._counts.add(node)

    def holds(self, node: int) -> bool:
        return node in self._counts

    def held_count(self) -> int:
        return len(self._counts)

    def allow_caching(self, is_allowed: bool) -> None:
        self.cache_seconds = CACHE_SECONDS if is_allowed else 0

    def note_moved_directory(self, node: int) -> None:
        self._moved_directories.add(node)

    def may_keep_listing(self, node: int) -> bool:
        """Ask at each open. After a no, the kernel has dropped it."""
        has_moved = node in self._moved_directories
        self._moved_directories.discard(node)
        return not has_moved

    def note_changed_tree(self, view: View, old: TreeRecord, below: int = NUMBER_MASK + 1) -> None:
        self.stale.append(Stale(view, old, below))

    def note_changed_base(self, view: View, old: TreeRecord) -> None:
        """It belongs to the change of that lazy tree that was just noted."""
        if view.overlay and self.stale and self.stale[-1].view is view:
            self.stale[-1].add_bases(old, view.overlay.base.record)

    def note_replaced_tree(
        self, view: View, old: TreeRecord, orphans: Iterable[int], lock_files: set[int]
    ) -> None:
        """Its writers are cut off, and their files move out of reach of their mappings.

        The kernel keeps locks by node, so `lock_files`, given by number, stay the nodes they are.
        """
        written = self.numbers_in(view, self.files.written_nodes())
        self.cut_off(view, written)
        staying = [view.node_of(number) for number in lock_files]
        # An orphan may be back in the tree, while the kernel still knows its inode as deleted.
        self._retire(view, {*orphans, *(written - lock_files)})
        self.note_changed_tree(view, old)
        for node in staying:
            self._keep_in_place(node)

    def note_deleted_tree(self, view: View, folder_node: int) -> None:
        self._drop(view)
        self._unsent.append(entry_notice(folder_node, view.tree.name, 0))

    def cut_off(self, view: View, numbers: Iterable[int]) -> None:
        self.files.revoke_writers({view.node_of(number) for number in numbers})

    def numbers_in(self, view: View, nodes: Iterable[int]) -> set[int]:
        """The inodes of a tree that these nodes stand for."""
        return {node & NUMBER_MASK for node in nodes if view.node_of(node & NUMBER_MASK) == node}

    def take_stale(self) -> list[Stale]:
        """Give each to `note_told`."""
        return list(self.stale)

    def note_told(self, stale: Stale) -> None:
        self.stale.remove(stale)
        stale.close()

    def note_lookup(self, view: View, directory: int, name: bytes, found: int, pid: int) -> None:
        """While anything is stale, call this before `entry`. `found` is a number, or 0."""
        for stale in self.stale:
            if stale.view is view:
                if found and view.node_of(found) not in self._counts:
                    stale.fresh.add(view.node_of(found))
                if stale.informed is not None and (directory, name) in stale:
                    stale.informed.setdefault((directory, name), set()).add(pid)

    def was_held(self, stale: Stale, number: int) -> bool:
        """Only what the kernel has held since before a change can be stale."""
        node = stale.view.node_of(number)
        return node in self._counts and node not in stale.fresh

    def check_name(self, parent: int, name: bytes, pid: int) -> None:
        """The kernel would apply our answer to the file that had the name before a command.

        Given ESTALE, it looks the name up and tries again.
        """
        change = parent & NUMBER_MASK, name
        for stale in self.stale:
            if (
                stale.informed is not None
                and stale.view is self.view_at(parent)
                and pid not in stale.informed.get(change, ())
                and self.was_held(stale, change[0])
                and change in stale
            ):
                raise OSError(errno.ESTALE, "a command has changed the name")

    def check_pages(self, view: View, number: int) -> None:
        """A writer must not meet a size and pages from before a command. The kernel tries again."""
        for stale in self.stale:
            if (
                stale.view is view
                and number > stale.dropped_to
                and self.was_held(stale, number)
                and (number, None) in stale
            ):
                self._retire(view, [number])
                raise OSError(errno.ESTALE, "a command has changed the file")

    def _keep_in_place(self, node: int) -> None:
        """Have the kernel drop a stale node's pages, and let no writer retire it meanwhile."""
        self._unsent.append(inode_notice(node, 0))
        for stale in self.stale:
            stale.fresh.add(node)
        with suppress(OSError):
            self.notices.drop_attributes(node)

    def take_unsent(self) -> list[bytes]:
        unsent, self._unsent = self._unsent, []
        return unsent

    def forget(self, node: int, count: int) -> None:
        if self._counts.subtract(node, count) and (view := self.view_at(node)):
            self._moved_directories.discard(node)
            number = node & NUMBER_MASK
            if view.node_of(number) == node:
                namespace.release(view.tree, number)
                if view.overlay is not None:
                    view.overlay.sightings.forget(number)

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

    def _drop(self, view: View) -> None:
        del self._views_by_tree[view.tree]
        for slot in [slot for slot, other in self._views_by_slot.items() if other is view]:
            del self._views_by_slot[slot]

    def top_of(self, tree: FileTree) -> bytes:
        """Where a tree is seen, from the mount point. It is empty for the tree that is mounted."""
        if tree is self.root.tree:
            return b""
        return b"/%s/%s" % (FOLDER_OF_KIND[tree.kind].encode(), tree.name)

    def views(self) -> list[View]:
        return list(self._views_by_tree.values())

    def keep_open_files(self, view: View, deleted: Iterable[int], earlier: FileTree) -> None:
        """Those of these inodes that are open are served from `earlier` until they are closed."""
        gone = self.files.all_nodes().intersection(map(view.node_of, deleted))
        self._departed |= dict.fromkeys(gone, View(earlier, view.base >> SLOT_SHIFT))

    def move_to(self, fs: FileSystem) -> None:
        """Show each tree as it is in `fs`, under the same node ids, or drop it if it is gone."""
        self._fs = fs
        for node in self._departed.keys() - self.files.all_nodes():
            del self._departed[node]
        for view in self.views():
            tree = fs.tree(view.tree.kind, view.tree.name)
            if tree is None or tree.record.tree_id != view.tree.record.tree_id:
                self._drop(view)
            else:
                self._views_by_tree[tree] = self._views_by_tree.pop(view.tree)
                view.tree, view.overlay = tree, fs.overlay(tree)

    def _retire(self, view: View, numbers: Iterable[int]) -> None:
        slot = None
        for number in numbers:
            if slot is None:
                slot = self._new_slot()
                self._views_by_slot[slot] = view
            self._unsent.append(inode_notice(view.node_of(number), 0))
            view.moved[number] = slot << SLOT_SHIFT | number

    def release_all(self) -> None:
        """Free the files that were unlinked while open. No forget comes at unmount."""
        self._counts = LookupCounts()
        for tree in self._views_by_tree:
            for number in list(tree.orphans):
                namespace.release(tree, number)

    def with_room(self, change: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        while True:
            try:
                return change(*arguments)
            except OSError as error:
                if not self.made_room(error):
                    raise

    def made_room(self, error: OSError) -> bool:
        """After ENOSPC, free the unlinked files that nobody has open. Say whether there were any.

        The kernel may send later requests before a forget, and a full image cannot wait for it.
        """
        if error.errno != errno.ENOSPC:
            return False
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
        view.overlay = self._fs.overlay(tree)
        tree.is_held = lambda number: view.node_of(number) in self._counts
        return view

    def _new_slot(self) -> int:
        slot = next(self._spare_slots, None)
        if slot is None:
            raise OSError(errno.EOVERFLOW, "this mount has run out of node ids: mount it again")
        return slot
