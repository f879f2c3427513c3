"""What a command is given: the open image, and whoever is using its files."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.file_system import FileSystem
    from fusefs.fs.records.catalog import TreeRecord

# (directory number, name) for an entry, and (inode number, None) for an inode.
Changes = Iterable[tuple[int, bytes | None]]


class Mount:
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

    def changed(self, tree: FileTree, changes: Changes, old: FileTree | None = None) -> None:
        """These entries and inodes changed. A directory that gained an entry is both.

        Given `old`, flush first: the mount then compares the two trees itself, in bounded memory.
        """

    def replaced(self, tree: FileTree, old: TreeRecord, orphans: Iterable[int]) -> list[str]:
        """The tree was `old` and had these orphans. Returns warnings for the user."""
        return []

    def check_replaceable(self, tree: FileTree, source: FileTree) -> None:
        """Raise EBUSY if taking the state of `source` would remove or move a mount point."""

    def is_in_use(self, tree: FileTree) -> bool:
        """Whether a file of the tree is open for writing, or something is mounted on one."""
        return False

    def written(self, tree: FileTree) -> set[int]:
        """The inodes that are open for writing."""
        return set()

    def cut_off(self, tree: FileTree, numbers: Iterable[int]) -> None:
        """Writes to these inodes would be lost, so they are to fail."""

    def check_unused(self, tree: FileTree) -> None:
        """Raise EBUSY if a snapshot or branch holds an open file, a process or a mount point."""

    def is_busy(self, tree: FileTree) -> bool:
        """Whether pruning is to spare a snapshot."""
        try:
            self.check_unused(tree)
        except OSError:
            return True
        return False

    def deleted(self, tree: FileTree) -> None:
        """A snapshot or branch is gone. A new one needs no report."""


class Context(NamedTuple):
    fs: FileSystem
    mount: Mount
    files: Sequence[int]
    """The client's descriptors, which the command must not close. None lies in this mount."""
