import random

import pytest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.free_pool import DEFAULT_BUCKETS
from fusefs.storage.page_id import KEY_BITS
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.store import open_cache
from tests.crash.faulty_io import FaultyPageIO
from tests.storage.file_block.blocks import checkpoint, create

NOISE = random.Random(0).randbytes(10_000)


def load(image, **keywords):
    return FileBlock.open(open_cache(FaultyPageIO(image), 0), lambda: "secret", **keywords)


def holding(data_by_key, mirrored=False, passphrase=None):
    blocks = create(passphrase)
    for key, data in data_by_key.items():
        blocks.write(key, data, mirrored=mirrored)
    checkpoint(blocks, b"anchor")
    return blocks


def image_of(blocks):
    return blocks.cache.pages.io.data


@pytest.mark.parametrize("buckets", [DEFAULT_BUCKETS, (1,), (4, 100)], ids=len)
@pytest.mark.parametrize("passphrase", [None, "secret"])
def test_random_changes_match_a_dict_and_a_cut_gives_the_last_checkpoint(passphrase, buckets):
    rng, blocks, model, durable = random.Random(0), create(passphrase, buckets=buckets), {}, {}
    for step in range(1, 601):
        key, choice = rng.randrange(1, 40) * rng.choice((1, 1 << 20)), rng.random()
        if choice < 0.6:
            model[key] = rng.randbytes(rng.choice((1, 500, 5000, 32768))) * rng.randint(1, 2)
            blocks.write(key, model[key], mirrored=rng.random() < 0.5)
        elif choice < 0.75:
            model.pop(key, None)
            blocks.free(key)
        elif choice < 0.85:
            blocks.relocate(key)
        else:
            rng.choice((blocks.place_staged, blocks.apply_frees))()
        assert blocks.read(key) == model[key] if key in model else not blocks.find(key)
        if not step % 100:
            blocks.place_staged()
            after = load(blocks.cache.pages.io.cut_now(rng), buckets=buckets)
            assert {key: after.read(key) for key in durable} == durable
            checkpoint(blocks, b"anchor")
            durable = model.copy()
    for key in model:
        blocks.free(key)
    checkpoint(blocks, b"anchor")
    assert blocks.extent_map.live_bytes < create().extent_map.live_bytes + 8 * PAGE_SIZE


def test_small_blocks_are_packed_and_their_two_copies_share_no_page():
    blocks = holding({key: NOISE[key : key + 100] for key in range(1, 31)}, mirrored=True)
    entries = [blocks.find(key) for key in range(1, 31)]
    assert len({entry.offset // PAGE_SIZE for entry in entries}) == 1
    assert all(entry.offset // PAGE_SIZE != entry.mirror // PAGE_SIZE for entry in entries)


def test_incompressible_data_is_stored_as_it_is_and_the_rest_compressed():
    blocks = holding({1: NOISE, 2: b"text " * 2000})
    assert blocks.find(1).stored_bytes == len(NOISE)
    assert blocks.find(2).stored_bytes < 100


def test_a_block_moves_and_keeps_its_key():
    blocks = holding({1: NOISE})
    before = blocks.find(1)
    blocks.relocate(1)
    checkpoint(blocks, b"moved")
    after = load(image_of(blocks))
    assert after.find(1).offset != before.offset
    assert (after.read(1), after.read_anchor()) == (NOISE, b"moved")


def test_another_generation_of_a_key_is_not_the_block():
    with pytest.raises(DamageError, match="does not exist"):
        holding({1: NOISE}).read(1 << KEY_BITS | 1)


def test_a_bad_only_copy_is_an_error():
    blocks = holding({1: NOISE})
    image_of(blocks)[blocks.find(1).offset + 5000] ^= 1
    with pytest.raises(DamageError, match="checksum"):
        load(image_of(blocks)).read(1)


def test_a_bad_first_copy_falls_back_and_the_next_checkpoint_replaces_it():
    blocks = holding({1: NOISE}, mirrored=True)
    image_of(blocks)[blocks.find(1).offset] ^= 1
    after = load(image_of(blocks))
    assert after.read(1) == NOISE
    checkpoint(after, b"mended")
    assert not after.reader.bad_copies(after.find(1))


def test_an_encrypted_block_under_another_key_is_caught():
    blocks = holding({1: NOISE, 2: NOISE[::-1]}, passphrase="secret")
    blocks.keys.replace(1, blocks.find(2))
    with pytest.raises(DamageError, match="authentication"):
        blocks.read(1)


def test_the_tables_are_read_and_written_only_where_they_are_used():
    after = load(image_of(holding(dict.fromkeys(range(1, 20000), b"x"))))
    after.write(12_345, b"y", mirrored=False)
    checkpoint(after, b"anchor")
    counters = after.cache.pages.io_counters
    assert counters["read_bytes"] <= 24 * PAGE_SIZE >= counters["written_bytes"]
