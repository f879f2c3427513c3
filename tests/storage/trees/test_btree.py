import random

import pytest

from fusefs.storage.page_id import NO_PAGE
from fusefs.storage.trees import btree_writer
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.tree_node import PLAIN, TreeNode, link_to
from tests.storage.stores import OWNER, after_power_cut, assert_counts_match_links, contents, update

SLOTS = (1, 2, 3)


@pytest.fixture
def small_nodes(monkeypatch):
    """So that a few hundred items make a tree of several levels."""
    monkeypatch.setattr(btree_writer, "MAX_NODE_BYTES", 200)
    monkeypatch.setattr(btree_writer, "_MIN_NODE_BYTES", 40)
    monkeypatch.setattr(btree_writer, "_SPLIT_BYTES", 175)


def key_of(number):
    return b"%04d" % number


def tree_at(store, slot):
    return BTree(store.layers.nodes, store.layers.manager.roots[slot], OWNER)


def change_at_random(transaction, slot, model, rng):
    writer = BTreeWriter(transaction, transaction.roots[slot], OWNER)
    start, width = rng.randrange(2000), rng.choice((1, 10, 200, 2000))
    if rng.random() < 0.2:
        low, high = key_of(start), key_of(start + width)
        writer.delete_range(low, high)
        changes = {key: None for key in model if low <= key < high}
    else:
        block = link_to(transaction.write_block(b"data"))
        values = rng.choice(([None], [None, block], [block, PLAIN + rng.randbytes(30), PLAIN]))
        numbers = (start + rng.randrange(width) for _ in range(rng.choice((1, 5, 150))))
        changes = {key_of(number): rng.choice(values) for number in numbers}
        writer.update(changes)
    transaction.set_root(slot, writer.root)
    return {key: value for key, value in (model | changes).items() if value}


def assert_reads_match(store, models, rng):
    slot, other = rng.sample(SLOTS, 2)
    tree, mine, theirs = tree_at(store, slot), models[slot], models[other]
    low, high = sorted(key_of(rng.randrange(4000)) for _ in range(2))
    assert tree.get(low) == mine.get(low)
    assert list(tree.items(low, high)) == sorted(i for i in mine.items() if low <= i[0] < high)
    rows = ((key, mine.get(key), theirs.get(key)) for key in sorted(mine | theirs))
    assert list(tree.differences(tree_at(store, other))) == [r for r in rows if r[1] != r[2]]


@pytest.mark.parametrize("seed", range(4))
def test_trees_and_their_clones_match_dicts_and_count_every_link(store, small_nodes, seed):
    rng, models, tallest = random.Random(seed), {slot: {} for slot in SLOTS}, 0
    for step in range(1, 301):
        slot, other = rng.sample(SLOTS, 2)
        with store.transaction() as transaction:
            if rng.random() < 0.1:
                transaction.set_root(slot, transaction.roots[other])
                models[slot] = models[other]
            else:
                models[slot] = change_at_random(transaction, slot, models[slot], rng)
                tallest = max(tallest, transaction.read(transaction.roots[slot], TreeNode).level)
        assert_reads_match(store, models, rng)
        if not step % 15:
            rng.choice((store.sync, store.checkpoint))()
            store = after_power_cut(store)
            store.checkpoint()
            assert {slot: contents(store, slot) for slot in SLOTS} == models
            assert_counts_match_links(store)
    assert tallest >= 2
    with store.transaction() as transaction:
        for slot in SLOTS:
            transaction.set_root(slot, NO_PAGE)
    assert_counts_match_links(store)


def test_a_change_rewrites_one_private_node_or_one_shared_path(store, small_nodes):
    def installs(value):
        before = store.layers.nodes.counters["installs"]
        update(store, {key_of(500): value})
        return store.layers.nodes.counters["installs"] - before

    update(store, {key_of(number): b"\0a" for number in range(3000)})
    height = store.layers.nodes.read(store.layers.manager.roots[1], TreeNode).level + 1
    assert installs(b"\0b") == 1
    with store.transaction() as transaction:
        transaction.set_root(2, transaction.roots[1])
    assert [installs(b"\0c"), installs(b"\0d"), installs(b"\0d")] == [height, 1, 0]
    assert height >= 3
    assert tree_at(store, 2).get(key_of(500)) == b"\0b"
