"""Seeded runs in which the writer's machine is lost at a random request."""

import random

import pytest

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.layout import REGION_PAGES, TABLE_REGIONS
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.storage.pages.backends.s3.documented_reader import read_bucket
from tests.storage.pages.backends.s3.memory_store import GRACE_SECONDS, Connection

SPOTS = (0, REGION_PAGES - 300, REGION_PAGES * TABLE_REGIONS - 300)
ZEROS = bytes(PAGE_SIZE)


class Model:
    """The pages that a PageIO should hold, and the states that losing it may leave."""

    def __init__(self, generator, page_count, pages):
        self.generator, self.page_count, self.pages = generator, page_count, dict(pages)
        self.allowed = [self.state()]
        self.end_sync, self.sealed_at = None, 0  # Of a sync that has begun.

    def state(self):
        return self.page_count, dict(self.pages)

    def step(self, io):
        generator = self.generator
        page = generator.choice(SPOTS) + generator.randrange(600)
        count = generator.choice((1, 1, 1, 2, 33, 300))
        action = generator.choices("wrsbdt", (10, 4, 2, 4, 2, 0.2))[0]
        if action == "t" or page + count > self.page_count:
            self.resize(io, page + count)
        if action == "w":
            new = [generator.randbytes(8) * (PAGE_SIZE // 8) for _ in range(count)]
            self.pages.update(enumerate(new, page))
            io.write(page, b"".join(new))
        elif action == "r":
            expected = (self.pages.get(number, ZEROS) for number in range(page, page + count))
            assert io.read(page, count) == b"".join(expected)
        elif action == "d":
            for number in range(page, page + count):
                self.pages.pop(number, None)
            self.allowed.append(self.state())  # Freed space is published without being asked.
            io.discard(page, count)
        elif action in "sb" and self.end_sync:
            self.end_sync()
            self.end_sync, self.allowed = None, self.allowed[self.sealed_at :]
        elif action == "b":
            self.allowed.append(self.state())
            self.end_sync, self.sealed_at = io.begin_sync(), len(self.allowed) - 1
        elif action == "s":
            self.allowed.append(self.state())
            io.sync()
            self.allowed = [self.state()]

    def resize(self, io, page_count):
        self.pages = {page: data for page, data in self.pages.items() if page < page_count}
        self.page_count = page_count
        self.allowed.append(self.state())
        io.resize(page_count)


@pytest.mark.parametrize("seed", range(12))
def test_a_lost_machine_leaves_a_whole_state_with_every_sync_and_leaks_nothing(bucket, seed):
    generator = random.Random(seed)
    bucket.open(create=True).close()
    for _ in range(8):
        model = Model(generator, *read_bucket(bucket.objects)[:2])
        connection = Connection(bucket, generator.randrange(150), generator.random() < 0.5)
        try:
            io = bucket.open(connection=connection, cache_mib=16)
            for _ in range(generator.randrange(150)):
                model.step(io)
            io.close()
        except ImageError as error:
            assert connection.requests_left < 0, error
        bucket.lose(bucket.opened[-1])
        assert read_bucket(bucket.objects)[:2] in model.allowed
        bucket.now += generator.choice((0, GRACE_SECONDS))
    before = read_bucket(bucket.objects)
    bucket.collect()
    assert read_bucket(bucket.objects) == before
    assert {key for key in bucket.objects if not key.startswith("probe/")} == before[2]
