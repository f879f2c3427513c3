"""A change that is all or nothing, though it takes long and its tree goes on changing meanwhile.

It is made in a draft. The draft then catches up with the tree, item by item, and takes its place.
"""

import errno
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Self

from fusefs.fs.batch import orphan_set
from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import drafts, snapshots
from fusefs.fs.posix import namespace
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import refuse
from fusefs.storage import Reserve

_ITEMS_PER_STEP = 512
_FILES_PER_STEP = 256
_PAUSING_ROUNDS = 16  # A writer could outrun the catching up, so the next round has no pauses.

_Difference = tuple[bytes, bytes | None, bytes | None]


class ClashError(OSError):
    """The tree and the draft changed the same thing. The tree is as if nothing had been tried."""

    def __init__(self) -> None:
        super().__init__(errno.EAGAIN, "something else changed the same files meanwhile: try again")


class LongChange:
    """Change `draft`, but move no directory in it. Then run `merge`, and then `free_replaced`."""

    def __init__(self, fs: FileSystem, tree: FileTree) -> None:
        tree.charge(0)  # It refuses a tree that cannot change.
        fs.flush()
        self._fs = fs
        self._tree = tree
        self._guards = ExitStack()
        self._replaced: list[int] = []
        self._base = tree.record  # The state of the tree that the draft has caught up with.
        self.draft = snapshots.open_tree(fs, Kind.DRAFT, drafts.add(fs, tree.record).name)
        self._guards.enter_context(fs.store.guard(self._base.root))
        first_new = fs.batch.catalog.next_number
        self.draft.is_held = lambda number: number < first_new  # Anyone may open it meanwhile.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._guards.close()
        if kind is KeyboardInterrupt:  # An operation may be half done. The next open clears up.
            return
        if not self.draft.deleted:
            self.draft.reset(self.draft.record)
            drafts.drop(self._fs, self.draft.record)
        for _step in self.free_replaced():
            continue

    def merge(self) -> Iterator[None]:
        """The change shows after the last step. The caller commits it."""
        rounds = 0
        while self._state_now() != self._base:
            rounds += 1
            for _ in self._catch_up():
                if rounds <= _PAUSING_ROUNDS:
                    yield
        self._take_place()

    def free_replaced(self) -> Iterator[None]:
        """Delete the files that lost their last name, unless they are held."""
        while self._replaced:
            number = self._replaced.pop()
            if not self._tree.is_held(number):
                namespace.release(self._tree, number)
            if self._replaced and not len(self._replaced) % _FILES_PER_STEP:
                yield

    def _state_now(self) -> TreeRecord:
        if self._tree.deleted:
            raise refuse(errno.ESTALE, "its branch was deleted meanwhile: choose another")
        self._fs.flush()
        return self._tree.record

    def _catch_up(self) -> Iterator[None]:
        """It pauses only if there is more than a step to do."""
        store, base, goal = self._fs.store, self._base, self._tree.record
        with self._guards.pop_all():
            self._guards.enter_context(store.guard(goal.root))
            old, new = (store.tree(it.root, roots.FILES) for it in (base, goal))
            differences = old.differences(new)
            while len(found := list(islice(differences, _ITEMS_PER_STEP))) == _ITEMS_PER_STEP:
                self._take(found, 0)
                yield
            self._take(found, goal.files - base.files)
        self._base = goal

    def _take(self, differences: list[_Difference], more_files: int) -> None:
        fs, draft = self._fs, self.draft
        changes = {}
        cost_bytes, leaves = 2 * LEAF_BYTES, set()
        for key, old, new in differences:
            number, kind, _ = items.split_key(key)
            ours = draft.stored.get(key)
            if ours != old:
                if kind != items.INODE or not (old and new and ours):
                    raise ClashError
                new = _merged_directory(number, old, new, ours)
            changes[key] = new
            leaves.add(draft.stored.path_to(key)[-1])
            cost_bytes += ITEM_BYTES + 3 * len(new or b"")
        fs.prepare(cost_bytes + LEAF_BYTES * len(leaves))
        with fs.store.transaction() as transaction:
            writer = fs.batch.catalog.edit_tree(transaction, draft.record)
            writer.update(changes)
            record = draft.record._replace(root=writer.root, files=max(0, draft.files + more_files))
            fs.batch.catalog.update(transaction, {record.key: record})
        draft.reset(record)

    def _take_place(self) -> None:
        fs, tree, draft = self._fs, self._tree, self.draft
        replaced, kept = draft.orphans, tree.orphans
        if replaced:
            orphan_set.replace_if_damaged(fs.store)
        fs.prepare(4 * LEAF_BYTES + orphan_set.cost_of(replaced), Reserve.SOME)
        record = tree.record._replace(root=draft.record.root, files=draft.record.files)
        draft.orphans, tree.orphans = set(), kept | replaced
        try:
            with fs.store.transaction() as transaction:
                fs.batch.catalog.update(transaction, {record.key: record, draft.record.key: None})
                orphan_set.update(draft, transaction)
                stored_orphans = orphan_set.update(tree, transaction)
        except BaseException:
            tree.orphans = kept
            raise
        tree.stored_orphans = stored_orphans
        self._replaced = sorted(replaced, reverse=True)
        self._guards.close()
        fs.refresh_trees()


def _merged_directory(number: int, old: bytes, new: bytes, ours: bytes) -> bytes:
    """Both may add and remove entries. Anything else that the tree did to the inode clashes."""
    before, after, merged = (Inode.decode(number, value) for value in (old, new, ours))
    if not (before.is_directory and after.nlink and merged.nlink):
        raise ClashError
    merged.size += after.size - before.size
    merged.nlink += after.nlink - before.nlink
    merged.ctime_ns = now_ns()
    if after.mtime_ns != before.mtime_ns:
        merged.mtime_ns = max(merged.mtime_ns, after.mtime_ns)
    after.size, after.nlink = before.size, before.nlink
    after.mtime_ns, after.ctime_ns = before.mtime_ns, before.ctime_ns
    if after.encode(0, b"") != old or merged.size < 0 or merged.nlink < 2:
        raise ClashError
    return merged.encode(0, b"")
