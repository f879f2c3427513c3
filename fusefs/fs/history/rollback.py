"""Rollback and promotion: a writable tree takes the state of another, and its own is kept."""

import errno
from collections.abc import Iterator
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.change_times import marking_changes
from fusefs.fs.records import items
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.limits import refuse
from fusefs.storage import BTree, Reserve

NOT_MARKED = (
    "the image is too full or damaged to give each restored file a new change time, so an "
    "incremental backup may miss some: make the next backup a full one"
)


class Replaced(NamedTuple):
    kept_as: bytes  # The snapshot that holds the state that was replaced.
    is_marked: bool  # Whether every file that differs has a new change time.


def rollback(fs: FileSystem, name: bytes, tree: FileTree | None = None) -> Replaced:
    """Return a branch, or else the main tree, to a snapshot."""
    source = snapshots.open_tree(fs, Kind.SNAPSHOT, name)
    return _replace(fs, tree or fs.main, source, "rollback")


def promote(fs: FileSystem, name: bytes) -> Replaced:
    """The branch becomes the main tree, and is a branch no more."""
    return _replace(fs, fs.main, snapshots.open_tree(fs, Kind.BRANCH, name), "promote")


def changes_between(old: BTree, new: BTree) -> Iterator[tuple[int, bytes | None]]:
    """Each entry that differs as (directory, name), and each inode that does as (number, None)."""
    latest = 0
    for key, _, _ in old.differences(new):
        number, kind, rest = items.split_key(key)
        if number != latest:
            latest = number
            yield number, None
        if kind == items.ENTRY:
            yield number, rest


def _replace(fs: FileSystem, tree: FileTree, source: FileTree, verb: str) -> Replaced:
    if tree.deleted:
        raise refuse(errno.ESTALE)
    catalog = fs.batch.catalog
    fs.flush()
    with marking_changes(fs, tree.record, source.record) as marked:
        # A tool that filled the image can be undone.
        snapshots.prepare(fs, Reserve.SOME, tree, source)
        name = snapshots.free_name(fs, f"before-{verb}-")
        with fs.store.transaction() as transaction:
            snapshots.fork(fs, transaction, tree.record, Kind.SNAPSHOT, name)
            record = tree.record._replace(root=marked.root, files=source.record.files)
            snapshots.store_without_orphans(fs, transaction, record, source.record)
            promoted = [source.record.key] if source.kind is Kind.BRANCH else []
            catalog.update(transaction, dict.fromkeys([*marked.draft_keys, *promoted]))
    tree.orphans.clear()
    fs.refresh_trees()
    fs.commit()
    return Replaced(name, marked.is_whole)
