import pytest

from fusefs.storage.pages.page_cache import PageCache
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.crash.faulty_io import FaultyPageIO


@pytest.fixture
def cache():
    return PageCache(FaultyPageIO(bytes(16 * PAGE_SIZE)), limit_pages=3)


def touch(cache, *numbers):
    """Returns those that had to be read."""
    missed = []
    for number in numbers:
        reads = cache.io_counters["reads"]
        cache.release(cache.get(number))
        missed += [number] * (cache.io_counters["reads"] - reads)
    return missed


def dirty(cache, *numbers):
    for number in numbers:
        page = cache.get(number, for_write=True)
        page.data[0] = number
        cache.mark_dirty(page)
        cache.release(page)


def writes(cache):
    return [(event.page, event.count) for event in cache.io.events if event.kind == "write"]


def test_the_least_recently_used_page_goes_first(cache):
    assert touch(cache, 1, 2, 3, 1, 4, 1, 3, 2) == [1, 2, 3, 4, 2]


def test_pinned_pages_stay_and_do_not_count_against_the_limit(cache):
    pinned = [cache.get(number) for number in range(5)]
    assert touch(cache, 10, 11, 12, 10, 11, 12) == [10, 11, 12]
    assert all(cache.get(page.number) is page for page in pinned)


def test_for_write_skips_the_read_and_leaves_no_blank_page_behind(cache):
    cache.release(cache.get(1, for_write=True))
    assert cache.io_counters["reads"] == 0
    assert touch(cache, 1) == [1]


def test_a_dirty_page_is_written_when_it_is_evicted(cache):
    dirty(cache, 7)
    touch(cache, 1, 2)
    assert not writes(cache)
    touch(cache, 3)
    assert writes(cache) == [(7, 1)]
    assert cache.get(7).data[0] == 7


def test_flush_writes_neighbours_together_and_only_once(cache):
    dirty(cache, 5, 9, 4)
    cache.flush()
    cache.flush()
    assert writes(cache) == [(4, 2), (9, 1)]


def test_runs_agree_with_cached_pages_and_evict_nothing(cache):
    touch(cache, 0)
    dirty(cache, 5)
    assert cache.read_run(4, 8)[PAGE_SIZE] == 5
    cache.write_run(4, [b"x" * PAGE_SIZE] * 8, 8 * PAGE_SIZE)
    cache.flush()
    assert cache.get(5).data == b"x" * PAGE_SIZE
    assert not touch(cache, 0)


def test_a_failed_write_stays_dirty(cache):
    dirty(cache, 5)
    cache.io.fail = lambda _, number: number == 0
    with pytest.raises(OSError, match="Input/output"):
        cache.flush()
    cache.flush()
    assert len(writes(cache)) == 2


def test_a_failed_sync_is_never_tried_again(cache):
    cache.io.fail = lambda _, number: number == 0
    for action in (
        cache.sync,
        cache.sync,
        lambda: cache.write_run(0, [bytes(PAGE_SIZE)], PAGE_SIZE),
    ):
        with pytest.raises(OSError, match="could not be synced"):
            action()
    assert cache.io.calls == 1
