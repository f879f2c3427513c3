"""Drafts: hidden trees that keep a state alive, or in which one is built. None outlives a crash."""

from contextlib import suppress

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.records.catalog import Kind, TreeRecord, make_empty_tree


def add(fs: FileSystem, source: TreeRecord | None) -> TreeRecord:
    """A fork of a stored tree, or an empty one."""
    fs.prepare(3 * LEAF_BYTES)
    catalog = fs.batch.catalog
    tree_id = catalog.take_number()
    with fs.store.transaction() as transaction:
        root = source.root if source else make_empty_tree(transaction, 0, 0, 0)
        files = source.files if source else 1
        record = TreeRecord(Kind.DRAFT, b"%d" % tree_id, root, tree_id, files, 0, bytes(16))
        catalog.update(transaction, {record.key: record})
    return record


def drop(fs: FileSystem, record: TreeRecord) -> None:
    with suppress(OSError):  # One that stays goes when the image is next opened.
        snapshots.delete(fs, Kind.DRAFT, record.name)
