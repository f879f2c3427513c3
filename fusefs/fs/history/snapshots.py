"""Making and deleting snapshots and branches. Each changes the catalog, and copies no tree."""

import errno
import os
import time

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import orphans
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.limits import MAX_NAME_BYTES, is_valid_name, refuse
from fusefs.storage import BTreeWriter, Reserve, Transaction

_COST_BYTES = 2 * LEAF_BYTES


def records(fs: FileSystem, kind: Kind) -> list[TreeRecord]:
    """Oldest first."""
    return sorted(fs.batch.catalog.records(kind), key=lambda record: record.tree_id)


def open_tree(fs: FileSystem, kind: Kind, name: bytes) -> FileTree:
    if kind is not Kind.MAIN:
        check_name(kind, name)
    tree = fs.tree(kind, name)
    if tree is None:
        noun = kind.name.lower()
        raise refuse(errno.ENOENT, f"there is no such {noun}: `fusefs {noun} list` shows them")
    return tree


def check_name(kind: Kind, name: bytes) -> None:
    noun = kind.name.lower()
    if len(name) > MAX_NAME_BYTES:
        raise refuse(errno.ENAMETOOLONG, f"a {noun}'s name cannot be over 255 bytes: shorten it")
    if not is_valid_name(name):
        raise refuse(
            errno.EINVAL,
            f"a {noun}'s name cannot be empty, . or .., or hold a slash: choose another",
        )


def create(fs: FileSystem, kind: Kind, name: bytes, source: FileTree) -> None:
    check_name(kind, name)
    if fs.batch.catalog.get(kind, name):
        noun = kind.name.lower()
        raise refuse(errno.EEXIST, f"a {noun} of that name exists: delete it, or choose another")
    if source.deleted:
        raise refuse(errno.ESTALE)
    prepare(fs, Reserve.ALL, source)
    with fs.store.transaction() as transaction:
        fork(fs, transaction, source.record, kind, name)
    fs.commit()


def delete(fs: FileSystem, kind: Kind, name: bytes) -> None:
    """This only unlinks the tree's root. The recycler does the rest."""
    record = open_tree(fs, kind, name).record
    fs.prepare(0, Reserve.NONE)
    with fs.store.transaction() as transaction:
        fs.batch.catalog.update(transaction, {record.key: None})
    fs.refresh_trees()
    fs.commit()


def prepare(fs: FileSystem, reserve: Reserve, *sources: FileTree) -> None:
    fs.flush()
    costs = (orphans.removal_cost(fs.store, source.record) for source in sources)
    fs.prepare(_COST_BYTES + sum(costs), reserve)


def fork(
    fs: FileSystem, transaction: Transaction, source: TreeRecord, kind: Kind, name: bytes
) -> TreeRecord:
    tree_id = fs.batch.catalog.take_number()
    record = TreeRecord(
        kind, name, source.root, tree_id, source.files, time.time_ns(), os.urandom(16)
    )
    return store_without_orphans(fs, transaction, record, source)


def store_without_orphans(
    fs: FileSystem, transaction: Transaction, record: TreeRecord, source: TreeRecord
) -> TreeRecord:
    """Link a tree under a record. The source's unlinked but open files are left out of it."""
    catalog = fs.batch.catalog
    catalog.update(transaction, {record.key: record})
    writer = BTreeWriter(transaction, record.root, roots.FILES)
    if removed := orphans.remove_from(fs.store, writer, source):
        record = record._replace(root=writer.root, files=max(0, record.files - removed))
        catalog.update(transaction, {record.key: record})
    return record
