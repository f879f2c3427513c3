"""What a command is given: the open image, and whoever is using its files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fusefs.fs.tree.users import Users

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.file_system import FileSystem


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


class Context(NamedTuple):
    fs: FileSystem
    mount: Mount
    files: Sequence[int]
    """The client's descriptors, which the command must not close. None lies in this mount."""
