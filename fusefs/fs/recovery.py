"""What a crash leaves above the journal: an unfinished transaction, orphans and drafts."""

from collections.abc import Callable

from fusefs.fs import savepoints
from fusefs.fs.batch import orphan_set
from fusefs.fs.batch.batch import Batch
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import orphans
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind
from fusefs.storage import NO_PAGE
from fusefs.storage.errors import DamageError

OpenTree = Callable[[Kind, bytes], FileTree | None]


def recover(batch: Batch, open_tree: OpenTree) -> None:
    """A writer removes all three. A reader only looks past the transaction."""
    store, catalog = batch.store, batch.catalog
    unfinished = savepoints.saved_catalog(store)
    catalog.older_root = unfinished
    if catalog.get(Kind.MAIN, b"") is None:
        # Its blocks may be garbage by now, and any write could land on what fsck can still save.
        raise DamageError("the image has lost its main tree: run `fusefs fsck -y` on a copy")
    if not store.writable:
        return
    catalog.older_root = NO_PAGE
    if unfinished != NO_PAGE:
        savepoints.end(store, 0, restore=True)
    orphan_set.replace_if_damaged(store)
    _delete_orphans(batch, open_tree)
    if drafts := [record.key for record in catalog.records(Kind.DRAFT)]:
        with store.transaction() as transaction:
            catalog.update(transaction, dict.fromkeys(drafts))


def _delete_orphans(batch: Batch, open_tree: OpenTree) -> None:
    found, catalog = orphan_set.candidates(batch.store), batch.catalog
    if not found:
        return
    records = [*catalog.records(Kind.MAIN), *catalog.records(Kind.BRANCH)]
    trees = [
        tree
        for record in records
        if record.tree_id in found and (tree := open_tree(record.kind, record.name))
    ]
    for tree in trees:
        tree.stored_orphans = found[tree.record.tree_id]
        orphans.delete_unheld(tree)
    batch.write()
    if not any(tree.released for tree in trees):
        with batch.store.transaction() as transaction:  # The rest name nothing any more.
            transaction.set_root(roots.ORPHANS, NO_PAGE)
        for tree in trees:
            tree.stored_orphans = set()
