"""Taking paths out of every tree, all or nothing.

The new trees are built aside while the mount goes on, in rounds, until one finds that nothing has
moved. One transaction then swaps them all. Until then the old roots and the new nodes hang from
drafts, which a crash or a failure drops.
"""

import errno
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import blake2b
from typing import NamedTuple

from fusefs.fs.batch import orphan_set
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lineage
from fusefs.fs.history.purge import wiping
from fusefs.fs.history.purge.doomed import Doomed
from fusefs.fs.history.purge.pinned import Pinned
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import INODE_BITS
from fusefs.fs.tree import sharing
from fusefs.fs.tree.draft import step_sizes
from fusefs.fs.tree.users import Users
from fusefs.jobs import Job, Pause, Steps, paced
from fusefs.storage import NO_PAGE, PageId, Pruner, Reserve, Transaction
from fusefs.storage.errors import is_no_space

_PATIENCE_SECONDS = 5
_NODE_PIECES = 8  # Copying a node counts as so many of a step's pieces of work.
_RECORDS_PER_LEAF = 128


class _State(NamedTuple):
    record: TreeRecord
    opened: frozenset[int]  # In a live tree.


class _PurgedTree(NamedTuple):
    record: TreeRecord
    matched: list[bytes]
    kept: set[int]  # Open files, which stay until they are closed.


def remove(
    fs: FileSystem, wanted: Sequence[bytes], users: Users, *, may_be_missing: bool = False
) -> Steps[list[TreeRecord]]:
    """Returns the trees that had any of the paths. `wiping.wipe` is to follow."""
    try:
        with _Removal(fs, wanted, users) as removal:
            return (yield from removal.run(may_be_missing=may_be_missing))
    except OSError as error:
        if is_no_space(error):
            remedy = "raise the cap, or delete a snapshot or file first"
            raise OSError(error.errno, f"a purge needs a little room: {remedy}") from None
        raise


def identity_after(uuid: bytes, paths: Iterable[bytes]) -> bytes:
    """The same purge of a replica gives the same, so that streams go on from there."""
    number = int.from_bytes(uuid)
    for path in paths:
        number ^= int.from_bytes(blake2b(path, digest_size=16, person=b"fusefs purge").digest())
    return number.to_bytes(16)


class _Removal:
    def __init__(self, fs: FileSystem, wanted: Sequence[bytes], users: Users) -> None:
        self._fs, self._wanted, self._users = fs, wanted, users
        self._doomed = Doomed(wanted)
        self._pruner = Pruner(self, self._doomed.is_named_in)
        self._previous = self._last_base = fs.store.tree(NO_PAGE, roots.FILES)
        self._nameless: set[int] = set()  # In that base.
        self._outcomes: dict[_State, _PurgedTree] = {}
        self._drafts: set[bytes] = set()  # Their keys.
        self._loose: dict[PageId, bytes] = {}  # New nodes that only a draft links to.
        self._adopted: list[bytes] = []  # The drafts that the latest node has made needless.
        self._orphans: dict[FileTree, set[int]] = {}  # Those that another tree has under a path.

    def __enter__(self) -> "_Removal":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._drafts and kind is not KeyboardInterrupt:  # The next open clears up.
            with suppress(OSError):
                sharing.drop(self._fs, list(self._drafts))

    def run(self, *, may_be_missing: bool) -> Steps[list[TreeRecord]]:
        sizes = step_sizes()
        while True:
            yield from self._wait_for_others()
            states = [self._state_of(record) for record in lineage.every_tree(self._fs)]
            if not (waiting := [state for state in states if state not in self._outcomes]):
                break
            self._hold_roots([state.record for state in waiting])
            yield from paced(self._prune(waiting), next(sizes))
        outcomes = {state.record: self._outcomes[state] for state in states}
        matched = {path for outcome in outcomes.values() for path in outcome.matched}
        for path in sorted({*self._wanted} - matched):
            if not may_be_missing:
                raise OSError(errno.ENOENT, "it has left every tree meanwhile: try again", path)
            # Any file that was deleted while open may have been it.
            for tree in lineage.living(self._fs):
                self._orphans[tree] = set(tree.orphans)
        self._publish({old: new for old, new in outcomes.items() if new.record != old})
        return [old for old, new in outcomes.items() if new.matched]

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        self._fs.prepare(2 * LEAF_BYTES, Reserve.SOME)
        with self._fs.store.transaction() as transaction:
            yield transaction
        self._drafts.difference_update(self._adopted)

    def hold(self, transaction: Transaction, page_id: PageId, links: list[PageId]) -> None:
        draft = self._draft_of(page_id)
        self._adopted = [self._loose.pop(link) for link in self._loose.keys() & links]
        records = {draft.key: draft, **dict.fromkeys(self._adopted)}
        self._fs.batch.catalog.update(transaction, records)
        self._loose[page_id] = draft.key

    def _draft_of(self, root: PageId) -> TreeRecord:
        number = self._fs.batch.catalog.take_number()
        draft = TreeRecord(Kind.DRAFT, b"%d" % number, root, number, 0, 0, bytes(16))
        self._drafts.add(draft.key)
        return draft

    def _hold_roots(self, records: list[TreeRecord]) -> None:
        fs = self._fs
        fs.prepare(_cost_of(len(records)), Reserve.SOME)
        drafts = [self._draft_of(root) for root in dict.fromkeys(it.root for it in records)]
        with fs.store.transaction() as transaction:
            fs.batch.catalog.update(transaction, {draft.key: draft for draft in drafts})

    def _wait_for_others(self) -> Iterator[Pause]:
        """A job that reads an old tree keeps the bytes, and one that copies brings them back."""
        fs, deadline = self._fs, time.monotonic() + _PATIENCE_SECONDS
        while (
            fs.has_users()
            or fs.store.has_paused_readers
            or fs.store.root(roots.SAVEPOINTS) != NO_PAGE
            or any(it.key not in self._drafts for it in fs.batch.catalog.records(Kind.DRAFT))
        ):
            if time.monotonic() > deadline:
                problem = "another command is at work in the image: run this when it has ended"
                raise OSError(errno.EBUSY, problem)
            yield Pause(0.05)

    def _state_of(self, record: TreeRecord) -> _State:
        tree = self._fs.tree(record.kind, record.name) if lineage.is_live(record) else None
        return _State(record, frozenset(self._users.opened(tree) if tree else ()))

    def _prune(self, states: list[_State]) -> Generator[None, None, None]:
        fs, doomed, pinned = self._fs, self._doomed, Pinned(self._fs)
        orphaned = [tree for tree in lineage.living(fs) if tree.orphans]
        for state in states:  # First learn all that goes: a tree's keys may hold another's names.
            yield from self._move_to(state.record)
        for state in reversed(states):
            record, tree = state.record, (yield from self._move_to(state.record))
            for other in orphaned:
                self._orphans.setdefault(other, set()).update(other.orphans & doomed.gone)
            kept = doomed.gone & state.opened
            if not pinned.check(tree, doomed.matched):
                nameless = (
                    (yield from self._nameless_in(tree)) if record.kind is Kind.BASE else set()
                )
                edit = doomed.edit(tree, kept, nameless)
                root = yield from _weighted(self._pruner.prune(tree.stored, edit))
                record = record._replace(root=root, files=max(1, record.files - edit.gone_count))
            if record.kind is Kind.SNAPSHOT:
                record = record._replace(uuid=identity_after(record.uuid, doomed.outermost))
            self._outcomes[state] = _PurgedTree(record, doomed.matched, kept)

    def _move_to(self, record: TreeRecord) -> Generator[None, None, FileTree]:
        tree = FileTree(self._fs.batch, record)
        yield from self._doomed.move_to(self._previous, tree)
        self._previous = tree.stored
        return tree

    def _nameless_in(self, base: FileTree) -> Generator[None, None, set[int]]:
        """A base keeps the files that were deleted but open when it was set. They may be any."""
        found = {number for number in self._nameless if base.find(number)}
        for number, group in lineage.new_items(self._last_base, base.stored):
            for key, value in group:
                if key[8] == items.INODE:
                    found.discard(number)
                    found.update(() if Inode.decode(number, value).nlink else [number])
                yield
        self._last_base, self._nameless = base.stored, found
        return found

    def _publish(self, outcomes: dict[TreeRecord, _PurgedTree]) -> None:
        fs, users = self._fs, self._users
        trees = {old: tree for old in outcomes if (tree := fs.tree(old.kind, old.name))}
        for old, tree in trees.items():
            users.check_replaceable(tree, FileTree(fs.batch, outcomes[old].record))
        kept = {trees[old]: new.kept for old, new in outcomes.items() if new.kept}
        held = {it for numbers in (*kept.values(), *self._orphans.values()) for it in numbers}
        if kept:
            orphan_set.replace_if_damaged(fs.store)
        cost_bytes = _cost_of(len(outcomes) + len(self._drafts)) + orphan_set.cost_of(held)
        fs.prepare(cost_bytes, Reserve.SOME)
        records = {old.key: new.record for old, new in outcomes.items()}
        with fs.store.transaction() as transaction:
            fs.batch.catalog.update(transaction, {**dict.fromkeys(self._drafts), **records})
            wiping.note_unfinished(fs, transaction, self._wanted, held)
            for tree, numbers in kept.items():
                bits = [roots.orphan_bit(tree.record.tree_id, number) for number in numbers]
                roots.ORPHAN_SET.add(transaction, bits)
        self._drafts.clear()
        for tree, numbers in kept.items():
            tree.orphans |= numbers
            tree.stored_orphans = tree.stored_orphans | numbers
        fs.refresh_trees()
        for old, tree in trees.items():
            users.changed(tree, old, 1 << INODE_BITS)
        fs.commit()


def _cost_of(record_count: int) -> int:
    return LEAF_BYTES * 2 + LEAF_BYTES * record_count // _RECORDS_PER_LEAF


def _weighted(nodes: Generator[None, None, PageId]) -> Generator[None, None, PageId]:
    with Job(nodes) as job:
        for _ in job:
            yield from [None] * _NODE_PIECES
    return job.result
