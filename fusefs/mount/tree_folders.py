"""`.snapshots` and `.branches`: folders in no tree, whose entries are the roots of trees."""

import errno
import stat
from bisect import bisect_right
from collections.abc import Iterator

from pyfuse3 import EntryAttributes

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.folder_modes import folder_mode, set_folder_mode
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from fusefs.mount.nodes import CACHE_SECONDS, FOLDERS_SLOT, SLOT_SHIFT, Nodes

NODE_OF_KIND = {
    Kind.SNAPSHOT: FOLDERS_SLOT << SLOT_SHIFT | 1,
    Kind.BRANCH: FOLDERS_SLOT << SLOT_SHIFT | 2,
}
KIND_OF_NODE = {node: kind for kind, node in NODE_OF_KIND.items()}


class TreeFolders:
    """The kernel caches neither their attributes nor a miss in them, so new trees show at once."""

    def __init__(self, fs: FileSystem, nodes: Nodes) -> None:
        self._fs = fs
        self._nodes = nodes
        is_main = nodes.root.tree is fs.main
        self.in_root = {
            name.encode(): NODE_OF_KIND[kind] for kind, name in FOLDER_OF_KIND.items() if is_main
        }
        """Their names and nodes. A snapshot or branch that is mounted alone has none."""

    def attributes(self, node: int) -> EntryAttributes:
        root = self._fs.main.inode(ROOT)
        reply = EntryAttributes()
        reply.st_ino = node
        reply.entry_timeout, reply.attr_timeout = CACHE_SECONDS, 0
        reply.st_mode = stat.S_IFDIR | folder_mode(self._fs, KIND_OF_NODE[node])
        # A count of one tells `find` that the number of subdirectories is unknown.
        reply.st_nlink = 1
        reply.st_uid, reply.st_gid = root.uid, root.gid
        reply.st_atime_ns = reply.st_mtime_ns = reply.st_ctime_ns = root.ctime_ns
        return reply

    def change_mode(self, node: int, mode: int) -> EntryAttributes:
        set_folder_mode(self._fs, KIND_OF_NODE[node], mode)
        return self.attributes(node)

    def root_of(self, node: int, name: bytes) -> EntryAttributes:
        try:
            tree = snapshots.open_tree(self._fs, KIND_OF_NODE[node], name)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise OSError(errno.ENOENT, "no tree can have that name") from None
        return self._nodes.attributes(self._nodes.show(tree), tree.inode(ROOT))

    def entries(self, node: int, after: bytes) -> Iterator[tuple[bytes, EntryAttributes]]:
        records = snapshots.records(self._fs, KIND_OF_NODE[node])
        names = sorted(record.name for record in records)
        for name in names[bisect_right(names, after) :]:
            yield name, self.root_of(node, name)
