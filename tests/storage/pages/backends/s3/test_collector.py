import errno
import random

import pytest

from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.pages.backends.s3 import layout
from fusefs.storage.pages.layout import HEADER_PAGES, SUPERBLOCK_PAGES
from tests.storage.pages.backends.s3.documented_reader import read_bucket
from tests.storage.pages.backends.s3.filling import MIB_PAGES, filled
from tests.storage.pages.backends.s3.memory_store import GRACE_SECONDS, Connection, pages


def overwrite(bucket, value):
    io = bucket.open()
    io.write(0, pages(value) * io.page_count())
    io.sync()
    io.close()


def test_replaced_objects_outlast_the_grace_period_and_no_more(bucket):
    filled(bucket, 2).close()
    early, late = bucket.open(writable=False), bucket.open(writable=False)
    bucket.now += 10 * GRACE_SECONDS
    overwrite(bucket, 9)
    bucket.now += GRACE_SECONDS - 1
    bucket.open().close()
    assert early.read(300, 1) == pages(2)
    bucket.now += 1
    bucket.open().close()
    assert set(bucket.objects) == read_bucket(bucket.objects)[2]
    with pytest.raises(ImageError, match="mount again") as caught:
        late.read(300, 1)
    assert caught.value.errno == errno.ESTALE


@pytest.mark.parametrize("ending", ["closed", "lost"])
def test_what_was_uploaded_and_never_published_is_deleted(bucket, ending):
    io = filled(bucket, 1)
    needed = set(bucket.objects)
    io.resize(100 * MIB_PAGES)
    for number in range(1, 100):
        io.write(number * MIB_PAGES, pages(5) * MIB_PAGES)
    assert set(bucket.objects) > needed
    bucket.lose(io) if ending == "lost" else io.close()
    bucket.collect()
    assert set(bucket.objects) == needed


def test_discarded_pages_leave_the_bucket_with_no_sync(bucket):
    io = filled(bucket, 16)
    assert io.discard(MIB_PAGES, 15 * MIB_PAGES)
    io.close()
    bucket.collect()
    assert bucket.stored_bytes() < 1.1 * (1 << 20)
    assert bucket.open().read(0, MIB_PAGES + 1) == pages(1) * MIB_PAGES + pages(0)


def test_scattered_overwrites_leave_few_objects_and_at_most_twice_the_data(bucket):
    io, generator = filled(bucket, 8), random.Random(1)
    for _ in range(3000):
        io.write(generator.randrange(8 * MIB_PAGES - 1), pages(7, 8))
        io.sync()
    io.close()
    bucket.collect()
    assert bucket.stored_bytes() < 2 * (8 << 20)
    assert len(bucket.objects) < 30


def test_a_replaced_header_or_superblock_is_in_no_object(bucket):
    io, secret = filled(bucket, 1), b"wrapped key".ljust(4096, b"\0")
    fixed = (*HEADER_PAGES, *SUPERBLOCK_PAGES[0], *SUPERBLOCK_PAGES[1])
    for page in fixed:
        io.write(page, secret)
    io.write(40, pages(2) * 200)
    io.sync()
    assert [key for key, data in bucket.objects.items() if b"wrapped key" in data] == ["head"]
    for page in fixed:
        io.write(page, pages(3))
    io.sync()
    assert not any(b"wrapped key" in data for data in bucket.objects.values())


def test_a_restored_head_keeps_the_objects_that_later_heads_retired(bucket):
    filled(bucket, 1).close()
    head, before = bucket.objects["head"], read_bucket(bucket.objects)
    overwrite(bucket, 9)
    bucket.objects["head"] = head
    for _ in range(5):
        bucket.collect()
    assert read_bucket(bucket.objects) == before


def test_foreign_objects_and_damaged_lists_delete_nothing(bucket):
    bucket.lose(filled(bucket, 1))
    writer = next(key for key in bucket.objects if key.startswith("data/")).rpartition("/")[0]
    for key in ("garbage/notes", f"{writer}/notes", f"garbage/{0:016x}-{0:016x}", "other"):
        bucket.objects[key] = b"fusefsGC" + bytes(30)
    before = set(bucket.objects)
    bucket.collect()
    assert set(bucket.objects) == before


def test_a_writer_that_loses_the_race_for_the_hold_leaves_the_winners_lists(bucket):
    class Overtaken(Connection):
        def scan(self, prefix, after=""):
            overwrite(bucket, 9)
            return super().scan(prefix, after)

    filled(bucket, 1).close()
    with pytest.raises(ImageBusyError):
        bucket.open(connection=Overtaken(bucket))
    bucket.collect()
    assert set(bucket.objects) == read_bucket(bucket.objects)[2]


def test_the_head_stays_small_however_much_one_call_frees(bucket, monkeypatch):
    retired_counts = []

    class Watched(Connection):
        def swap(self, key, data, etag):
            if key == "head":
                retired_counts.append(len(layout.decode_head(data).retired))
            return super().swap(key, data, etag)

    io = bucket.open(create=True)
    io.resize(600 * layout.REGION_PAGES)
    for number in range(600):
        io.write(number * layout.REGION_PAGES + 99, pages(1))
    io.sync()
    io.close()
    monkeypatch.setattr("fusefs.storage.pages.backends.s3.writer._MAX_RETIRED_OBJECTS", 50)
    io = bucket.open(connection=Watched(bucket))
    io.resize(0)
    io.close()
    assert 50 < max(retired_counts) < 200
    bucket.collect()
    assert list(bucket.objects) == ["head"]
