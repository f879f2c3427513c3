"""Rollback and promotion: a writable tree takes the state of another, and its own is kept."""

import errno
import time
from collections.abc import Iterator
from itertools import chain, count
from typing import NamedTuple

from fusefs.fs import items, snapshots
from fusefs.fs.budget import Reserve
from fusefs.fs.catalog import Kind
from fusefs.fs.change_times import marking_changes
from fusefs.fs.limits import refuse
from fusefs.fs.tree import FileTree
from fusefs.fs.volume import Volume
from storage.nodes.btree import BTree

NOT_MARKED = (
    "the image is too full or damaged to give each restored file a new change time, so an "
    "incremental backup may miss some: make the next backup a full one"
)


class Replaced(NamedTuple):
    kept_as: bytes  # The snapshot that holds the state that was replaced.
    is_marked: bool  # Whether every file that differs has a new change time.


def rollback(volume: Volume, name: bytes, tree: FileTree | None = None) -> Replaced:
    """Return a branch, or else the main tree, to a snapshot."""
    source = snapshots.open_tree(volume, Kind.SNAPSHOT, name)
    return _replace(volume, tree or volume.main, source, "rollback")


def promote(volume: Volume, name: bytes) -> Replaced:
    """The branch becomes the main tree, and is a branch no more."""
    return _replace(volume, volume.main, snapshots.open_tree(volume, Kind.BRANCH, name), "promote")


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


def _replace(volume: Volume, tree: FileTree, source: FileTree, verb: str) -> Replaced:
    if tree.deleted:
        raise refuse(errno.ESTALE)
    catalog = volume.shared.catalog
    volume.flush()
    with marking_changes(volume, tree.record, source.record) as marked:
        # A tool that filled the image can be undone.
        snapshots.prepare(volume, Reserve.SOME, tree, source)
        name = _free_name(volume, time.strftime(f"before-{verb}-%Y%m%d-%H%M%S").encode())
        with volume.store.transaction() as transaction:
            snapshots.fork(volume, transaction, tree.record, Kind.SNAPSHOT, name)
            record = tree.record._replace(root=marked.root, files=source.record.files)
            snapshots.store_without_orphans(volume, transaction, record, source.record)
            promoted = [source.record.key] if source.kind is Kind.BRANCH else []
            catalog.update(transaction, dict.fromkeys([*marked.draft_keys, *promoted]))
    tree.orphans.clear()
    volume.refresh_trees()
    volume.commit()
    return Replaced(name, marked.is_whole)


def _free_name(volume: Volume, stem: bytes) -> bytes:
    names = chain([stem], (b"%s-%d" % (stem, number) for number in count(2)))
    return next(name for name in names if not volume.shared.catalog.get(Kind.SNAPSHOT, name))
