import random

import pytest

from fusefs.storage.counts.data_map import DataMap
from fusefs.storage.counts.space_map import KEYS_PER_BITMAP
from fusefs.storage.page_id import FIRST_DATA_KEY


def set_count(counts, key, count):
    counts.set_counts({key: count}, bool(count) - bool(counts.count(key)))


def reloaded(store, counts):
    counts.save()
    return DataMap(store.layers.blocks, counts.encode_root())


@pytest.mark.parametrize("seed", range(2))
def test_counts_match_a_dict_through_overflow_and_extension(store, seed):
    rng, counts, model = random.Random(seed), DataMap(store.layers.blocks), {}
    for _ in range(3):
        counts.extend()
    keys = rng.sample(range(FIRST_DATA_KEY, FIRST_DATA_KEY + 3 * KEYS_PER_BITMAP), 3000)
    for _ in range(6):
        for key in rng.sample(keys, 1500):
            model[key] = rng.choice((0, 1, 2, 3, 4, (1 << 32) - 1))
            set_count(counts, key, model[key])
        counts = reloaded(store, counts)
        assert {key: counts.count(key) for key in model} == model
        overflow = {key: count for _, items in counts.overflow.walk() for key, count in items}
        assert overflow == {key: count for key, count in model.items() if count > 2}
        used = [key for index in range(3) for key in counts.used_keys(index)]
        assert used == sorted(key for key in model if model[key])
        assert counts.allocated == len(used)
    assert counts.metadata.allocated > 8
    for key in model:
        set_count(counts, key, 0)
    assert reloaded(store, counts).metadata.allocated == 1  # The bitmap that counts itself.


def test_the_search_roves_on_and_a_full_map_extends(store):
    counts, keys = DataMap(store.layers.blocks), []
    for _ in range(KEYS_PER_BITMAP + 1):
        keys.append(counts.find_free())
        set_count(counts, keys[-1], len(keys) % 4)
    assert keys == list(range(FIRST_DATA_KEY, FIRST_DATA_KEY + KEYS_PER_BITMAP + 1))
    assert (counts.bitmap_count, counts.laps) == (2, 0)


def test_a_mostly_free_map_starts_a_new_lap_and_skips_keys_in_use(store):
    counts = DataMap(store.layers.blocks)
    set_count(counts, counts.find_free(), 2)
    for _ in range(KEYS_PER_BITMAP - 1):
        counts.find_free()
    assert (counts.find_free(), counts.bitmap_count, counts.laps) == (FIRST_DATA_KEY + 1, 1, 1)


def test_changes_gather_until_commit_and_then_shadow_the_bitmap(store):
    counts, blocks = store.layers.manager.counts, store.layers.blocks
    key, places = counts.find_free(), []
    for count in (1, 2):
        writes = blocks.counters["writes"]
        set_count(counts, key, count)
        assert blocks.counters["writes"] == writes
        store.checkpoint()
        places.append(blocks.find(counts.index.get(0)).offset)
    assert places[0] != places[1]
