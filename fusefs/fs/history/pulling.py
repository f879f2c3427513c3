"""A fork's side of a push and of a pull: the states that it shares with its origin.

Its *twin* is its tree of the origin's base, from which both send their changes. A state that it
pushes is kept as *pending* until the origin has said whether that took its slot. The main tree's
own base with the origin is the twin too, unless a rollback has undone a pull.
"""

import errno
import os
from collections.abc import Collection, Generator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, forking
from fusefs.fs.history.bases import MAIN_ID, Base, Records
from fusefs.fs.history.merging import Merge, conflicts_in, has_changes
from fusefs.fs.origin import Origin
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind, TreeRecord, key_of
from fusefs.fs.tree import sharing
from fusefs.fs.tree.draft import Draft, Published
from fusefs.fs.tree.image import frozen
from fusefs.fs.tree.merge import Rules
from fusefs.fs.tree.users import Users
from fusefs.quoting import printable
from fusefs.storage import Reserve

_TWIN = b"base"


def origin_of(fs: FileSystem) -> Origin:
    origin = forking.origin_of(fs)
    if fs.store.root(roots.SAVEPOINTS):
        raise OSError(errno.EBUSY, "a transaction is open, and could not undo this: leave it first")
    return origin


def overtaken() -> OSError:
    return OSError(errno.EAGAIN, "another push or pull of the fork came between: try again")


def twin(fs: FileSystem) -> TreeRecord:
    """Its `source_id` is the last slot that the origin is known to have applied."""
    origin = origin_of(fs)
    first = origin.start._replace(uuid=origin.identity, source_id=0)
    return fs.batch.catalog.get(Kind.SENT, _TWIN) or first


def pending(fs: FileSystem, uuid: bytes) -> TreeRecord | None:
    """Its `source_id` is the slot that it is sent as, and its `spare` the UUID of its base."""
    return fs.batch.catalog.get(Kind.SENT, uuid.hex().encode())


def unsettled(fs: FileSystem) -> Generator[None, None, list[bytes]]:
    with frozen(fs, fs.main) as main:
        return (yield from conflicts_in(fs, main, origin_of(fs).start.tree_id))


def unmerged_branches(fs: FileSystem) -> Generator[None, None, list[bytes]]:
    """Those with work that the main tree lacks, and so no push carries."""
    found = []
    for record in [*fs.batch.catalog.records(Kind.BRANCH)]:
        if branch := fs.tree(Kind.BRANCH, record.name):
            with frozen(fs, branch) as now:
                base = bases.get(fs, record.tree_id)
                if not base or (yield from has_changes(fs, base, now)):
                    found.append(record.name)
    return found


def begin_push(fs: FileSystem, *, is_forced: bool) -> TreeRecord | None:
    """Make the main tree pending, durably. None if the origin could have no use for it."""
    base, origin = twin(fs), origin_of(fs)
    if not origin.is_attached:
        raise OSError(
            errno.EPERM,
            f"it depends on the snapshot '{printable(origin.name)}' of an origin that it could "
            "only read: copy its changes into a fork that was made with write access to it",
        )
    if _own_base(fs).state.root != base.root:
        cause = "it was rolled back to before a pull, or pulled during a push"
        problem = f"{cause}, and would undo the work of others"
        raise OSError(errno.EINVAL, f"{problem}: run `fusefs pull` first")
    fs.flush()
    differences = FileTree(fs.batch, base).stored.differences(fs.main.stored)
    if not (is_forced or _all_pending(fs) or next(differences, None)):
        return None
    sharing.prepare(fs, Reserve.SOME, [fs.main])
    uuid = os.urandom(16)
    with fs.store.transaction() as transaction:
        record = sharing.share(fs, transaction, fs.main.record, Kind.SENT, uuid.hex().encode())
        record = record._replace(uuid=uuid, source_id=base.source_id + 1, spare=base.uuid)
        fs.batch.catalog.update(transaction, {record.key: record})
    fs.commit()
    return record


def withdraw(fs: FileSystem, uuid: bytes) -> None:
    """Only for a state that the origin has refused, or has never had whole."""
    if record := pending(fs, uuid):
        sharing.drop(fs, [record.key])


def learn(fs: FileSystem, slot: int, held: Collection[bytes]) -> bool:
    """Take in the origin's last slot and the UUIDs of its states. True if one was pending here."""
    old, waiting = twin(fs), _all_pending(fs)
    landed = next((record for record in waiting if record.uuid in held), None)
    if not landed and old.uuid not in held:
        raise OSError(
            errno.EINVAL,
            "the fork and its origin have no base in common: a copy of the fork has pushed, or one "
            "of the two was put back from a backup. Copy what `fusefs fork changes` lists into a "
            "new fork",
        )
    fs.prepare(LEAF_BYTES * (3 + len(waiting)), Reserve.NONE)
    records: Records = {it.key: None for it in waiting if it.source_id <= slot or it is landed}
    own = _own_base(fs)
    if landed and landed.spare == old.uuid and own.state.root == old.root:
        moved = Base(landed, landed.created_ns, own.taken_ns)
        records |= bases.setting(fs, MAIN_ID, origin_of(fs).start.tree_id, moved)
    with fs.store.transaction() as transaction:
        fs.batch.catalog.update(transaction, records | _as_twin(fs, landed or old, slot))
    fs.refresh_trees()
    fs.commit()
    return bool(landed)


def _all_pending(fs: FileSystem) -> list[TreeRecord]:
    return [record for record in fs.batch.catalog.records(Kind.SENT) if record.name != _TWIN]


def _own_base(fs: FileSystem) -> Base:
    start = origin_of(fs).start
    return bases.get(fs, MAIN_ID, start.tree_id) or Base(start, 0, 0)


def _as_twin(fs: FileSystem, state: TreeRecord, slot: int) -> Records:
    identity = fs.batch.catalog.take_number(), state.files, state.created_ns, state.uuid
    record = TreeRecord(Kind.SENT, _TWIN, state.root, *identity, source_id=slot)
    return {key_of(Kind.SENT, _TWIN): record}


@dataclass(kw_only=True)
class Pull(Merge):
    """Its source is a draft, in which the state that the origin offered has been built again."""

    start: TreeRecord  # The twin that it was built from.
    uuid: bytes

    @property
    def is_update(self) -> bool:
        return True

    def _theirs(self) -> AbstractContextManager[FileTree]:
        return nullcontext(self.source)

    def _rules(self) -> Rules:
        return Rules(labels=(b"the fork", b"the origin"))

    def _standing(self, ours: FileTree, theirs: FileTree) -> Generator[None, None, list[bytes]]:
        return conflicts_in(self.fs, ours, origin_of(self.fs).start.tree_id)

    def _base(self) -> Base:
        if twin(self.fs) != self.start:
            raise overtaken()
        return _own_base(self.fs)

    def _publish(self, draft: Draft, users: Users, base: Base, is_needed: bool) -> Published:
        fs, other = self.fs, origin_of(self.fs).start.tree_id
        records: Records = {self.source.record.key: None}
        if origin_of(fs).is_attached:  # If not, the origin keeps nothing but the first state.
            records |= _as_twin(fs, base.state._replace(uuid=self.uuid), self.start.source_id)
        if not is_needed:
            records |= bases.setting(fs, MAIN_ID, other, base)
            return draft.publish(None, users, records=records)
        records |= bases.replacing(fs, MAIN_ID, {other: base._replace(taken_ns=base.joined_ns)})
        return draft.publish(
            self.target, users, keep_as="before-pull-", records=records, cuts_off=True
        )
