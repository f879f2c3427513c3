"""An origin's side of a push and of a pull. Each is the fork's next slot, or else does nothing.

The two images share a state by having a tree each, equal and with one UUID. The fork names the one
that it knows as its base, and every answer says which the origin has. So whatever became of an
earlier request or of its reply, the fork learns it from the next.
"""

import errno
import os
import stat
from collections.abc import Generator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import attachments, bases, retention, snapshots
from fusefs.fs.history.bases import MAIN_ID, Base, Records
from fusefs.fs.history.merging import Merge, Merged
from fusefs.fs.records.catalog import AUTOMATIC, Kind, TreeRecord, base_name, key_of
from fusefs.fs.tree import sharing
from fusefs.fs.tree.draft import Draft, Published
from fusefs.fs.tree.image import ImageTree, frozen
from fusefs.fs.tree.merge import Conflict, Rules
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.users import Users
from fusefs.quoting import printable
from fusefs.storage import Reserve

_IF_DETACHED = "give --origin if that is another image, or else copy its changes into a new fork"


class OutOfStepError(Exception):
    """The request is not the fork's next: it came before, or another has taken its slot."""


class Ticket(NamedTuple):
    """What a fork says of itself in each request."""

    name: bytes
    identity: bytes
    slot: int
    base_uuid: bytes

    def fork(self, fs: FileSystem) -> TreeRecord:
        if record := attachments.find(fs, self.name, self.identity):
            return record
        problem = f"the fork '{printable(self.name)}' is no longer attached there"
        raise OSError(errno.ENOENT, f"{problem}: {_IF_DETACHED}")

    def states(self, fs: FileSystem) -> dict[bytes, TreeRecord]:
        """By UUID: its base, and what a pull has offered in place of that."""
        fork, catalog = self.fork(fs), fs.batch.catalog
        base = catalog.get(Kind.BASE, base_name(fork.tree_id, MAIN_ID)) or fork
        offered = catalog.get(Kind.BASE, _offer_name(fork))
        return {record.uuid: record for record in (base, offered) if record}

    def base(self, fs: FileSystem) -> TreeRecord:
        is_next = self.slot == fs.store.guests.last_slot(self.fork(fs).source_id) + 1
        if not (is_next and (base := self.states(fs).get(self.base_uuid))):
            raise OutOfStepError
        return base


def offer(fs: FileSystem, ticket: Ticket, uuid: bytes) -> None:
    """Keep the main tree as it is now, for the fork to pull. Its base stays until it has."""
    fork, base, catalog = ticket.fork(fs), ticket.base(fs), fs.batch.catalog
    sharing.prepare(fs, Reserve.ALL, [fs.main], 2 * LEAF_BYTES)
    with fs.store.transaction(fork.source_id) as transaction:
        catalog.update(transaction, _holding(fs, fork, base, base.uuid))
        name = _offer_name(fork)
        record = sharing.share(fs, transaction, fs.main.record, Kind.BASE, name)
        catalog.update(
            transaction, {record.key: record._replace(tree_id=fork.tree_id + 1, uuid=uuid)}
        )
    fs.refresh_trees()
    fs.commit()


def _offer_name(fork: TreeRecord) -> bytes:
    return base_name(fork.tree_id, fork.tree_id + 1)


def _holding(fs: FileSystem, fork: TreeRecord, state: TreeRecord, uuid: bytes) -> Records:
    """Move the fork's base to this state, and let go of any other."""
    records: Records = {key_of(Kind.BASE, _offer_name(fork)): None}
    if uuid != fork.uuid:
        for key, record in bases.setting(fs, fork.tree_id, MAIN_ID, Base.at(state)).items():
            records[key] = record and record._replace(uuid=uuid)
    return records


@dataclass(kw_only=True)
class Push(Merge):
    """Its source is a draft, in which the fork's state has been built again."""

    ticket: Ticket
    uuid: bytes
    merges_lines: bool
    notes: list[str] = field(default_factory=list)
    replaces: bool = False  # Whether the plan overwrites or deletes anything.

    @property
    def is_update(self) -> bool:
        return False

    def _theirs(self) -> AbstractContextManager[FileTree]:
        return nullcontext(self.source)

    def _rules(self) -> Rules:
        return Rules(self.merges_lines, strict=not self.merges_lines)

    def _standing(self, ours: FileTree, theirs: FileTree) -> Generator[None, None, list[bytes]]:
        yield  # The fork has looked for its own.
        return []

    def _base(self) -> Base:
        state = self.ticket.base(self.fs)
        ends = self.ticket.fork(self.fs).tree_id, self.target.record.tree_id
        own = bases.get(self.fs, *ends) if self.target.kind is Kind.BRANCH else None
        return Base(own.state if own else state, 0, 0)

    def _plan(self, base: Base, ours: FileTree, theirs: FileTree) -> Generator[None, None, Merged]:
        """Jobs that make one folder need not be one user, nor have one umask."""
        plan = (yield from super()._plan(base, ours, theirs)).plan
        conflicts, self.notes, self.replaces = [], [], False
        for change in plan.changes:
            self.replaces |= any(it.status in "MD" for it in change.listed())
            yield
        with frozen(self.fs, base.state) as old:
            for conflict in plan.conflicts:
                if _is_folder_of_both(conflict, old, ours, theirs):
                    path = os.fsdecode(conflict.path)
                    self.notes.append(
                        f"{path}: it keeps the mode and owner that the origin gave it"
                    )
                else:
                    conflicts.append(conflict)
                yield
        return Merged(plan._replace(conflicts=conflicts), [])

    def _publish(self, draft: Draft, users: Users, base: Base, is_needed: bool) -> Published:
        """A push to a branch leaves the base with the main tree, which has yet to get it."""
        fs, fork = self.fs, self.ticket.fork(self.fs)
        if self.target.kind is Kind.MAIN:
            records = _holding(fs, fork, base.state, self.uuid)
        else:
            records = _holding(fs, fork, self.ticket.base(fs), self.ticket.base_uuid)
            records |= bases.setting(fs, fork.tree_id, self.target.record.tree_id, base)
        records[self.source.record.key] = None
        tree = self.target if is_needed else None
        done = draft.publish(
            tree,
            users,
            keep_as=retention.BEFORE_PUSH if self.replaces else "",
            kept_flags=AUTOMATIC,
            records=records,
            cuts_off=True,
            guest=fork.source_id,
        )
        return done._replace(warnings=self.notes + done.warnings)


def add_branch(fs: FileSystem, name: bytes, base: TreeRecord) -> FileTree:
    """For a push to one that is missing. It starts from the fork's base, so nothing conflicts."""
    snapshots.check_name(Kind.BRANCH, name)
    sharing.prepare(fs, Reserve.ALL, [], LEAF_BYTES)
    with fs.store.transaction() as transaction:
        record = sharing.share(fs, transaction, base, Kind.BRANCH, name)
        start = Base(base, base.created_ns, base.created_ns)
        fs.batch.catalog.update(transaction, bases.setting(fs, record.tree_id, MAIN_ID, start))
    return snapshots.open_tree(fs, Kind.BRANCH, name)


def _is_folder_of_both(conflict: Conflict, base: FileTree, *sides: FileTree) -> bool:
    old, *new = (find(ImageTree(tree), conflict.path) for tree in (base, *sides))
    is_new = not old and all(node and stat.S_ISDIR(node.mode) for node in new)
    is_added = conflict.ours == conflict.theirs == "added it"
    return is_new and is_added and conflict.kind in ("attributes", "contents")
