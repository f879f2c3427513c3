import errno
import random

import pytest

from fusefs.storage.pages.backends.s3.layout import MAX_PAGES, REGION_PAGES, TABLE_REGIONS
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.storage.pages.backends.s3.documented_reader import read_bucket
from tests.storage.pages.backends.s3.filling import MIB_PAGES, filled
from tests.storage.pages.backends.s3.memory_store import pages


@pytest.mark.parametrize("writable", [True, False])
def test_a_missing_image_is_not_found_and_not_made(bucket, writable):
    with pytest.raises(FileNotFoundError):
        bucket.open(writable=writable)
    assert not bucket.objects


def test_create_makes_an_empty_image_and_keeps_one_that_exists(bucket):
    io = bucket.open(create=True)
    assert io.page_count() == 0
    io.close()
    filled(bucket, 1).close()
    assert bucket.open(create=True).read(255, 9) == pages(1)


def test_the_caller_may_reuse_its_buffer(bucket):
    io, data = filled(bucket, 1), bytearray(pages(7))
    io.write(5, data)
    data[:] = pages(8)
    assert io.read(4, 3) == pages(1, 7, 1)


def test_one_write_may_exceed_a_pack(bucket):
    io, data = bucket.open(create=True), random.Random(0).randbytes(20 << 20)
    io.resize(REGION_PAGES * 2)
    io.write(REGION_PAGES - 100, data)
    io.sync()
    assert bucket.open(writable=False).read(REGION_PAGES - 100, 20 * MIB_PAGES) == data


def test_close_does_not_sync(bucket):
    io = filled(bucket, 1)
    io.write(0, pages(9) * MIB_PAGES)
    io.close()
    assert bucket.open().read(0, MIB_PAGES) == pages(1) * MIB_PAGES


def test_pages_cut_off_come_back_as_zeros(bucket):
    io = filled(bucket, 1)
    io.resize(2)
    io.resize(MIB_PAGES)
    io.sync()
    assert bucket.open(writable=False).read(0, MIB_PAGES) == pages(1, 1) + pages(0) * 254


def test_growth_past_the_layout_is_no_space(bucket):
    with pytest.raises(OSError) as caught:
        bucket.open(create=True).resize(MAX_PAGES + 1)
    assert caught.value.errno == errno.ENOSPC


def test_a_small_sync_is_one_request_and_an_empty_one_none(bucket):
    io = filled(bucket, 1)
    io.connection.log.clear()
    io.write(100, pages(9))
    io.sync()
    io.sync()
    assert io.connection.log == [("PUT", "head")]


def test_bulk_data_travels_in_large_requests_both_ways(bucket):
    writer = filled(bucket, 64)
    assert len([key for _, key in writer.connection.log if key.startswith("data/")]) == 8 + 2
    reader = bucket.open(writable=False)
    for page in range(0, 64 * MIB_PAGES, 32):
        assert reader.read(page, 32) == pages(page // MIB_PAGES + 1) * 32
    assert len(reader.connection.log) < 40
    assert reader.connection.fetched_bytes < 65 << 20


def test_the_cache_stays_within_its_setting(bucket):
    filled(bucket, 40).close()
    reader = bucket.open(writable=False, cache_mib=16)
    for _ in range(2):
        for number in range(40):
            assert reader.read(number * MIB_PAGES, MIB_PAGES) == pages(number + 1) * MIB_PAGES
            assert reader.chunks.used_bytes <= 16 << 20
    assert reader.connection.fetched_bytes > 60 << 20


def test_opening_and_reading_do_not_follow_the_size_of_the_image(bucket):
    page_count, table_pages = (100 << 40) // PAGE_SIZE, REGION_PAGES * TABLE_REGIONS
    io = bucket.open(create=True)
    io.resize(page_count)
    for number in range(400):
        io.write(number * table_pages + 99, pages(number % 255 + 1))
    io.sync()
    reader = bucket.open(writable=False)
    assert reader.connection.log == [("GET", "head")]
    assert reader.read(300 * table_pages + 98, 3) == pages(0, 46, 0)
    assert len(reader.connection.log) == 4
    assert reader.connection.fetched_bytes < 32 << 10
    assert len(read_bucket(bucket.objects)[1]) == 400
    io.resize(0)
    io.close()
    bucket.collect()
    assert list(bucket.objects) == ["head"]


def test_a_reader_only_reads_and_keeps_its_state_while_the_writer_goes_on(bucket):
    writer = filled(bucket, 10)
    reader = bucket.open(writable=False)
    writer.write(0, pages(99) * 10 * MIB_PAGES)
    writer.resize(MIB_PAGES)
    writer.sync()
    writer.close()
    assert reader.read(9 * MIB_PAGES - 1, 2) == pages(9, 10)
    with pytest.raises(OSError) as caught:
        reader.write(0, pages(1))
    assert caught.value.errno == errno.EROFS
    reader.close()
    assert {method for method, _ in reader.connection.log} == {"GET"}


def test_after_a_failed_sync_nothing_is_published_and_everything_is_still_read(bucket):
    io = filled(bucket, 1)
    io.write(0, pages(9) * MIB_PAGES)
    io.connection.requests_left = 0
    with pytest.raises(OSError, match="unavailable"):
        io.sync()
    io.connection.requests_left = float("inf")
    with pytest.raises(OSError, match="unavailable"):
        io.sync()
    assert io.read(0, MIB_PAGES) == pages(9) * MIB_PAGES
    io.close()
    assert bucket.open().read(0, MIB_PAGES) == pages(1) * MIB_PAGES


def test_a_read_that_failed_in_an_outage_works_afterwards(bucket):
    filled(bucket, 2).close()
    reader = bucket.open(writable=False)
    assert reader.read(40, 1) == pages(1)
    reader.connection.requests_left = 0
    with pytest.raises(OSError) as caught:
        reader.read(500, 1)
    assert caught.value.errno == errno.ETIMEDOUT
    reader.connection.requests_left = float("inf")
    assert reader.read(500, 1) == pages(2)
