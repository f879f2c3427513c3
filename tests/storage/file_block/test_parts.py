"""A small read of a large block fetches and verifies only its own part."""

import random

import pytest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.parts import PART_BYTES
from tests.storage.file_block.blocks import checkpoint, create


def stored(data, blocks=None):
    blocks = blocks or create()
    blocks.write(7, data, mirrored=False)
    checkpoint(blocks, b"anchor")
    return blocks


@pytest.mark.parametrize("size", [2 * PART_BYTES + 1, 3 * PART_BYTES, 50_001, 65_536])
def test_any_range_is_the_data_and_costs_little_more_than_its_size(size):
    rng = random.Random(size)
    data = rng.randbytes(size)
    blocks = stored(data)
    counters = blocks.cache.pages.io_counters
    assert blocks.read(7) == b"".join(blocks.read_range(7, 0, size)) == data
    for _ in range(200):
        start, end = sorted(rng.sample([*range(0, size, 4096), rng.randrange(1, 4096), size], 2))
        before = counters["read_bytes"]
        assert b"".join(blocks.read_range(7, start, end)) == data[start:end]
        assert counters["read_bytes"] - before <= end - start + 3 * PART_BYTES
    with pytest.raises(DamageError):
        blocks.read_range(7, size - 1, size + 1)


@pytest.mark.parametrize("at", [PART_BYTES + 8, 2 * PART_BYTES + 15], ids=["data", "checksum"])
def test_damage_fails_its_own_part_and_the_whole(at):
    data = random.Random(0).randbytes(65_536)
    blocks = stored(data)
    blocks.cache.pages.io.data[blocks.find(7).offset + at] ^= 1
    assert b"".join(blocks.read_range(7, 0, PART_BYTES)) == data[:PART_BYTES]
    for start, end in ((PART_BYTES + 100, PART_BYTES + 101), (0, len(data))):
        with pytest.raises(DamageError):
            blocks.read_range(7, start, end)


def test_what_an_earlier_write_of_the_same_block_left_does_not_pass_for_it():
    rng = random.Random(0)
    blocks = stored(rng.randbytes(65_536))
    image, first = blocks.cache.pages.io.data, blocks.find(7)
    earlier = image[first.offset : first.offset + first.stored_bytes]
    second = stored(rng.randbytes(65_536), blocks).find(7)
    image[second.offset : second.offset + len(earlier)] = earlier
    with pytest.raises(DamageError):
        blocks.read_range(7, 0, 100)
