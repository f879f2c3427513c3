"""Change times across the exchange of a whole tree.

Incremental backups, git and rsync-like indexes take a file for unchanged unless its change time has
moved on. So a restored file gets the present time, and a file that stays as it is keeps its own.
"""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import islice

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.tree.draft import Draft, has_moved, step_sizes
from fusefs.fs.tree.image import differing_inodes, frozen
from fusefs.jobs import Mappings, Steps, paced
from fusefs.storage import BTree
from fusefs.storage.errors import DamageError, OriginError, is_no_space

_ITEMS_PER_STEP = 512


def mark_changes(fs: FileSystem, tree: FileTree, draft: Draft) -> Steps[bool]:
    """Give a draft the change times that suit it as the tree's successor, and catch up with both.

    A full or damaged image must still roll back, so there it stops, and returns False.
    """
    with ExitStack() as guards:
        seen = guards.enter_context(frozen(fs, tree))
        marks = _mark_differing(draft, seen.stored)
        is_whole = yield from _if_possible(paced(marks, next(step_sizes())))
        yield Mappings()
        for size in step_sizes():
            yield from draft.catch_up()
            if not (has_moved(fs, tree, seen) and is_whole):
                break
            old, seen = seen, guards.enter_context(frozen(fs, tree))
            keys = (key for key, _, _ in old.stored.differences(seen.stored))
            marks = (_mark(draft, items.split_key(key)[0], None) for key in keys)
            is_whole = yield from _if_possible(paced(marks, size))
    return is_whole


def differ_in_more(old: BTree, new: BTree) -> Generator[None, None, bool]:
    """Whether two frozen trees differ in anything but change times."""
    for count, difference in enumerate(old.differences(new), 1):
        if _only_difference_ns(*difference) is None:
            return True
        if not count % _ITEMS_PER_STEP:
            yield
    return False


def _if_possible(steps: Iterator[None]) -> Generator[None, None, bool]:
    try:
        yield from steps
    except OSError as error:
        if not (is_no_space(error) or isinstance(error, DamageError | OriginError)):
            raise
        return False
    return True


def _mark_differing(draft: Draft, old: BTree) -> Generator[object, None, None]:
    for number, group in differing_inodes(old, draft.base.stored):
        (key, before, after), *more = islice(group, 2)
        if after is not None or key != items.prefix(number, items.INODE):
            _mark(draft, number, None if more else _only_difference_ns(key, before, after))
        yield None
        yield from group


def _mark(draft: Draft, number: int, kept_ns: int | None) -> object:
    if inode := draft.files.find(number):
        draft.files.charge(0, inode)
        inode.ctime_ns = now_ns() if kept_ns is None else kept_ns
    return inode


def _only_difference_ns(key: bytes, before: bytes | None, after: bytes | None) -> int | None:
    number, kind, _ = items.split_key(key)
    if kind != items.INODE or before is None or after is None:
        return None
    inode = Inode.decode(number, after)
    inode.ctime_ns = Inode.decode(number, before).ctime_ns
    return inode.ctime_ns if inode.encode(inode.mapped_bytes, inode.inline) == before else None
