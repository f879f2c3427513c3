"""Making and deleting snapshots and branches. Each changes the catalog, and copies no tree."""

import errno
import os
import time

from fusefs.fs import orphans, roots
from fusefs.fs.budget import LEAF_BYTES, Reserve
from fusefs.fs.catalog import Kind, TreeRecord
from fusefs.fs.limits import MAX_NAME_BYTES, is_valid_name, refuse
from fusefs.fs.tree import FileTree
from fusefs.fs.volume import Volume
from storage.nodes.btree_writer import BTreeWriter
from storage.transaction import Transaction

_COST_BYTES = 2 * LEAF_BYTES


def records(volume: Volume, kind: Kind) -> list[TreeRecord]:
    """Oldest first."""
    return sorted(volume.shared.catalog.records(kind), key=lambda record: record.tree_id)


def open_tree(volume: Volume, kind: Kind, name: bytes) -> FileTree:
    if kind is not Kind.MAIN:
        check_name(kind, name)
    tree = volume.tree(kind, name)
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


def create(volume: Volume, kind: Kind, name: bytes, source: FileTree) -> None:
    check_name(kind, name)
    if volume.shared.catalog.get(kind, name):
        noun = kind.name.lower()
        raise refuse(errno.EEXIST, f"a {noun} of that name exists: delete it, or choose another")
    if source.deleted:
        raise refuse(errno.ESTALE)
    prepare(volume, Reserve.ALL, source)
    with volume.store.transaction() as transaction:
        fork(volume, transaction, source.record, kind, name)
    volume.commit()


def delete(volume: Volume, kind: Kind, name: bytes) -> None:
    """This only unlinks the tree's root. The recycler does the rest."""
    record = open_tree(volume, kind, name).record
    volume.prepare(0, Reserve.NONE)
    with volume.store.transaction() as transaction:
        volume.shared.catalog.update(transaction, {record.key: None})
    volume.refresh_trees()
    volume.commit()


def prepare(volume: Volume, reserve: Reserve, *sources: FileTree) -> None:
    volume.flush()
    costs = (orphans.removal_cost(volume.store, source.record) for source in sources)
    volume.prepare(_COST_BYTES + sum(costs), reserve)


def fork(
    volume: Volume, transaction: Transaction, source: TreeRecord, kind: Kind, name: bytes
) -> TreeRecord:
    tree_id = volume.shared.catalog.take_number()
    record = TreeRecord(
        kind, name, source.root, tree_id, source.files, time.time_ns(), os.urandom(16)
    )
    return store_without_orphans(volume, transaction, record, source)


def store_without_orphans(
    volume: Volume, transaction: Transaction, record: TreeRecord, source: TreeRecord
) -> TreeRecord:
    """Link a tree under a record. The source's unlinked but open files are left out of it."""
    catalog = volume.shared.catalog
    catalog.update(transaction, {record.key: record})
    writer = BTreeWriter(transaction, record.root, roots.FILES)
    if removed := orphans.remove_from(volume.store, writer, source):
        record = record._replace(root=writer.root, files=max(0, record.files - removed))
        catalog.update(transaction, {record.key: record})
    return record
