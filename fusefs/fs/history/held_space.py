"""How much space snapshots and bases hold, found by counting down links as the recycler would.

So the cost follows what they hold, and not what they share with the trees that stay.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import islice

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, snapshots
from fusefs.fs.records.catalog import Kind, TreeRecord, ends_of
from fusefs.storage import PageId

_BLOCKS_PER_STEP = 128
_HASTY_STEPS = 256
_REMEMBERED_COUNTS = 1 << 16


class Tally:
    """What deleting some snapshots together would free. Changes meanwhile make it inexact."""

    def __init__(self, fs: FileSystem) -> None:
        self.freed_bytes = 0
        self._fs = fs
        self._bases: defaultdict[int, list[TreeRecord]] | None = None
        self._dropped: dict[PageId, int] = {}
        self._link_counts: dict[PageId, int] = {}  # Snapshots that are alike link to the same.

    def clear(self) -> None:
        self.freed_bytes = 0
        self._dropped.clear()
        if len(self._link_counts) > _REMEMBERED_COUNTS:
            self._link_counts.clear()

    def drop(self, record: TreeRecord) -> Iterator[None]:
        """With the bases that would go with it."""
        if self._bases is None:
            self._bases = defaultdict(list)
            for base in self._fs.batch.catalog.records(Kind.BASE):
                for end in set(ends_of(base.name)):
                    self._bases[end].append(base)
        for each in (record, *self._bases[record.tree_id]):
            yield from self._drop(each)

    def _drop(self, record: TreeRecord) -> Iterator[None]:
        fs, dropped, link_counts = self._fs, self._dropped, self._link_counts
        if fs.batch.catalog.get(record.kind, record.name) != record:
            return
        with fs.store.guard(record.root):
            stack, looked_up = [record.root], 0
            while stack:
                page_id = stack.pop()
                dropped[page_id] = count = dropped.get(page_id, 0) + 1
                if count < link_counts.get(page_id, 0):
                    continue
                left, size_bytes, links = fs.store.without_links(page_id, count)
                if left:
                    link_counts[page_id] = left + count
                else:
                    del dropped[page_id]
                    self.freed_bytes += size_bytes
                    stack += links
                looked_up += 1
                if not looked_up % _BLOCKS_PER_STEP:
                    yield
        yield


def settle(fs: FileSystem) -> Iterator[None]:
    """Do the work that waits, so that a tally is exact. A node has no size until it is written."""
    yield from _recycle(fs)
    if fs.dirty:
        with suppress(OSError):  # The commit timer will tell.
            fs.checkpoint()


def _recycle(fs: FileSystem) -> Iterator[None]:
    """What waits for the recycler still links to blocks, which would seem to be shared."""
    fs.flush()
    while fs.store.space.can_recycle:
        fs.maintain(idle=False)
        yield


def exclusive_bytes(
    fs: FileSystem, kind: Kind = Kind.SNAPSHOT
) -> Generator[None, None, dict[TreeRecord, int]]:
    """What dropping each tree of that kind alone would free, oldest first."""
    yield from settle(fs)
    tally, sizes = Tally(fs), {}
    for record in snapshots.records(fs, kind):
        yield from tally.drop(record)
        sizes[record] = tally.freed_bytes
        tally.clear()
    return sizes


def base_bytes(fs: FileSystem) -> Generator[None, None, dict[bytes, int]]:
    """What each branch's base alone holds, by the branch's name."""
    yield from settle(fs)
    tally, sizes = Tally(fs), {}
    for record in snapshots.records(fs, Kind.BRANCH):
        if base := bases.get(fs, record.tree_id):
            yield from tally.drop(base.state)
            sizes[record.name] = tally.freed_bytes
            tally.clear()
    return sizes


def held_bytes(fs: FileSystem) -> Generator[None, None, list[int | None]]:
    """About what deleting every snapshot would free, and what the branches' bases then hold.

    Each is None if damage is in the way.
    """
    tally = Tally(fs)
    sizes: list[int | None] = [None, None]
    with suppress(OSError):
        taken = snapshots.records(fs, Kind.SNAPSHOT)
        ids = {record.tree_id for record in (*taken, *snapshots.records(fs, Kind.FORK))}
        others = [it for it in snapshots.records(fs, Kind.BASE) if ids.isdisjoint(ends_of(it.name))]
        if taken or others:
            yield from islice(_recycle(fs), _HASTY_STEPS)
        for at, records in enumerate((taken, others)):
            tally.freed_bytes = 0
            for record in records:
                yield from tally.drop(record)
            sizes[at] = tally.freed_bytes
    return sizes
