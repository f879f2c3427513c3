"""What a crash leaves above the journal: an unfinished transaction, orphans and drafts."""

from collections.abc import Callable

from fusefs.fs import orphans, roots, savepoints
from fusefs.fs.catalog import Kind
from fusefs.fs.tree import FileTree, Shared
from storage.errors import DamageError
from storage.page_id import NO_PAGE

OpenTree = Callable[[Kind, bytes], FileTree | None]


def recover(shared: Shared, open_tree: OpenTree, flush: Callable[[], None]) -> None:
    """A writer removes all three. A reader only looks past the transaction."""
    store, catalog = shared.store, shared.catalog
    unfinished = savepoints.saved_catalog(store)
    catalog.older_root = unfinished
    if catalog.get(Kind.MAIN, b"") is None:
        # Its blocks may be garbage by now, and any write could land on what fsck can still save.
        raise DamageError("the image has lost its main tree: run `fusefs fsck -y`")
    if not store.writable:
        return
    catalog.older_root = NO_PAGE
    if unfinished != NO_PAGE:
        savepoints.end(store, 0, restore=True)
    orphans.replace_damaged_set(store)
    _delete_orphans(shared, open_tree, flush)
    if drafts := [record.key for record in catalog.records(Kind.DRAFT)]:
        with store.transaction() as transaction:
            catalog.update(transaction, dict.fromkeys(drafts))


def _delete_orphans(shared: Shared, open_tree: OpenTree, flush: Callable[[], None]) -> None:
    found, catalog = orphans.candidates(shared.store), shared.catalog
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
    flush()
    if not any(tree.released for tree in trees):
        with shared.store.transaction() as transaction:  # The rest name nothing any more.
            transaction.set_root(roots.ORPHANS, NO_PAGE)
        for tree in trees:
            tree.stored_orphans = set()
