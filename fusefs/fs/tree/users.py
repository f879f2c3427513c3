"""What a change of a tree asks and tells the mount, or the library's open files."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.records.catalog import TreeRecord


class Users:
    """Whoever has the trees open. This base class stands for nobody."""

    def changed(self, tree: FileTree, old: TreeRecord, below: int) -> None:
        """The tree was `old`. Of the inodes that it had, none from `below` on has changed."""

    def rebased(self, tree: FileTree, old: TreeRecord) -> None:
        """A lazy tree's base was `old`. It follows at once on `changed` or `replaced`."""

    def replaced(self, tree: FileTree, old: TreeRecord, orphans: Iterable[int]) -> list[str]:
        """The tree was `old` and had these orphans. Returns warnings for the user."""
        return []

    def check_replaceable(self, tree: FileTree, source: FileTree) -> None:
        """Raise EBUSY if taking the state of `source` would remove or move a mount point."""

    def check_unused(self, tree: FileTree) -> None:
        """Raise EBUSY if a snapshot or branch holds an open file, a process or a mount point."""

    def is_in_use(self, tree: FileTree) -> bool:
        """Whether a file of the tree is open for writing, or something is mounted on one."""
        return False

    def written(self, tree: FileTree) -> set[int]:
        """The inodes that are open for writing."""
        return set()

    def opened(self, tree: FileTree) -> set[int]:
        """The inodes, other than folders, that are open in any way."""
        return set()

    def cut_off(self, tree: FileTree, numbers: Iterable[int]) -> None:
        """Writes to these inodes would be lost, so they are to fail."""

    def deleted(self, tree: FileTree) -> None:
        """A snapshot or branch is gone. A new one needs no report."""


NOBODY = Users()
