"""What the tests of a whole store share."""

from collections import Counter

from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.store import Store
from fusefs.storage.trees.btree_writer import BTreeWriter
from tests.crash.faulty_io import Fate, FaultyPageIO

CACHE_BYTES = 256 << 10
OWNER = 7


def after_power_cut(store):
    return Store.open(FaultyPageIO(store.io.cut_now(fate=Fate.DROP_ALL)), CACHE_BYTES)


def update(store, changes, slot=1):
    with store.transaction() as transaction:
        writer = BTreeWriter(transaction, transaction.roots[slot], OWNER)
        writer.update(changes)
        transaction.set_root(slot, writer.root)


def contents(store, slot=1):
    return dict(store.tree(store.root(slot), OWNER).items())


def drain(store):
    while store.layers.recycler.has_work:
        store.layers.recycler.step()


def assert_counts_match_links(store):
    """Recycle everything, then recount every reference from the roots."""
    drain(store)
    links, stack = Counter(), [root for root in store.layers.manager.roots if root]
    while stack:
        page_id = stack.pop()
        links[page_id] += 1
        if links[page_id] == 1 and (node := store.layers.nodes.read_any(page_id)):
            stack += node.links()
    counts = store.layers.manager.counts
    assert {page_id: counts.count(page_id & KEY_MASK) - 1 for page_id in links} == links
    assert counts.allocated == len(links)
