"""Whoever is using the files of the image that a command runs on."""

from typing import Any

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.tree.users import Users


class Mount(Users):
    """What a command tells and asks the mount. This base class stands for an unmounted image.

    Report a change before the next yield. The kernel drops what it cached before the client hears
    that the command has ended, whether it succeeded or not.
    """

    def root_tree(self, fs: FileSystem) -> FileTree:
        """The tree that is seen at the mount point."""
        return fs.main

    def describe(self) -> dict[str, Any]:
        return {"pid": None, "mount_point": None, "log": None}

    def set_synchronous(self, is_synchronous: bool) -> None:
        """Whether each change to a directory is to be durable before its call returns."""

    def is_busy(self, tree: FileTree) -> bool:
        """Whether pruning is to spare a snapshot."""
        try:
            self.check_unused(tree)
        except OSError:
            return True
        return False
