import random

import pytest

from fusefs.storage.trees.sparse_bitmap import BITS_PER_LEAF, SparseBitmap
from tests.storage.stores import after_power_cut, assert_counts_match_links

BITMAP = SparseBitmap(3)


def members(store):
    return list(BITMAP.members(store.layers.nodes, store.layers.manager.roots))


@pytest.mark.parametrize("seed", range(2))
def test_it_matches_a_set_across_replays_and_checkpoints(store, seed):
    rng, model = random.Random(seed), set()
    starts = (0, BITS_PER_LEAF - 10, 1 << 40, 1 << 70)
    for _ in range(60):
        numbers = {rng.choice(starts) + rng.randrange(20) for _ in range(rng.randrange(40))}
        adds = rng.random() < 0.4
        with store.transaction() as transaction:
            (BITMAP.add if adds else BITMAP.remove)(transaction, numbers)
        model = model | numbers if adds else model - numbers
        if rng.random() < 0.3:
            rng.choice((store.sync, store.checkpoint))()
            store = after_power_cut(store)
        assert members(store) == sorted(model)
    assert_counts_match_links(store)


def test_the_directory_outgrows_one_node_and_empty_leaves_are_freed(store):
    numbers = range(0, 2000 * BITS_PER_LEAF, BITS_PER_LEAF)
    with store.transaction() as transaction:
        BITMAP.add(transaction, numbers)
    assert members(store) == list(numbers)
    assert store.layers.manager.counts.allocated > len(numbers) + 2
    with store.transaction() as transaction:
        BITMAP.remove(transaction, numbers)
    assert store.layers.manager.counts.allocated == 1
