"""What a command has changed and the kernel has not yet dropped.

A change is kept as the two roots, and is listed only as it is told to the kernel.
So memory does not follow its size.
"""

from collections.abc import Iterator
from contextlib import ExitStack, suppress

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records import items
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import ROOT
from fusefs.mount.cache.lookup_counts import LookupCounts
from fusefs.mount.cache.views import View
from fusefs.storage.errors import DamageError

Change = tuple[int, bytes | None]


class Stale:
    """All that differs between an earlier state of a tree and its stored one."""

    def __init__(self, view: View, old: TreeRecord, below: int) -> None:
        """The kernel knows of no changed inode from `below` on."""
        self.view = view
        self.fresh = LookupCounts()
        """The nodes that the kernel has come to hold only since."""
        self.informed: dict[Change, set[int]] | None = {}
        """The threads that have looked each name up anew. None once the names are dropped."""
        self.dropped_to = 0
        """The pages of the inodes up to this number are dropped."""
        batch = view.tree.batch
        self._old, self._new = FileTree(batch, old).stored, FileTree(batch, view.tree.record).stored
        self._below = ROOT + 1 if old.files == 1 else below
        self._guards = ExitStack()
        for tree in (self._old, self._new):
            self._guards.enter_context(batch.store.guard(tree.root))

    def __iter__(self) -> Iterator[Change]:
        """Each inode as (number, None), and then each of its entries, in the order of numbers."""
        latest = 0
        for key, _, _ in self._old.differences(self._new):
            number, kind, rest = items.split_key(key)
            if number >= self._below:
                return
            if number != latest:
                latest = number
                yield number, None
            if kind == items.ENTRY:
                yield number, rest

    def __contains__(self, change: Change) -> bool:
        number, name = change
        key = items.prefix(number, items.INODE if name is None else items.ENTRY) + (name or b"")
        with suppress(DamageError):
            return self._old.get(key) != self._new.get(key)
        return True

    def old_entry(self, directory: int, name: bytes) -> tuple[int, int]:
        """The number and type that a name had, or zeros if it had none."""
        entry = self._old.get(items.prefix(directory, items.ENTRY) + name)
        return items.decode_entry(entry) if entry else (0, 0)

    def close(self) -> None:
        """Call once the kernel has been told."""
        self._guards.close()
