"""What a command has changed and the kernel has not yet dropped.

A change is kept as the two roots, and is listed only as it is told to the kernel.
So memory does not follow its size.
"""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from heapq import merge
from itertools import groupby
from operator import itemgetter

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records import items
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import ROOT
from fusefs.mount.cache.lookup_counts import LookupCounts
from fusefs.mount.cache.views import NUMBER_MASK, View
from fusefs.storage import BTree
from fusefs.storage.errors import DamageError, OriginError

StaleItem = tuple[int, bytes | None]  # An inode, or with a name one entry of that directory.


class Stale:
    """All that differs between an earlier state of a tree and its stored one."""

    def __init__(self, view: View, old: TreeRecord, below: int) -> None:
        """The kernel knows of no changed inode from `below` on."""
        self.view = view
        self.fresh = LookupCounts()
        """The nodes that the kernel has come to hold only since."""
        self.informed: dict[StaleItem, set[int]] | None = {}
        """The threads that have looked each name up anew. None once the names are dropped."""
        self.dropped_to = 0
        """The pages of the inodes up to this number are dropped."""
        self._below = ROOT + 1 if old.files == 1 else below
        self._guards = ExitStack()
        self._old = self._guarded(old)
        self._pairs = [(self._old, self._guarded(view.tree.record))]

    def add_bases(self, old: TreeRecord, new: TreeRecord) -> None:
        """A lazy tree's deletions show only there, and the kernel knows of unstored numbers."""
        self._pairs.append((self._guarded(old), self._guarded(new)))
        self._below = NUMBER_MASK + 1

    def _guarded(self, record: TreeRecord) -> BTree:
        batch = self.view.tree.batch
        self._guards.enter_context(batch.store.guard(record.root))
        return FileTree(batch, record).stored

    def __iter__(self) -> Iterator[StaleItem]:
        """Each inode as (number, None), and then each of its entries, in the order of numbers."""
        latest, differences = 0, (old.differences(new) for old, new in self._pairs)
        for key, _ in groupby(merge(*differences, key=itemgetter(0)), itemgetter(0)):
            number, kind, rest = items.split_key(key)
            if number >= self._below:
                return
            if number != latest:
                latest = number
                yield number, None
            if kind == items.ENTRY:
                yield number, rest

    def __contains__(self, change: StaleItem) -> bool:
        number, name = change
        key = items.prefix(number, items.INODE if name is None else items.ENTRY) + (name or b"")
        with suppress(DamageError, OriginError):
            return any(old.get(key) != new.get(key) for old, new in self._pairs)
        return True

    def old_entry(self, directory: int, name: bytes) -> tuple[int, int]:
        """The number and type that a name had, or zeros if it had none."""
        entry = self._old.get(items.prefix(directory, items.ENTRY) + name)
        return items.decode_entry(entry) if entry else (0, 0)

    def is_still_there(self, directory: int, name: bytes) -> bool:
        """Whether a lazy tree shows the same file at a name, stored before or not."""
        if not self.view.overlay:
            return False
        with suppress(OSError):
            number = self.old_entry(directory, name)[0]
            now = self.view.lookup(self.view.inode(directory), name)
            key = items.prefix(directory, items.ENTRY) + name
            if now and not number and not self._pairs[-1][0].get(key):
                origin = self._pairs[-1][1].get(key)  # The kernel knew the host's.
                number = items.decode_entry(origin)[0] if origin and now.is_directory else 0
            return now is not None and now.number == number
        return False

    def close(self) -> None:
        """Call once the kernel has been told."""
        self._guards.close()
