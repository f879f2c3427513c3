"""The changes of the catalog that share a tree under another record, or drop one."""

import os
import time
from collections.abc import Container, Iterable, Sequence
from itertools import chain, count

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import orphans
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind, TreeRecord, host_base_name
from fusefs.storage import BTreeWriter, Feature, Reserve, Transaction


def free_name(fs: FileSystem, prefix: bytes, taken: Container[bytes] = ()) -> bytes:
    """A name for a snapshot, after the time."""
    stem = prefix + time.strftime("%Y%m%d-%H%M%S").encode()
    names = chain([stem], (b"%s-%d" % (stem, number) for number in count(2)))
    return next(it for it in names if not (it in taken or fs.batch.catalog.get(Kind.SNAPSHOT, it)))


def prepare(
    fs: FileSystem, reserve: Reserve, sources: Iterable[FileTree], more_bytes: int = 0
) -> None:
    fs.flush()
    costs = (orphans.removal_cost(fs.store, source.record) for source in sources)
    is_lazy = bool(fs.store.header.features & Feature.LAZY_TREES)
    fs.prepare((2 + 2 * is_lazy) * LEAF_BYTES + sum(costs) + more_bytes, reserve)


def share(
    fs: FileSystem,
    transaction: Transaction,
    source: TreeRecord,
    kind: Kind,
    name: bytes,
    flags: int = 0,
    *,
    is_plain: bool = False,
) -> TreeRecord:
    """That of a lazy tree is lazy, with a base of its own, unless it `is_plain`."""
    tree_id = fs.batch.catalog.take_number()
    record = TreeRecord(
        kind, name, source.root, tree_id, source.files, time.time_ns(), os.urandom(16)
    )
    if kind is Kind.SNAPSHOT:
        record = record._replace(flags=flags, source_id=source_id_of(fs, source))
    if not is_plain and (base := fs.batch.catalog.host_base(source.tree_id)):
        base = base._replace(name=host_base_name(tree_id), tree_id=fs.batch.catalog.take_number())
        fs.batch.catalog.update(transaction, {base.key: base})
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


def drop(fs: FileSystem, keys: Sequence[bytes]) -> None:
    """All or none. This only unlinks the trees' roots, and the recycler does the rest."""
    catalog = fs.store.tree(fs.batch.catalog.root, roots.CATALOG)
    leaves = {catalog.path_to(key)[-1] for key in keys}
    fs.prepare(LEAF_BYTES * (len(leaves) - 1), Reserve.NONE)  # Every grant has room for one.
    with fs.store.transaction() as transaction:
        fs.batch.catalog.update(transaction, dict.fromkeys(keys))
    fs.refresh_trees()
    fs.commit()


def source_id_of(fs: FileSystem, source: TreeRecord) -> int:
    return source.tree_id if source.kind is Kind.BRANCH and fs.store.header.version > 1 else 0
