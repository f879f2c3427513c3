"""Automatic snapshots: taking them, and choosing those to delete."""

import errno
import struct
from collections import defaultdict
from collections.abc import Callable, Generator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.held_space import Tally, settle
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import refuse
from fusefs.fs.records.policy import Policy, kept_by, parse_duration, parse_policy
from fusefs.fs.records.settings import OFF
from fusefs.fs.tree.image import frozen
from fusefs.sizes import format_size
from fusefs.storage import NO_PAGE

IsBusy = Callable[[FileTree], bool]

# In `spare` of a tree that came by `send --all`: when it was sent, and a digest.
RECEIVED_MARK = struct.Struct("<qQ")

BEFORE_PUSH = "before-push-"

_ITEMS_PER_STEP = 512


def interval_seconds(fs: FileSystem) -> float | None:
    text = fs.settings()["auto_snapshot"]
    return None if text == OFF else parse_duration(text)


def policy_of(fs: FileSystem, keep: str | None = None) -> Policy:
    return parse_policy(fs.settings()["keep"] if keep is None else keep)


def has_own_work(fs: FileSystem, tree: FileTree) -> Generator[None, None, bool]:
    """False for a backup: a tree that is as `receive` left it. The timer leaves that alone."""
    taken = snapshots.records(fs, Kind.SNAPSHOT)
    if not (sent_ns := _sent_ns(tree.record)):
        # A first stream that was cut off leaves snapshots, and no tree.
        return not (taken and snapshots.is_as_made(tree))
    near = next((old.root for old in taken if old.tree_id == tree.record.source_id), NO_PAGE)
    with frozen(fs, tree) as now, fs.store.guard(near or now.record.root):
        differences = fs.store.tree(near, roots.FILES).differences(now.stored)
        for count, (key, _, value) in enumerate(differences, 1):
            number, kind, _ = items.split_key(key)
            if value and kind == items.INODE and Inode.decode(number, value).ctime_ns > sent_ns:
                return True
            if not count % _ITEMS_PER_STEP:
                yield
    return False


def received_until_ns(fs: FileSystem) -> int:
    """Snapshots up to this time came from another image. Only a command prunes those."""
    living = [fs.main.record, *fs.batch.catalog.records(Kind.BRANCH)]
    return max(fs.main.record.created_ns, *map(_sent_ns, living))


def expired(
    fs: FileSystem, policy: Policy, is_busy: IsBusy, after_ns: int | None = None
) -> list[TreeRecord]:
    """The automatic snapshots that a policy does not keep and nobody uses, oldest first."""
    found = []
    for whole in _series(fs):
        series = [record for record in whole if after_ns is None or record.created_ns > after_ns]
        kept = kept_by(policy, [record.created_ns for record in series])
        found += [record for position, record in enumerate(series) if position not in kept]
    found.sort(key=lambda record: record.tree_id)
    return [record for record in found if _may_go(fs, record, is_busy)]


def is_of_push(record: TreeRecord) -> bool:
    return record.name.startswith(BEFORE_PUSH.encode())


def enough_to_free(
    fs: FileSystem, size_bytes: int, is_busy: IsBusy
) -> Generator[None, None, list[TreeRecord]]:
    """The fewest of the oldest automatic snapshots whose deletion frees so much."""
    yield from settle(fs)
    tally, chosen = Tally(fs), []
    for record in expired(fs, {"last": 1}, is_busy):
        yield from tally.drop(record)
        chosen.append(record)
        if tally.freed_bytes >= size_bytes:
            # Any of them may have been renamed, deleted or entered meanwhile.
            if not set(chosen) <= set(expired(fs, {"last": 1}, is_busy)):
                raise refuse(errno.EAGAIN, "the snapshots changed meanwhile: try again")
            return chosen
    raise refuse(
        errno.ENOSPC,
        f"pruning can free only {format_size(tally.freed_bytes)}, so nothing was deleted: ask for "
        "less, or delete the newest or a named one: see `fusefs snapshot list --sizes`",
    )


def _sent_ns(tree: TreeRecord) -> int:
    return int(RECEIVED_MARK.unpack(tree.spare)[0])


def _series(fs: FileSystem) -> list[list[TreeRecord]]:
    """Each tree's automatic snapshots, oldest first. Branches that are gone share one series.

    Those that pushes took are apart, so that a burst of pushes does not crowd out the timer's.
    """
    living = {
        fs.main.record.tree_id,
        *(tree.tree_id for tree in fs.batch.catalog.records(Kind.BRANCH)),
    }
    series = defaultdict(list)
    for record in snapshots.records(fs, Kind.SNAPSHOT):
        if record.is_automatic:
            source_id = record.source_id if record.source_id in living else None
            series[source_id, is_of_push(record)].append(record)
    return list(series.values())


def _may_go(fs: FileSystem, record: TreeRecord, is_busy: IsBusy) -> bool:
    tree = snapshots.open_tree(fs, Kind.SNAPSHOT, record.name)
    return not (fs.is_in_use(tree) or is_busy(tree))
