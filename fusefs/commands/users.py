"""Whoever is using the files of the image that a command runs on."""

from fusefs.commands.mount_facts import MountFacts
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

    @property
    def is_mounted(self) -> bool:
        return self.describe().get("pid") is not None

    def describe(self) -> MountFacts:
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
