"""Draft: a hidden tree in which a change is built, in steps, while the mount goes on.

It then catches up, and takes its place in one transaction. One that its writer leaves behind is
dropped when the image is next opened.
"""

import errno
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import count
from typing import NamedTuple, Self

from fusefs.fs.batch import orphan_set
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import namespace
from fusefs.fs.records.catalog import Kind, TreeRecord, make_empty_tree
from fusefs.fs.records.limits import INODE_BITS, refuse
from fusefs.fs.tree import sharing
from fusefs.fs.tree.catching_up import ClashError, Replay
from fusefs.fs.tree.image import frozen
from fusefs.fs.tree.users import Users
from fusefs.jobs import Result, Steps, finish, paced
from fusefs.storage import Reserve

_ITEMS_PER_STEP = 256
_EVEN_ROUNDS = 4


class Published(NamedTuple):
    kept_as: bytes  # The snapshot of the state that was replaced, or b"".
    warnings: list[str]


class Draft:
    """A copy of `source`, or an empty tree. Leaving its `with` block drops it, unless published."""

    def __init__(self, fs: FileSystem, source: FileTree | None, *, settles: bool = False) -> None:
        """Unless it `settles` clashes, `catch_up` raises ClashError at the first."""
        self.has_clashed = False
        self._fs, self._source, self._settles = fs, source, settles
        self._guards = ExitStack()
        self._seen = source and self._guards.enter_context(frozen(fs, source))
        self._first_new = fs.batch.catalog.next_number
        self._files: FileTree | None = None
        self._replaced: list[int] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._guards.close()
        if kind is KeyboardInterrupt:  # An operation may be half done. The next open clears up.
            return
        if self._files and not self._files.deleted:
            self._files.reset(self._files.record)
            with suppress(OSError):
                sharing.drop(self._fs, [self._files.record.key])
        finish(self.free_replaced())

    @property
    def base(self) -> FileTree:
        """The source as the draft last saw it. It stays readable until the draft is published."""
        assert self._seen
        return self._seen

    @property
    def files(self) -> FileTree:
        """The tree to change. It is made at first use, so an untouched draft needs no room."""
        if not self._files:
            # A guard keeps an old root readable, but it can no longer be linked to.
            if self._source and has_moved(self._fs, self._source, self.base):
                self._seen = self._guards.enter_context(frozen(self._fs, self._source))
            self._files = self._make()
        return self._files

    def catch_up(self) -> Iterator[None]:
        """Take in what the source has done. Publish before the next pause."""
        assert self._source
        for size in step_sizes():
            if not has_moved(self._fs, self._source, self.base):
                return
            old, self._seen = self.base, self._guards.enter_context(frozen(self._fs, self._source))
            if self._files:
                yield from paced(Replay(old, self._seen, self._files, self._clash).run(), size)

    def filling(self, record: TreeRecord) -> TreeRecord:
        """That record, with the draft for its tree."""
        self._fs.flush()
        built = (self._files or self.base).record
        return record._replace(root=built.root, files=built.files)

    def publish(
        self,
        tree: FileTree | None,
        users: Users,
        *,
        keep_as: str = "",
        kept_flags: int = 0,
        records: Mapping[bytes, TreeRecord | None] = {},
        cuts_off: bool = False,
        guest: int = 0,
    ) -> Published:
        """Take the tree's place, and tell its users. The caller commits.

        The same transaction changes `records` of the catalog, the tree's own among them, and keeps
        the old state in a snapshot whose name starts with `keep_as`. If the tree is not the source,
        all its writers are cut off. If it is, and with `cuts_off`, those of replaced files are.
        With a `guest` of the store, the transaction is that one's next slot.
        """
        fs, is_edit = self._fs, tree is not None and tree is self._source
        fs.flush()
        old, orphans = tree and tree.record, set(tree.orphans if tree else ())
        assert not is_edit or old == self.base.record, "the draft has not caught up"
        base = tree and fs.batch.catalog.host_base(tree.record.tree_id)
        if base and self._source and not is_edit:
            taken = fs.batch.catalog.host_base(self._source.record.tree_id) or base
            records = {base.key: base._replace(root=taken.root, files=taken.files), **records}
        if base:  # The kernel is told from the old root, which nothing may link to afterwards.
            self._guards.enter_context(fs.store.guard(base.root))
        kept = self._swap(tree, keep_as, kept_flags, dict(records), guest)
        old, warnings = kept or old, []
        if tree and old and (not is_edit or (cuts_off and not users.is_in_use(tree))):
            warnings = users.replaced(tree, old, () if is_edit else orphans)
        elif tree and old:
            users.changed(tree, old, 1 << INODE_BITS if self.has_clashed else self._first_new)
            if cuts_off:
                users.cut_off(tree, (users.written(tree) & tree.orphans) - orphans)
        if tree and base:
            users.rebased(tree, base)
        self._guards.close()
        return Published(kept.name if kept else b"", warnings)

    def free_replaced(self) -> Generator[None, None, None]:
        """Delete the files that lost their last name, unless they are held."""
        while self._source and self._replaced:
            if not self._source.is_held(number := self._replaced.pop()):
                namespace.release(self._source, number)
            yield

    def _make(self) -> FileTree:
        fs, catalog, source = self._fs, self._fs.batch.catalog, self._seen and self._seen.record
        fs.prepare(3 * LEAF_BYTES)
        tree_id = catalog.take_number()
        with fs.store.transaction() as transaction:
            root = source.root if source else make_empty_tree(transaction, 0, 0, 0)
            files = source.files if source else 1
            record = TreeRecord(Kind.DRAFT, b"%d" % tree_id, root, tree_id, files, 0, bytes(16))
            catalog.update(transaction, {record.key: record})
        draft = fs.tree(Kind.DRAFT, record.name)
        assert draft
        draft.is_held = self._first_new.__gt__  # Anyone may open the source's files meanwhile.
        return draft

    def _clash(self) -> None:
        if not self._settles:
            raise ClashError
        self.has_clashed = True

    def _swap(
        self,
        tree: FileTree | None,
        keep_as: str,
        kept_flags: int,
        records: dict[bytes, TreeRecord | None],
        guest: int,
    ) -> TreeRecord | None:
        fs, draft, source = self._fs, self._files, self._source
        edited = tree if tree is source else None
        promoted = source if tree and not edited and source and source.kind is Kind.BRANCH else None
        replaced = draft.orphans if draft else set()
        if replaced:
            orphan_set.replace_if_damaged(fs.store)
        cost_bytes = LEAF_BYTES * (2 * bool(edited) + sum(map(bool, records.values())))
        shared = filter(None, [tree if keep_as else None, promoted])
        # It may use the reserve, so that a tool that filled the image can be undone.
        sharing.prepare(fs, Reserve.SOME, shared, cost_bytes + orphan_set.cost_of(replaced))
        record = tree and self.filling(records.get(tree.record.key) or tree.record)
        records |= {record.key: record} if record else {}
        records |= {draft.record.key: None} if draft else {}
        kept, before = None, tree.orphans if tree else set()
        try:
            with fs.store.transaction(guest) as transaction:
                if tree and keep_as:
                    name = sharing.free_name(fs, keep_as.encode())
                    kept = sharing.share(
                        fs, transaction, tree.record, Kind.SNAPSHOT, name, kept_flags
                    )
                if record and promoted:
                    sharing.store_without_orphans(fs, transaction, record, promoted.record)
                    del records[record.key]
                fs.batch.catalog.update(transaction, records)
                if edited and draft:
                    # A clash may have left a name to what the tree had unlinked.
                    nameless = {n for n in before if not ((it := draft.find(n)) and it.nlink)}
                    edited.orphans = nameless | replaced
                    stored_orphans = orphan_set.update(edited, transaction)
        except BaseException:
            if edited:
                edited.orphans = before
            raise
        if edited and draft:
            edited.stored_orphans, self._replaced = stored_orphans, sorted(replaced, reverse=True)
        elif tree and not edited:
            tree.orphans.clear()
        fs.refresh_trees()
        return kept


def edit(
    fs: FileSystem, tree: FileTree, work: Callable[[Draft], Steps[Result]], *, settles: bool = True
) -> Steps[Result]:
    """Change a tree, all or nothing and durably. `work` builds, catches up and publishes.

    After a clash it runs once more, in a draft that `settles` clashes its own way: keep the old
    state if that `has_clashed`. Work that moves a directory or writes to an old file cannot settle.
    """

    def attempt(*, settles: bool) -> Steps[Result]:
        tree.charge(0)  # It refuses a tree that cannot change.
        with Draft(fs, tree, settles=settles) as draft:
            result = yield from work(draft)
            yield from paced(draft.free_replaced(), _ITEMS_PER_STEP)
        fs.commit()
        return result

    for _ in range(1 if settles else 2):
        with suppress(ClashError):
            return (yield from attempt(settles=False))
    return (yield from attempt(settles=settles))


def has_moved(fs: FileSystem, tree: FileTree, seen: FileTree) -> bool:
    """Whether a tree has changed since it was frozen."""
    if tree.deleted:
        noun = tree.kind.name.lower()
        raise refuse(errno.ESTALE, f"its {noun} was deleted meanwhile: choose another")
    fs.flush()
    return tree.record != seen.record


def step_sizes() -> Iterator[int]:
    """For each round of catching up. The last has no pause, and they grow to outrun any writer."""
    return (_ITEMS_PER_STEP << max(0, rounds - _EVEN_ROUNDS) for rounds in count())
