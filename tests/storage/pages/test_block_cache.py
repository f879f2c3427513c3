import random

import pytest

from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.page_cache import PageCache
from fusefs.storage.pages.page_io import PAGE_SIZE


@pytest.fixture
def cache():
    return BlockCache(PageCache(MemoryPageIO(bytes(12 * PAGE_SIZE)), limit_pages=4))


def test_a_block_within_a_page_is_the_pages_own_memory(cache):
    with cache.get(100, 50) as block:
        assert block.data.obj is block.pages[0].data


def test_a_span_that_is_still_held_is_copied_back_by_a_flush(cache):
    with cache.get(PAGE_SIZE - 2, 4) as block:
        block.data[:] = b"span"
        block.mark_dirty()
        cache.flush()
        assert cache.pages.io.data[PAGE_SIZE - 3 : PAGE_SIZE + 3] == b"\0span\0"


def test_for_write_reads_only_the_pages_that_it_covers_in_part(cache):
    with cache.get(1, 4 * PAGE_SIZE, for_write=True):
        assert cache.pages.io_counters["reads"] == 2


def test_an_overlapping_request_is_an_error_and_a_touching_one_is_not(cache):
    with cache.get(100, 100), cache.get(200, 100):
        for request in (cache.get, cache.read, cache.read_uncached):
            with pytest.raises(RuntimeError, match="overlap"):
                request(99, 2)


@pytest.mark.parametrize("seed", range(3))
def test_random_ranges_match_a_bytearray(cache, seed):
    rng, model = random.Random(seed), bytearray(12 * PAGE_SIZE)
    for _ in range(500):
        offset, size = rng.randrange(8 * PAGE_SIZE), rng.choice((1, 100, PAGE_SIZE, 10_000))
        if rng.random() < 0.5:
            assert cache.read(offset, size) == model[offset : offset + size]
            continue
        with cache.get(offset, size, for_write=rng.random() < 0.5) as block:
            block.data[:] = model[offset : offset + size] = rng.randbytes(size)
            block.mark_dirty()
    cache.flush()
    assert cache.pages.io.data == model


def test_small_blocks_that_were_packed_together_are_read_and_written_together(cache):
    counters = cache.pages.io_counters
    cache.write(0, [b"a" * 5000], 5000)
    cache.write(2, [b"b" * 5000], 5000)
    cache.flush()
    assert counters["writes"] == 1
    cache.pages.forget(0, 4)
    assert (cache.read(100, 4500), cache.read(4600, 400)) == (b"a" * 4500, b"a" * 400)
    assert counters["reads"] == 1
