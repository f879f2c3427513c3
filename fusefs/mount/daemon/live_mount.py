"""The mount as control requests see it: what is in use, and what a change means for its users."""

import errno
import os
from collections.abc import Iterable
from typing import Any

from fusefs.commands.context import Changes, Mount
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.posix import namespace, paths
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.host import mount_table, processes
from fusefs.host.mount_table import MountEntry
from fusefs.mount.cache.invalidation import Invalidation
from fusefs.mount.cache.stale import Stale, StaleTree
from fusefs.mount.cache.tree_folders import NODE_OF_KIND
from fusefs.mount.cache.views import NUMBER_MASK, View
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

    def describe(self) -> dict[str, Any]:
        return {
            "pid": os.getpid(),
            "mount_point": os.fsencode(self.entry.path),
            "log": self._log_path and os.fsencode(self._log_path),
            "kernel_inodes": len(self._nodes.counts),
            **(self.follower.describe() if self.follower else {}),
        }

    def set_synchronous(self, is_synchronous: bool) -> None:
        self._calls.sync_directories = is_synchronous

    def changed(self, tree: FileTree, changes: Changes, old: FileTree | None = None) -> None:
        if view := self._nodes.view_of(tree):
            self._nodes.stale.append(StaleTree(view, old.record) if old else Stale(view, changes))

    def replaced(self, tree: FileTree, old: TreeRecord, orphans: Iterable[int]) -> list[str]:
        view = self._nodes.view_of(tree)
        if view is None:
            return []
        before, files = FileTree(tree.batch, old), self._nodes.files
        open_nodes, written = (
            _of_view(view, files.all_nodes()),
            _of_view(view, files.written_nodes()),
        )
        locked = self._locked_nodes() & open_nodes if open_nodes else set()
        # The kernel keeps locks by node, so what is or may be a lock file stays the node that it
        # is. Any other file moves to a new one, out of reach of its writers' mappings.
        staying = locked | {node for node in written if _is_empty(node, before, tree)}
        # An orphan may be back in the tree, while the kernel still knows its inode as deleted.
        retired = {*orphans, *(node & NUMBER_MASK for node in written - staying)}
        files.revoke_writers(written)
        self._nodes.retire(view, retired)
        self._nodes.stale.append(StaleTree(view, old))
        for node in staying:
            self._nodes.keep_in_place(node)
        return [line for node in sorted(locked) if (line := _lost_lock(node, before, tree))]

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
        nodes = _of_view(view, self._nodes.files.written_nodes()) if view else set()
        return {node & NUMBER_MASK for node in nodes}

    def cut_off(self, tree: FileTree, numbers: Iterable[int]) -> None:
        if view := self._nodes.view_of(tree):
            self._nodes.files.revoke_writers({view.node_of(number) for number in numbers})

    def open_nodes(self) -> list[int]:
        return [*self._nodes.files.all_nodes(), *self._listings.open_nodes()]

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
            self._nodes.drop(view)
            self._nodes.drop_name(NODE_OF_KIND[tree.kind], tree.name)

    def _locked_nodes(self) -> set[int]:
        folders = [entry.path for entry in mount_table.of_device(self.entry.device)]
        return processes.locked_nodes(folders, self.entry.device)

    def _top_of(self, tree: FileTree) -> str:
        if tree is self._nodes.root.tree:
            return "/"
        return f"/{FOLDER_OF_KIND[tree.kind]}/{os.fsdecode(tree.name)}"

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


def _of_view(view: View, nodes: set[int]) -> set[int]:
    return {node for node in nodes if view.node_of(node & NUMBER_MASK) == node}


def _is_empty(node: int, *trees: FileTree) -> bool:
    found = [tree.find(node & NUMBER_MASK) for tree in trees]
    return all(inode and not inode.size for inode in found)


def _lost_lock(node: int, before: FileTree, after: FileTree) -> str | None:
    number = node & NUMBER_MASK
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
