"""Savepoints: references to earlier catalogs, which make many changes all or nothing.

While one is stored, an image opens as it was at the first.
"""

from fusefs.fs import roots
from fusefs.fs.catalog import Kind, key_of
from storage.errors import DamageError
from storage.nodes.btree import BTree
from storage.nodes.btree_writer import BTreeWriter
from storage.nodes.tree_node import link_to, target_of
from storage.page_id import NO_PAGE, PageId
from storage.store import Store


def _key(depth: int) -> bytes:
    return depth.to_bytes(4, "big")


def saved_catalog(store: Store, depth: int = 0) -> PageId:
    link = BTree(store.nodes, store.manager.roots[roots.SAVEPOINTS]).get(_key(depth))
    return target_of(link) if link else NO_PAGE


def has_main_tree(store: Store, catalog: PageId) -> bool:
    return BTree(store.nodes, catalog).get(key_of(Kind.MAIN, b"")) is not None


def begin(store: Store, depth: int) -> None:
    with store.transaction() as transaction:
        writer = BTreeWriter(transaction, transaction.roots[roots.SAVEPOINTS], roots.SAVEPOINTS)
        writer.update({_key(depth): link_to(transaction.roots[roots.CATALOG])})
        transaction.set_root(roots.SAVEPOINTS, writer.root)


def end(store: Store, depth: int, *, restore: bool) -> None:
    catalog = saved_catalog(store, depth) if restore else store.manager.roots[roots.CATALOG]
    if not has_main_tree(store, catalog):
        raise DamageError("a transaction would end with no main tree: run `fusefs fsck -y`")
    with store.transaction() as transaction:
        if restore:
            transaction.set_root(roots.CATALOG, catalog)
        if depth:
            root = transaction.roots[roots.SAVEPOINTS]
            BTreeWriter(transaction, root, roots.SAVEPOINTS).update({_key(depth): None})
        else:
            transaction.set_root(roots.SAVEPOINTS, NO_PAGE)
