"""What a command is given: the open image, and whoever is using its files."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusefs.commands.users import Mount
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.file_system import FileSystem
    from fusefs.fs.records.catalog import Kind


class Context:
    def __init__(self, fs: "FileSystem", mount: "Mount", files: Sequence[int]) -> None:
        """`files` are the client's descriptors, not to be closed. None lies in this mount."""
        self.fs = fs
        self.mount = mount
        self.files = files

    def root(self, from_mount_point: bool) -> "FileTree":
        """The tree at whose top a request's paths start."""
        return self.mount.root_tree(self.fs) if from_mount_point else self.fs.main

    def snapshot(self, name: bytes | None) -> "FileTree":
        """None is the main tree, here and for a branch."""
        return self.tree("snapshot", name)

    def branch(self, name: bytes | None) -> "FileTree":
        return self.tree("branch", name)

    def tree(self, kind: str, name: bytes | None) -> "FileTree":
        from fusefs.fs.records.catalog import Kind

        return self.fs.main if name is None else open_tree(self.fs, Kind[kind.upper()], name)


def open_tree(fs: "FileSystem", kind: "Kind", name: bytes) -> "FileTree":
    """The error for a missing tree names it."""
    from fusefs.fs.history import snapshots

    try:
        return snapshots.open_tree(fs, kind, name)
    except FileNotFoundError as error:
        error.filename = name
        raise
