"""A read of data that is stored as it is fetches and verifies little more than it asks for."""

import random
from dataclasses import replace

import pytest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.header import Settings
from fusefs.storage.file_block.parts import PART_BYTES
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.store import Store
from fusefs.storage.trees import page_sums
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.by_block import listed_blocks
from fusefs.storage.trees.tree_node import link_to
from tests.crash.faulty_io import FaultyPageIO
from tests.samples.documented_reader import Image
from tests.storage.stores import CACHE_BYTES

NOISE = random.Random(0).randbytes(65_536)
either_form = pytest.mark.parametrize("has_sums", [True, False], ids=["bare", "in parts"])


def holding(*blocks, has_sums=True, copies=1):
    store = Store.create(FaultyPageIO(), CACHE_BYTES, Settings(copies=copies))
    if not has_sums:
        store.layers.blocks.header = replace(store.header, features=0)
    store.checkpoint()
    with store.transaction() as transaction:
        writer = store.block_writer(transaction)
        ids = [writer.write(block) for block in blocks]
        writer.finish()
        BTreeWriter.at_root(transaction, 6).update({b"%d" % it: link_to(it) for it in ids})
    store.checkpoint()
    return store, ids


def read(store, *ranges):
    pieces = []
    store.data_blocks.read_ranges(list(ranges), pieces)
    return b"".join(pieces)


def cost(store, *ranges):
    """The host's calls and bytes."""
    counters = store.layers.pages.io_counters
    before = counters.copy()
    read(store, *ranges)
    return counters["reads"] - before["reads"], counters["read_bytes"] - before["read_bytes"]


def flip(store, page_id, at):
    store.io.data[store.layers.blocks.find(page_id).offset + at] ^= 1


@either_form
@pytest.mark.parametrize("size", [2 * PART_BYTES + 1, 3 * PART_BYTES, 50_001, 65_536])
def test_any_range_is_the_data_and_costs_little_more_than_its_size(size, has_sums):
    rng, data = random.Random(size), NOISE[:size]
    store, (block,) = holding(data, has_sums=has_sums)
    assert store.read_block(block) == read(store, (block, 0, size)) == data
    for _ in range(100):
        start, end = sorted(rng.sample([*range(0, size, 4096), rng.randrange(1, 4096), size], 2))
        assert read(store, (block, start, end)) == data[start:end]
        assert cost(store, (block, start, end))[1] <= end - start + 3 * PART_BYTES
    with pytest.raises(DamageError):
        read(store, (block, size - 1, size + 1))


def test_a_page_costs_the_host_one_page_whatever_was_written_beside_it():
    store, ids = holding(b"text " * 999, NOISE, NOISE[:20_001], NOISE[::-1])
    for block in ids[1::2]:
        for start in range(0, len(NOISE), PAGE_SIZE):
            assert cost(store, (block, start, start + PAGE_SIZE)) == (1, PAGE_SIZE)


@either_form
def test_neighbouring_blocks_cost_the_host_one_call(has_sums):
    store, ids = holding(NOISE, NOISE[::-1], NOISE, has_sums=has_sums)
    ranges = (ids[0], 50_000, 65_536), (ids[1], 0, 65_536), (ids[2], 0, 50_000)
    assert read(store, *ranges) == NOISE[50_000:] + NOISE[::-1] + NOISE[:50_000]
    assert cost(store, *ranges)[0] == 1


@either_form
@pytest.mark.parametrize("at", [PART_BYTES + 8, 2 * PART_BYTES + 15])
def test_damage_fails_its_own_part_and_the_whole(at, has_sums):
    store, (block,) = holding(NOISE, has_sums=has_sums)
    flip(store, block, at)
    assert read(store, (block, 0, PART_BYTES)) == NOISE[:PART_BYTES]
    for start, end in ((at - 16, at + 1), (0, len(NOISE))):
        with pytest.raises(DamageError):
            read(store, (block, start, end))


@either_form
@pytest.mark.parametrize("end", [100, 65_536])
def test_a_second_copy_is_read_and_heals_the_first(end, has_sums):
    store, (block,) = holding(NOISE, has_sums=has_sums, copies=2)
    flip(store, block, 5)
    assert read(store, (block, 0, end)) == NOISE[:end]
    store.checkpoint()
    blocks = store.layers.blocks
    assert not blocks.reader.bad_copies(blocks.find(block))


def test_what_an_earlier_write_of_the_same_block_left_does_not_pass_for_it():
    store, (block,) = holding(NOISE, has_sums=False)
    image, blocks = store.io.data, store.layers.blocks
    first = blocks.find(block)
    earlier = image[first.offset : first.offset + first.stored_bytes]
    blocks.write(block, NOISE[::-1], mirrored=False)
    store.checkpoint()
    image[blocks.find(block).offset : blocks.find(block).offset + len(earlier)] = earlier
    with pytest.raises(DamageError):
        read(store, (block, 0, 100))


def test_the_sums_are_as_documented_and_go_with_their_blocks():
    store, ids = holding(NOISE, NOISE[:20_001], NOISE[:5000], b"text " * 9999)
    assert Image(bytes(store.io.data)).checked_sums() == 2
    with store.transaction() as transaction:
        BTreeWriter.at_root(transaction, 6).update({b"%d" % ids[0]: None})
    store.layers.recycler.step()
    assert list(listed_blocks(store.layers.manager, page_sums.SUMS_ROOT, 10)) == [[ids[1]]]


def test_reading_and_writing_go_on_when_the_sums_are_lost():
    store, (block,) = holding(NOISE)
    for offset in store.layers.blocks.find(store.root(page_sums.SUMS_ROOT)).places:
        store.io.data[offset] ^= 1
    store = Store.open(store.io, CACHE_BYTES)
    with store.transaction() as transaction:
        writer = store.block_writer(transaction)
        other = writer.write(NOISE[::-1])
        writer.finish()
    store.layers.blocks.place_staged()
    assert read(store, (block, 10, 20), (other, 0, 5)) == NOISE[10:20] + NOISE[::-1][:5]
