"""The mount as control requests see it: what is in use, and what a change means for its users."""

import errno
import os
from collections.abc import Iterable

import trio

from fusefs.commands.mount_facts import MountFacts
from fusefs.commands.users import Mount
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import namespace, paths
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.host import mount_table, processes
from fusefs.host.mount_table import MountEntry
from fusefs.mount.cache.invalidation import Invalidation
from fusefs.mount.cache.tree_folders import NODE_OF_KIND
from fusefs.mount.cache.views import View
from fusefs.mount.calls import Calls
from fusefs.mount.daemon.follower import Follower
from fusefs.quoting import printable


class LiveMount(Mount):
    def __init__(self, calls: Calls, entry: MountEntry, log_path: str | None) -> None:
        self.entry = entry
        self.invalidation = Invalidation(calls.nodes, calls.echo, entry)
        self.watch = calls.watch
        self._calls = calls
        self._nodes = calls.nodes
        self._listings = calls.listings
        self._log_path = log_path
        self.follower: Follower | None = None

    def root_tree(self, fs: FileSystem) -> FileTree:
        return self._nodes.root.tree

    def describe(self) -> MountFacts:
        facts: MountFacts = {
            "pid": os.getpid(),
            "mount_point": os.fsencode(self.entry.path),
            "log": os.fsencode(self._log_path) if self._log_path else None,
            "kernel_inodes": self._nodes.held_count(),
        }
        if self.follower:
            facts["behind_seconds"], facts["follow_failure"] = self.follower.standing()
        return facts

    def set_synchronous(self, is_synchronous: bool) -> None:
        self._calls.syncing.is_always = is_synchronous

    def changed(self, tree: FileTree, old: TreeRecord, below: int) -> None:
        if view := self._nodes.view_of(tree):
            self._nodes.note_changed_tree(view, old, below)

    def rebased(self, tree: FileTree, old: TreeRecord) -> None:
        if view := self._nodes.view_of(tree):
            self._nodes.note_changed_base(view, old)

    def replaced(self, tree: FileTree, old: TreeRecord, orphans: Iterable[int]) -> list[str]:
        view = self._nodes.view_of(tree)
        if view is None:
            return []
        before, locked = FileTree(tree.batch, old), self._locked_in(view)
        may_be_locks = {number for number in self.written(tree) if _is_empty(number, before, tree)}
        self._nodes.note_replaced_tree(view, old, orphans, locked | may_be_locks)
        return [line for number in sorted(locked) if (line := _lost_lock(number, before, tree))]

    def check_replaceable(self, tree: FileTree, source: FileTree) -> None:
        for path, names in self._mount_points_in(tree):
            if _numbers_along(tree, names) != _numbers_along(source, names):
                raise OSError(
                    errno.EBUSY,
                    f"{printable(path)} is a mount point, and would go with all that is mounted "
                    "on it: unmount that first",
                )

    def is_in_use(self, tree: FileTree) -> bool:
        return bool(self.written(tree) or self._mount_points_in(tree))

    def written(self, tree: FileTree) -> set[int]:
        view = self._nodes.view_of(tree)
        return self._nodes.numbers_in(view, self._nodes.files.written_nodes()) if view else set()

    def opened(self, tree: FileTree) -> set[int]:
        view = self._nodes.view_of(tree)
        return self._nodes.numbers_in(view, self._nodes.files.all_nodes()) if view else set()

    def cut_off(self, tree: FileTree, numbers: Iterable[int]) -> None:
        if view := self._nodes.view_of(tree):
            self._nodes.cut_off(view, numbers)

    def open_nodes(self) -> list[int]:
        return [*self._nodes.files.all_nodes(), *self._listings.open_handles().values()]

    async def has_open_files(self) -> bool:
        if self.open_nodes() or self._nodes.files.are_known:
            return bool(self.open_nodes())
        return await trio.to_thread.run_sync(processes.any_has_file_on, self.entry.device)

    def check_unused(self, tree: FileTree) -> None:
        view = self._nodes.view_of(tree)
        if view is None:
            return
        subject = f"{tree.kind.name.lower()} '{printable(tree.name)}'"
        if view is self._nodes.root:
            raise OSError(errno.EBUSY, f"{subject} is what is mounted: unmount it first")
        for path, _ in self._mount_points_in(tree):
            message = f"{printable(path)} is mounted inside {subject}: unmount that first"
            raise OSError(errno.EBUSY, message)
        folders = self._paths_of(tree)
        is_open = any(self._nodes.view_at(node) is view for node in self.open_nodes())
        if is_open or processes.working_in(folders):
            users = processes.describe(processes.using(folders, mappings=False))
            raise OSError(
                errno.EBUSY, f"{subject} is in use by {users}: leave it and close its files"
            )

    def deleted(self, tree: FileTree) -> None:
        if view := self._nodes.view_of(tree):
            self._nodes.note_deleted_tree(view, NODE_OF_KIND[tree.kind])

    def _locked_in(self, view: View) -> set[int]:
        open_nodes = self._nodes.files.all_nodes()
        if not self._nodes.numbers_in(view, open_nodes):
            return set()
        folders = [entry.path for entry in mount_table.of_device(self.entry.device)]
        locked = processes.locked_nodes(folders, self.entry.device)
        return self._nodes.numbers_in(view, locked & open_nodes)

    def _top_of(self, tree: FileTree) -> str:
        return os.fsdecode(self._nodes.top_of(tree)) or "/"

    def _mount_points_in(self, tree: FileTree) -> list[tuple[str, list[bytes]]]:
        """Each as its path on the host, and its names from the top of the tree."""
        if self._nodes.view_of(tree) is None:
            return []
        top, found = self._top_of(tree), []
        for path, inner in mount_table.mounted_inside(self.entry.device):
            names = [name for name in os.fsencode(inner.removeprefix(top)).split(b"/") if name]
            if mount_table.is_within(inner, top) and not (
                names and names[0] in namespace.RESERVED_NAMES
            ):
                found.append((path, names))
        return found

    def _paths_of(self, tree: FileTree) -> list[str]:
        """Everywhere that the tree or a part of it is seen, bind mounts included."""
        inner, found = self._top_of(tree), []
        for entry in mount_table.of_device(self.entry.device):
            if mount_table.is_within(entry.root, inner):
                found.append(entry.path)
            elif mount_table.is_within(inner, entry.root):
                found.append(os.path.join(entry.path, os.path.relpath(inner, entry.root)))
        return found


def _is_empty(number: int, *trees: FileTree) -> bool:
    found = [tree.find(number) for tree in trees]
    return all(inode and not inode.size for inode in found)


def _lost_lock(number: int, before: FileTree, after: FileTree) -> str | None:
    if after.find(number) or not before.find(number):
        return None
    path = os.fsdecode(paths.path_of(before, number))
    return f"{path} was locked and is gone, so the lock keeps nobody out: restart its holder"


def _numbers_along(tree: FileTree, names: list[bytes]) -> list[int]:
    inode: Inode | None = tree.inode(ROOT)
    numbers = []
    for name in names:
        inode = namespace.lookup(tree, inode, name) if inode and inode.is_directory else None
        numbers.append(inode.number if inode else 0)
    return numbers
