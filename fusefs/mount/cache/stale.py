"""What a command has changed and the kernel has not yet dropped.

A change of a whole tree is kept as the two roots, and is listed only as it is told to the kernel.
So memory does not follow its size.
"""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import takewhile

from fusefs.commands.context import Changes
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.history.rollback import changes_between
from fusefs.fs.records import items
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import ROOT
from fusefs.mount.cache.lookup_counts import LookupCounts
from fusefs.mount.cache.views import View
from fusefs.storage.errors import DamageError

Change = tuple[int, bytes | None]


class Stale:
    """The changes that commands have listed."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.fresh = LookupCounts()
        """The nodes that the kernel has come to hold only since."""
        self.informed: dict[Change, set[int]] | None = {}
        """The threads that have looked each name up anew. None once the names are dropped."""
        self.dropped_to = 0
        """The pages of the inodes up to this number are dropped."""
        self._listed: set[Change] = set()

    def extend(self, changes: Changes) -> None:
        """What the kernel has learnt since the earlier ones may be stale again."""
        self._listed.update(changes)
        self.fresh, self.informed = LookupCounts(), {}

    def __iter__(self) -> Iterator[Change]:
        """In the order of their numbers."""
        return iter(sorted(self._listed, key=lambda change: change[0]))

    def __contains__(self, change: Change) -> bool:
        return change in self._listed

    def old_entry(self, directory: int, name: bytes) -> tuple[int, int]:
        """The number and type that a name had, or zeros if it had none or they are not known."""
        return 0, 0

    def close(self) -> None:
        """Call once the kernel has been told."""


class StaleTree(Stale):
    """All that differs between an earlier state of a tree and its stored one."""

    def __init__(self, view: View, old: TreeRecord) -> None:
        super().__init__(view)
        batch = view.tree.batch
        self._old, self._new = FileTree(batch, old).stored, FileTree(batch, view.tree.record).stored
        self._was_empty = old.files == 1
        self._guards = ExitStack()
        for tree in (self._old, self._new):
            self._guards.enter_context(batch.store.guard(tree.root))

    def __iter__(self) -> Iterator[Change]:
        changes = changes_between(self._old, self._new)
        return takewhile(lambda change: change[0] == ROOT, changes) if self._was_empty else changes

    def __contains__(self, change: Change) -> bool:
        number, name = change
        key = items.prefix(number, items.INODE if name is None else items.ENTRY) + (name or b"")
        with suppress(DamageError):
            return self._old.get(key) != self._new.get(key)
        return True

    def old_entry(self, directory: int, name: bytes) -> tuple[int, int]:
        entry = self._old.get(items.prefix(directory, items.ENTRY) + name)
        return items.decode_entry(entry) if entry else (0, 0)

    def close(self) -> None:
        self._guards.close()
