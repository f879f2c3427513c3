import random
import struct

import pytest

from fusefs.storage.errors import DamageError, ImageError
from fusefs.storage.pages.backends.s3 import layout
from tests.storage.pages.backends.s3.filling import MIB_PAGES, filled
from tests.storage.pages.backends.s3.memory_store import pages


def sealed(body):
    return bytes(body) + struct.pack("<Q", layout.checksum_of(bytes(body)))


def data_keys(bucket):
    return sorted(key for key in bucket.objects if key.startswith("data/"))


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda head: b"", "not a fusefs image"),
        (lambda head: b"ref: refs/heads/main", "not a fusefs image"),
        (lambda head: head[:9], "damaged"),
        (lambda head: head[:-1], "damaged"),
        (lambda head: head[:40] + b"\1" + head[41:], "damaged"),
        (lambda head: sealed(head[:8] + b"\2" + head[9:-8]), "version 2: upgrade"),
    ],
)
def test_a_foreign_damaged_or_newer_head_is_refused_untouched(bucket, spoil, message, writable):
    filled(bucket, 1).close()
    bucket.objects["head"] = spoil(bucket.objects["head"])
    before = dict(bucket.objects)
    with pytest.raises(OSError, match=message):
        bucket.open(writable=writable, create=writable)
    assert bucket.objects == before


@pytest.mark.parametrize("place", [0, 1, 2], ids=["pack", "region", "table"])
@pytest.mark.parametrize("fault", ["missing", "cut short"])
def test_a_lost_object_is_damage_and_is_named(bucket, place, fault):
    filled(bucket, 1).close()
    key = data_keys(bucket)[place]
    if fault == "missing":
        del bucket.objects[key]
    else:
        bucket.objects[key] = bucket.objects[key][:-1]
    with pytest.raises(DamageError, match=f"{key} is {fault}"):
        bucket.open(writable=False).read(0, MIB_PAGES)


def test_reading_a_lost_pack_page_by_page_asks_for_each_block_once(bucket):
    filled(bucket, 2).close()
    del bucket.objects[data_keys(bucket)[0]]
    reader = bucket.open(writable=False)
    for page in range(40, 2 * MIB_PAGES):
        with pytest.raises(DamageError):
            reader.read(page, 1)
    assert len(reader.connection.log) < 20


def test_a_pack_that_is_cut_short_keeps_its_earlier_blocks(bucket):
    filled(bucket, 2).close()
    pack = data_keys(bucket)[0]
    bucket.objects[pack] = bucket.objects[pack][:-1]
    reader = bucket.open(writable=False)
    with pytest.raises(DamageError):
        reader.read(0, 2 * MIB_PAGES)
    assert reader.read(0, MIB_PAGES) == pages(1) * MIB_PAGES


def test_a_damaged_index_is_not_followed(bucket):
    filled(bucket, 1).close()
    region = data_keys(bucket)[1]
    bucket.objects[region] = bucket.objects[region][:-4] + bytes(4)
    with pytest.raises(DamageError, match=region):
        bucket.open(writable=False).read(100, 1)


def test_a_damaged_pack_is_not_copied_and_does_not_stop_a_sync(bucket):
    filled(bucket, 1).close()
    pack = data_keys(bucket)[0]
    bucket.objects[pack] = b"\xff" + bucket.objects[pack][1:]
    io = bucket.open()
    io.write(0, pages(2) * 250)
    io.sync()
    io.close()
    bucket.collect()
    assert pack in bucket.objects
    assert bucket.open().read(249, 2) == pages(2, 1)


@pytest.mark.parametrize("kind", ["head", "region", "table", "garbage"])
def test_decoders_meet_any_bytes_with_a_value_or_a_clear_error(bucket, kind):
    io = filled(bucket, 1)
    io.write(0, pages(0) * 99)
    io.sync()
    region, table = data_keys(bucket)[-2:]
    original, decode = {
        "head": (bucket.objects["head"][:-8], lambda data: layout.decode_head(sealed(data))),
        "region": (bucket.objects[region], lambda data: layout.decode_region(data, "key", 0)),
        "table": (bucket.objects[table], lambda data: layout.decode_table(data, "key")),
        "garbage": (
            layout.encode_garbage([layout.Retired(1, 2)])[:-8],
            lambda data: layout.decode_garbage(sealed(data), "key"),
        ),
    }[kind]
    generator, refusals = random.Random(kind), 0
    for _ in range(3000):
        data = bytearray(original)
        for _ in range(generator.randint(1, 3)):
            data[generator.randrange(len(data))] = generator.choice((0, 1, 127, 255))
        try:
            decode(bytes(data[: generator.choice((None, None, generator.randrange(len(data))))]))
        except (DamageError, ImageError):
            refusals += 1
    assert 1000 < refusals < 3000
