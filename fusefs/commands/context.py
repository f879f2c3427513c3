"""What a command is given: the open image, and whoever is using its files."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusefs.commands.users import Mount
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.file_system import FileSystem


class Context:
    def __init__(self, fs: "FileSystem", mount: "Mount", files: Sequence[int]) -> None:
        """`files` are the client's descriptors, not to be closed. None lies in this mount."""
        self.fs = fs
        self.mount = mount
        self.files = files

    def root(self, from_mount_point: bool) -> "FileTree":
        """The tree at whose top a request's paths start."""
        return self.mount.root_tree(self.fs) if from_mount_point else self.fs.main
