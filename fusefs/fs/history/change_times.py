"""Change times across the exchange of a whole tree.

Incremental backups, git and rsync-like indexes take a file for unchanged unless its change time has
moved on. So a restored file gets the present time, and a file that stays as it is keeps its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import drafts, snapshots
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.tree.image import differing_inodes
from fusefs.storage import BTree, PageId
from fusefs.storage.errors import DamageError, is_no_space


class Marked(NamedTuple):
    root: PageId
    draft_keys: list[bytes]  # What holds that root, for the caller to take out of the catalog.
    is_whole: bool


@contextmanager
def marking_changes(fs: FileSystem, old: TreeRecord, new: TreeRecord) -> Iterator[Marked]:
    """A fork of `new`, with the change times that suit it as the successor of `old`.

    A full or damaged image must still roll back, so there the marking stops where it has to.
    """
    draft: FileTree | None = None
    is_whole = True
    try:
        try:
            trees, time_ns = [fs.store.tree(it.root, roots.FILES) for it in (old, new)], now_ns()
            for number, kept_ns in _differing(*trees):
                if draft is None:
                    draft = snapshots.open_tree(fs, Kind.DRAFT, drafts.add(fs, new).name)
                if inode := draft.find(number):
                    draft.charge(0, inode)
                    inode.ctime_ns = time_ns if kept_ns is None else kept_ns
        except OSError as error:
            if not (is_no_space(error) or isinstance(error, DamageError)):
                raise
            is_whole = False
        fs.flush()
        record = draft.record if draft else new
        yield Marked(record.root, [record.key] if draft else [], is_whole)
    except Exception:
        if draft:
            draft.reset(draft.record)
            drafts.drop(fs, draft.record)
        raise


def differ_in_more(old: BTree, new: BTree) -> bool:
    """Whether two trees differ in anything but change times."""
    return any(
        _only_difference_ns(key, before, after) is None
        for key, before, after in old.differences(new)
    )


def _differing(old: BTree, new: BTree) -> Iterator[tuple[int, int | None]]:
    """Each inode that differs and may be in `new`, with its old change time if only that does."""
    for number, group in differing_inodes(old, new):
        (key, before, after), *more = islice(group, 2)
        if after is not None or key != items.prefix(number, items.INODE):
            yield number, None if more else _only_difference_ns(key, before, after)


def _only_difference_ns(key: bytes, before: bytes | None, after: bytes | None) -> int | None:
    number, kind, _ = items.split_key(key)
    if kind != items.INODE or before is None or after is None:
        return None
    inode = Inode.decode(number, after)
    inode.ctime_ns = Inode.decode(number, before).ctime_ns
    return inode.ctime_ns if inode.encode(inode.mapped_bytes, inode.inline) == before else None
