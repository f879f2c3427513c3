"""Bases: the state that two trees last had in common, from which they merge.

A base is a record of the catalog, named after the numbers of its two trees. A snapshot that a merge
or a rollback keeps stands in for its tree in the bases that were replaced then, so that rolling
back to it brings those back too.
"""

import struct
import time
from collections.abc import Collection, Iterator
from typing import NamedTuple

from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.catalog import UNSETTLED, Kind, TreeRecord, base_name, ends_of, key_of
from fusefs.storage import Feature

Records = dict[bytes, TreeRecord | None]

MAIN_ID = 0

_TAKEN = struct.Struct("<q8x")


class Base(NamedTuple):
    state: TreeRecord
    joined_ns: int  # When both trees came to have this state.
    taken_ns: int  # When the state that a branch last took from the other tree was there.
    is_unsettled: bool = False  # Whether an update left conflicts in the branch then.

    @classmethod
    def of(cls, record: TreeRecord) -> "Base":
        is_unsettled = bool(record.flags & UNSETTLED)
        return cls(record, record.created_ns, _TAKEN.unpack(record.spare)[0], is_unsettled)

    @classmethod
    def at(cls, source: TreeRecord) -> "Base":
        """For what starts as a copy of this tree."""
        time_ns = source.created_ns if source.kind is Kind.SNAPSHOT else time.time_ns()
        return cls(source, time_ns, time_ns)


def are_recorded(fs: FileSystem) -> bool:
    return Feature.BASES in Feature(fs.store.header.features)


def get(fs: FileSystem, one: int, other: int = MAIN_ID) -> Base | None:
    record = fs.batch.catalog.get(Kind.BASE, base_name(one, other))
    return Base.of(record) if record else None


def setting(fs: FileSystem, one: int, other: int, base: Base | None) -> Records:
    """What to store, unless the image is of a format that has no bases."""
    name = base_name(one, other)
    if not (base and are_recorded(fs)):
        return {key_of(Kind.BASE, name): None} if get(fs, one, other) else {}
    state, tree_id = base.state, fs.batch.catalog.take_number()
    record = TreeRecord(
        Kind.BASE, name, state.root, tree_id, state.files, base.joined_ns, bytes(16)
    )._replace(flags=UNSETTLED * base.is_unsettled, spare=_TAKEN.pack(base.taken_ns))
    return {record.key: record}


def replacing(fs: FileSystem, tree_id: int, new: dict[int, Base | None]) -> Records:
    """Give a tree new bases with these others. The very next snapshot is to keep its old state."""
    old = {other: base for other in new if (base := get(fs, tree_id, other))}
    records: Records = {}
    for other, base in new.items():
        records |= setting(fs, tree_id, other, base)
    kept_id = fs.batch.catalog.next_number + len(old)
    for other, base in old.items():
        records |= setting(fs, kept_id, other, base)
    return records


def of_trees(fs: FileSystem, tree_ids: Collection[int]) -> Iterator[TreeRecord]:
    """Those that go when these trees do."""
    for record in fs.batch.catalog.records(Kind.BASE):
        if any(end in tree_ids for end in ends_of(record.name)):
            yield record


def common(fs: FileSystem, one: int, other: int) -> Base | None:
    """Two branches that have not met start from a state that the main tree gave to both."""
    if base := get(fs, one, other):
        return base
    first, second = get(fs, one), get(fs, other)
    pairs = ((first, second), (second, first)) if first and second else ()
    return next((it for it, rival in pairs if it.joined_ns <= rival.taken_ns), None)


def of_new_branch(fs: FileSystem, branch: TreeRecord, source: TreeRecord) -> Records:
    """`source` is the main tree or a snapshot, whose state the branch has."""
    start = Base.at(source)._replace(state=branch)
    if source.kind is Kind.MAIN or source.source_id == MAIN_ID:
        return setting(fs, branch.tree_id, MAIN_ID, start)
    records = setting(fs, branch.tree_id, MAIN_ID, _as_of(fs, source, MAIN_ID))
    if any(it.tree_id == source.source_id for it in fs.batch.catalog.records(Kind.BRANCH)):
        records |= setting(fs, branch.tree_id, source.source_id, start)
    return records


def after_rollback(fs: FileSystem, tree: TreeRecord, snapshot: TreeRecord) -> Records:
    living = {MAIN_ID, *(it.tree_id for it in fs.batch.catalog.records(Kind.BRANCH))}
    others = {end for it in of_trees(fs, [tree.tree_id]) for end in ends_of(it.name)} & living
    new: dict[int, Base | None] = {}
    for other in sorted((others | {MAIN_ID}) - {tree.tree_id}):
        if snapshot.source_id == tree.tree_id:
            new[other] = _as_of(fs, snapshot, other)
        elif tree.kind is Kind.BRANCH:
            is_theirs = snapshot.source_id == other
            new[other] = Base.at(snapshot) if is_theirs else _as_of(fs, snapshot, other)
    if tree.kind is Kind.MAIN and fs.origin:
        other = fs.origin.start.tree_id
        is_own = snapshot.source_id == MAIN_ID
        base = _as_of(fs, snapshot, other) if is_own else get(fs, MAIN_ID, other)
        as_old = snapshot.created_ns if is_own else 0
        new[other] = base if base and base.taken_ns <= as_old else None
    moved = {other: base for other, base in new.items() if base != get(fs, tree.tree_id, other)}
    return replacing(fs, tree.tree_id, moved)


def after_promotion(fs: FileSystem, branch: TreeRecord) -> Records:
    """If the branch lacks what a fork has pulled, a push would undo that in the origin."""
    other = fs.origin.start.tree_id if fs.origin else MAIN_ID
    pulled, own = get(fs, MAIN_ID, other), get(fs, branch.tree_id)
    is_behind = pulled and pulled.taken_ns > (own.taken_ns if own else 0)
    return replacing(fs, MAIN_ID, {other: None}) if is_behind else {}


def _as_of(fs: FileSystem, snapshot: TreeRecord, other: int) -> Base | None:
    """The base that a snapshot's tree had with another, when it was taken.

    If a branch has since taken changes that the snapshot lacks, a merge would undo them.
    """
    later = sorted(
        record.tree_id
        for record in fs.batch.catalog.records(Kind.SNAPSHOT)
        if record.source_id == snapshot.source_id and record.tree_id >= snapshot.tree_id
    )
    found = (get(fs, holder, other) for holder in (*later, snapshot.source_id))
    base = next(filter(None, found), None)
    is_branch = snapshot.source_id != MAIN_ID
    return None if base and is_branch and base.taken_ns > snapshot.created_ns else base
