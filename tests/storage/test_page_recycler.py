import pytest

from fusefs.storage.dedup import DEDUP_ROOT
from fusefs.storage.page_id import NO_PAGE
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.tree_node import PLAIN, link_to
from tests.storage.stores import (
    OWNER,
    after_power_cut,
    assert_counts_match_links,
    drain,
    update,
)

BLOCK_COUNT = 3000


@pytest.fixture
def doomed(store):
    """The blocks of a tree that has just lost its last link. The first is linked elsewhere too."""
    with store.transaction() as transaction:
        pages = [transaction.write_block(b"%d" % number) for number in range(BLOCK_COUNT)]
        writer = BTreeWriter(transaction, NO_PAGE, OWNER)
        writer.update({b"%d" % page_id: link_to(page_id) for page_id in pages})
        transaction.set_root(1, writer.root)
    update(store, {b"shared": link_to(pages[0])}, slot=2)
    store.checkpoint()
    with store.transaction() as transaction:
        transaction.set_root(1, NO_PAGE)
    return pages


def test_steps_are_bounded_and_free_only_what_nothing_else_links_to(store, doomed):
    told, counts = [], store.layers.manager.counts
    update(store, {b"key": PLAIN}, DEDUP_ROOT)
    store.layers.dedup.forget = lambda _, pages: told.extend(pages)
    assert counts.allocated > BLOCK_COUNT
    while store.layers.recycler.has_work:
        before = counts.allocated
        store.layers.recycler.step()
        assert 0 < before - counts.allocated <= 128
    assert sorted(told) == doomed[1:]
    assert store.layers.blocks.read(doomed[0]) == b"0"
    assert_counts_match_links(store)


@pytest.mark.parametrize("commit", ["sync", "checkpoint"])
def test_it_resumes_after_each_of_many_crashes(store, doomed, commit):
    for _ in range(6):
        store.layers.recycler.step()
        getattr(store, commit)()
        store = after_power_cut(store)
        assert store.layers.recycler.has_work
    drain(store)
    assert not any(map(store.layers.blocks.find, doomed[1:]))
    assert_counts_match_links(store)
