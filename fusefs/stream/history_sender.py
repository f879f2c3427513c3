"""Sending every snapshot, oldest first, the branches' bases, and then the main tree and branches.

Each goes as its differences from the nearest tree that the receiver has by then, and data that
any earlier one has carried is not sent again.
"""

import os
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import repeat

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.bases import MAIN_ID, Base
from fusefs.fs.records import items
from fusefs.fs.records.catalog import Kind, TreeRecord, base_name
from fusefs.fs.records.limits import INODE_BITS
from fusefs.fs.records.settings import to_stored
from fusefs.fs.tree.image import frozen
from fusefs.jobs import Output, Steps
from fusefs.storage import BTree, Progress
from fusefs.stream import records
from fusefs.stream.scratch import open_scratch
from fusefs.stream.sender import Sender, open_snapshot, require_present
from fusefs.stream.sent_blocks import SentBlocks

_CANDIDATES = 32
_HEAD_START_ITEMS = 8
_RACE_ITEMS = 100_000
_BYTES_PER_ITEM = 4096
_STEP_ITEMS = 512


def bases_by_line(fs: FileSystem) -> dict[int, TreeRecord]:
    """Those between the main tree and a branch, by the branch's line."""
    found = (
        fs.batch.catalog.get(Kind.BASE, base_name(MAIN_ID, branch.tree_id))
        for branch in snapshots.records(fs, Kind.BRANCH)
    )
    return {line: record for line, record in enumerate(found, 1) if record}


class Present:
    """The trees that can change, frozen until the stack is left."""

    def __init__(self, fs: FileSystem, stack: ExitStack, *, with_bases: bool) -> None:
        def hold(record: TreeRecord) -> FileTree:
            return stack.enter_context(frozen(fs, _for_stream(record)))

        self.living = list(map(hold, snapshots.living(fs)))
        self.merge_bases = {
            hold(it): line for line, it in (bases_by_line(fs) if with_bases else {}).items()
        }


def send_all(fs: FileSystem, since: FileTree | None, with_bases: bool) -> Steps[None]:
    """The receiver must have `since`, and may be asked for any snapshot before it."""
    with ExitStack() as stack:
        taken = [open_snapshot(fs, record.name) for record in snapshots.records(fs, Kind.SNAPSHOT)]
        stack.enter_context(fs.using(*taken))
        present = Present(fs, stack, with_bases=with_bases)
        require_present(since)
        count = taken.index(since) + 1 if since else 0
        yield from send_trees(fs, taken[:count], taken[count:], present, since)


def send_trees(
    fs: FileSystem,
    shared: list[FileTree],
    lacking: list[FileTree],
    present: Present,
    since: FileTree | None,
) -> Steps[None]:
    """The snapshots that the receiver is `lacking`, and the present. It has the `shared` ones."""
    living, merge_bases, bases = present.living, present.merge_bases, list(shared)
    lines = {tree.record.tree_id: line for line, tree in enumerate(living)}
    others = {tree.record.tree_id: tree for tree in (*shared, *lacking, *merge_bases, *living)}
    with open_scratch() as common:
        places = SentBlocks(fs.store, common, keeps_all=True)
        yield Output(_opening(fs, since, living[1:]))
        done_bytes = 0
        for tree in (*lacking, *merge_bases, *living):
            base = yield from _nearest(fs, tree, bases, since)
            line = lines.get(_line_id(tree), len(lines))
            is_snapshot = tree.kind is Kind.SNAPSHOT
            head = records.encode(records.Tree(is_snapshot, tree.record.is_automatic, line))
            if tree in merge_bases:
                state = Base.of(tree.record)
                head = records.encode(
                    records.Base(merge_bases[tree], state.taken_ns, state.is_unsettled)
                )
            with open_scratch() as scratch:
                sender = Sender(fs, tree, base, scratch, places, others)
                for step in sender.steps():
                    if isinstance(step, Progress):
                        yield Progress(done_bytes + step.done, done_bytes + step.total)
                    else:
                        yield Output(head + step.data)
                        head = b""
            done_bytes += sender.sent_bytes
            if not sender.orphan_count:  # Else the receiver's tree is not the same.
                bases.append(tree)
        yield Output(records.encode(records.Finish()))


def _for_stream(record: TreeRecord) -> TreeRecord:
    """A tree that can change has an identity only within one stream."""
    return record._replace(uuid=os.urandom(16), name=record.name or b"main")


def _opening(fs: FileSystem, since: FileTree | None, branches: list[FileTree]) -> bytes:
    settings = "".join(f"{name}={value}\n" for name, value in to_stored(fs.settings()).items())
    since_uuid = since.record.uuid if since else records.NO_BASE
    history = records.History(fs.store.header.uuid, since_uuid, time.time_ns(), settings.encode())
    found: list[records.Record] = [history, *(records.Branch(tree.name) for tree in branches)]
    return b"".join(map(records.encode, found))


def _line_id(tree: FileTree) -> int:
    return tree.record.source_id if tree.kind is Kind.SNAPSHOT else tree.record.tree_id


def _nearest(
    fs: FileSystem, tree: FileTree, bases: list[FileTree], since: FileTree | None
) -> Generator[None, None, FileTree | None]:
    """The likely bases race through their differences from the tree, and the first to end wins."""
    bases = [base for base in bases if not base.deleted]
    if len(bases) < 2:
        return bases[0] if bases else None
    since_id, made_at = since.record.tree_id if since else 0, tree.record.tree_id or 1 << INODE_BITS
    own = [base for base in bases if _line_id(base) == _line_id(tree)]
    main_line = [base for base in bases if not _line_id(base)]
    near = sorted(bases, key=lambda base: abs(base.record.tree_id - made_at))
    likely = [*own[-1:], *main_line[-1:], *filter(bases.__contains__, [since]), *near[:_CANDIDATES]]
    # A replica may have pruned what came before `since`, so those must win by a margin.
    is_old = {
        base: base.kind is Kind.SNAPSHOT and base.record.tree_id < since_id
        for base in likely
        if base
    }
    first = min(is_old, key=is_old.__getitem__)
    require_present(tree)
    with ExitStack() as stack:
        target = stack.enter_context(frozen(fs, tree)).stored
        races = {
            base: _distance(stack.enter_context(frozen(fs, base)).stored, target) for base in is_old
        }
        for lap in range(_RACE_ITEMS // len(races)):
            for base, race in races.items():
                starts_at = 0 if base is first else _HEAD_START_ITEMS * (1 + is_old[base])
                if lap >= starts_at and next(race, None) is None:
                    return base
            if not (lap + 1) % (_STEP_ITEMS // len(races)):
                yield
    return first


def _distance(base: BTree, tree: BTree) -> Iterator[bool]:
    """A stride for each item that differs, and more for data that the base lacks."""
    for key, _, new in base.differences(tree):
        yield True
        if new and items.split_key(key)[1] == items.EXTENT:
            extent = items.decode_extent(key, new)
            yield from repeat(True, (extent.end - extent.start) // _BYTES_PER_ITEM)
