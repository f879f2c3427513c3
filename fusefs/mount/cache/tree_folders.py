"""`.snapshots` and `.branches`: folders in no tree, whose entries are the roots of trees."""

import errno
import stat
from bisect import bisect_right
from collections.abc import Iterator

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.folder_modes import folder_mode, set_folder_mode
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.mount.cache.nodes import Nodes
from fusefs.mount.cache.status import CACHE_SECONDS, Status
from fusefs.mount.cache.views import FOLDERS_SLOT, SLOT_SHIFT, View, slot_of

NODE_OF_KIND = {
    Kind.SNAPSHOT: FOLDERS_SLOT << SLOT_SHIFT | 1,
    Kind.BRANCH: FOLDERS_SLOT << SLOT_SHIFT | 2,
}
KIND_OF_NODE = {node: kind for kind, node in NODE_OF_KIND.items()}


class TreeFolders:
    """The kernel caches neither their attributes nor a miss in them, so new trees show at once."""

    def __init__(self, fs: FileSystem, nodes: Nodes) -> None:
        self.fs = fs
        self._nodes = nodes
        is_main = nodes.root.tree is fs.main
        self.in_root = {
            name.encode(): NODE_OF_KIND[kind] for kind, name in FOLDER_OF_KIND.items() if is_main
        }
        """Their names and nodes. A snapshot or branch that is mounted alone has none."""

    def status(self, node: int) -> Status:
        root = self.fs.main.inode(ROOT)
        mode = stat.S_IFDIR | folder_mode(self.fs, KIND_OF_NODE[node])
        folder = Inode(0, mode, root.uid, root.gid, root.ctime_ns)
        folder.nlink = 1  # This tells `find` that the number of subdirectories is unknown.
        return node, folder, 0, CACHE_SECONDS, 0

    def above(self, view: View, directory: Inode) -> int:
        """The node of a directory's `..`."""
        if directory.number == ROOT and view is not self._nodes.root:
            return NODE_OF_KIND[view.tree.kind]
        return view.node_of(directory.parent)

    def change_mode(self, node: int, mode: int) -> Status:
        set_folder_mode(self.fs, KIND_OF_NODE[node], mode)
        return self.status(node)

    def root_of(self, node: int, name: bytes) -> Status:
        try:
            tree = snapshots.open_tree(self.fs, KIND_OF_NODE[node], name)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise OSError(errno.ENOENT, "no tree can have that name") from None
        return self._nodes.status(self._nodes.show(tree), tree.inode(ROOT))

    def show_tree_of(self, node: int) -> None:
        """A file handle from an earlier mount may lie in a tree that this one has not yet shown."""
        if self.in_root and not self._nodes.view_at(node):
            for kind, folder in NODE_OF_KIND.items():
                for record in list(snapshots.records(self.fs, kind)):
                    if slot_of(record.tree_id) == node >> SLOT_SHIFT:
                        self.root_of(folder, record.name)

    def entries(self, node: int, after: bytes) -> Iterator[tuple[bytes, Status]]:
        records = snapshots.records(self.fs, KIND_OF_NODE[node])
        names = sorted(record.name for record in records)
        for name in names[bisect_right(names, after) :]:
            yield name, self.root_of(node, name)
