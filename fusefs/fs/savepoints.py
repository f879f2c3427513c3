"""Savepoints: references to earlier catalogs, which make many changes all or nothing.

While one is stored, an image opens as it was at the first.
"""

from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind, key_of
from fusefs.storage import NO_PAGE, BTreeWriter, PageId, Store, link_to, target_of
from fusefs.storage.errors import DamageError


def _key(depth: int) -> bytes:
    return depth.to_bytes(4, "big")


def saved_catalog(store: Store, depth: int = 0) -> PageId:
    link = store.tree(store.root(roots.SAVEPOINTS), roots.SAVEPOINTS).get(_key(depth))
    return target_of(link) if link else NO_PAGE


def has_main_tree(store: Store, catalog: PageId) -> bool:
    return store.tree(catalog, roots.CATALOG).get(key_of(Kind.MAIN, b"")) is not None


def begin(store: Store, depth: int) -> None:
    with store.transaction() as transaction:
        writer = BTreeWriter.at_root(transaction, roots.SAVEPOINTS)
        writer.update({_key(depth): link_to(transaction.roots[roots.CATALOG])})


def end(store: Store, depth: int, *, restore: bool) -> None:
    catalog = saved_catalog(store, depth) if restore else store.root(roots.CATALOG)
    if not has_main_tree(store, catalog):
        raise DamageError(
            "a transaction would end with no main tree: run `fusefs fsck -y` on a copy"
        )
    with store.transaction() as transaction:
        if restore:
            transaction.set_root(roots.CATALOG, catalog)
        if depth:
            BTreeWriter.at_root(transaction, roots.SAVEPOINTS).update({_key(depth): None})
        else:
            transaction.set_root(roots.SAVEPOINTS, NO_PAGE)
