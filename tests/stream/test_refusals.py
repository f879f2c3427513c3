"""A stream that cannot be received whole leaves nothing, and none leaves a faulty tree."""

import errno
import os
import random
import stat
import struct
import tracemalloc

import pytest
import zstandard

from fusefs.fs.history import snapshots
from fusefs.fs.records import acl
from fusefs.fs.records.catalog import Kind
from fusefs.storage.errors import PassphraseError
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.stream import records
from fusefs.stream.errors import StreamError
from fusefs.stream.records import Attributes, Bind, Copy, Data, Hole, Link, SetXattr, Unlink
from tests.model.driver import PASSPHRASE, Driver, open_volume, problems_of
from tests.model.state import volume_state
from tests.stream.mutations import mutate_bytes, mutate_records, parts_of, with_checksums
from tests.stream.streams import (
    decode,
    encode,
    new_driver,
    receive,
    receive_pieces,
    send,
    snapshot_looks,
    start,
    two_snapshots,
    unwrap,
    wrap,
)

SEEDS = range(int(os.environ.get("FUSEFS_STREAM_SEEDS", "1")))
FILE, DIRECTORY, SYMLINK = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755, stat.S_IFLNK | 0o777


@pytest.fixture(scope="module")
def source():
    return two_snapshots()


@pytest.fixture(scope="module")
def new_replica(source):
    """Opens a copy of an image that has received snapshot `one`."""
    volume = new_driver().volume
    receive(volume, send(source.volume, b"one"))
    volume.close()
    return lambda: open_volume(MemoryPageIO(volume.store.io.data))


def assert_refused(volume, data, message):
    before = volume_state(volume)
    with pytest.raises(OSError, match=message):
        receive(volume, data, 100)
    assert volume_state(volume) == before
    assert not problems_of(volume)


def test_the_sample_has_every_type_of_record_that_one_snapshot_can(source):
    found = decode(send(source.volume, b"two", b"one"))
    assert {records.encode(record)[0] for record in found} == set(range(1, 12))


def test_a_missing_or_different_base_is_refused_before_anything_is_written(source):
    data = send(source.volume, b"two", b"one")
    for driver in (new_driver(), two_snapshots()):
        if driver.volume.main.files > 1:
            driver.delete_tree(b"@two")
        driver.checkpoint()
        assert_refused(driver.volume, data, "a snapshot that is not here")
        assert not driver.volume.dirty


def test_a_snapshot_is_never_replaced(source, new_replica):
    data = send(source.volume, b"one")
    assert_refused(new_replica(), data, "is here already")
    assert_refused(two_snapshots().volume, data, "another snapshot is named 'one'")


def test_records_that_stop_early_or_go_on_are_refused(source, new_replica):
    data, volume = send(source.volume, b"two", b"one"), new_replica()
    for size in (*range(0, len(data), 97), len(data) - 5, len(data) - 1):
        assert_refused(volume, data[:size], "cut short")
    assert_refused(volume, data + b"\2", "goes on after its end")
    assert_refused(volume, data + data, "goes on after its end")
    receive(volume, data)
    assert snapshot_looks(volume, b"two") == snapshot_looks(source.volume, b"two")


def test_a_full_image_refuses_and_gets_its_space_back():
    source, target = two_snapshots(4 << 20), new_driver(max_bytes=4 << 20)
    before = volume_state(target.volume)
    with pytest.raises(OSError) as caught:
        receive(target.volume, send(source.volume, b"one"))
    assert caught.value.errno == errno.ENOSPC
    assert volume_state(target.volume) == before
    target.maintain()
    assert target.volume.usage().used_bytes < 256 << 10
    assert not problems_of(target.volume)


@pytest.mark.parametrize("deleted", [b"@one", b"@two"])
def test_a_send_stops_when_a_snapshot_of_it_is_deleted(deleted):
    driver = two_snapshots()
    driver.write(b"", b"twin", 0, random.Random(0).randbytes(2 << 20))
    driver.delete_tree(b"@two")
    driver.fork(b"", b"@two")
    steps = start(driver.volume, "send", snapshot=b"two", since=b"one")
    next(steps), next(steps)
    driver.delete_tree(deleted)
    driver.maintain()
    with pytest.raises(OSError, match="was deleted meanwhile"):
        list(steps)


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (("delete_tree", b"@one"), "was deleted meanwhile"),
        (("fork", b"", b"@two"), "another snapshot is named"),
    ],
)
def test_a_receive_notices_what_happens_meanwhile(source, new_replica, operation, message):
    driver, data = Driver(new_replica()), send(source.volume, b"two", b"one")
    states = []

    def pieces():
        yield data[:500]
        getattr(driver, operation[0])(*operation[1:])
        driver.maintain()
        states.append({key for key in volume_state(driver.volume) if key[0].name != "DRAFT"})
        yield data[500:]

    with pytest.raises(OSError, match=message):
        receive_pieces(driver.volume, pieces())
    assert [set(volume_state(driver.volume))] == states
    assert not problems_of(driver.volume)


def inode(label, mode, size=0, target=b""):
    return Attributes(label, mode, 0, 0, 0, size, 0, 0, 0, 0, 0, 0, target)


_MINIMAL_ACL = struct.pack("<I" + "HHI" * 3, 2, 1, 7, 0, 4, 7, 0, 32, 7, 0)
# Label 2 is the base's folder d, 3 is d/e, and 4 is d/large.
IMPOSSIBLE = {
    "cut off from the root": [Unlink(1, b"d"), Link(2, 3, b"loop")],
    "directory is cut off": [Unlink(1, b"d")],
    "two names": [Link(2, 1, b"again")],
    "has two names": [Link(1, 2, b"root")],
    "holds itself": [inode(9, DIRECTORY), Link(9, 9, b"me")],
    "File exists": [Link(4, 1, b"twin")],
    "reserved": [Link(4, 1, b".snapshots")],
    "cannot be empty": [Link(4, 1, b"..")],
    "hold a slash": [Link(4, 1, b"a/b")],
    "Not a directory": [Unlink(4, b"a")],
    "is not a directory": [inode(9, FILE), Link(4, 9, b"a")],
    "does not exist": [Unlink(1, b"nothing")],
    "unknown inode": [Link(9, 1, b"a")],
    "given twice": [Bind(2, 1, b"twin")],
    "changes its type": [inode(1, FILE)],
    "impossible attributes": [inode(9, SYMLINK)],
    "has impossible attributes": [inode(9, FILE, 1 << 63)],
    "outside a file": [Data(4, 4999, b"ab")],
    "lies outside": [Copy(4, 0, 10, 2, 0, 1)],
    "impossible length": [inode(4, FILE, 1 << 40), Hole(4, 0, 1 << 31)],
    "base does not have": [inode(9, FILE, 10), Copy(4, 0, 10, 9, 0, 1)],
    "not a POSIX ACL": [SetXattr(4, acl.ACCESS + b"\0junk")],
    "default ACL": [SetXattr(4, acl.DEFAULT + b"\0" + _MINIMAL_ACL)],
    "too many xattrs": [SetXattr(4, b"%0255d\0" % index) for index in range(257)],
    "number of files": [Unlink(1, b"fifo")],
}


@pytest.mark.parametrize("message", IMPOSSIBLE)
def test_records_that_make_no_tree_are_refused(source, new_replica, message):
    begin = decode(send(source.volume, b"one", b"one"))[0]._replace(name=b"new")
    bound = [Bind(2, 1, b"d"), Bind(3, 2, b"e"), Bind(4, 2, b"large")]
    data = encode([begin, *bound, *IMPOSSIBLE[message], records.End()])
    assert_refused(new_replica(), data, f"damaged .*{message}")


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("since", [None, b"one"])
def test_mutated_records_are_refused_or_give_a_sound_tree(source, new_replica, since, seed):
    rng, data = random.Random(seed), send(source.volume, b"two", since)
    found, accepted = decode(data), 0
    for attempt in range(150):
        mutated = mutate_records(rng, found) if attempt % 4 else mutate_bytes(rng, data)
        volume = new_replica()
        before = volume.batch.catalog.get(*volume.main.record[:2])
        try:
            receive(volume, mutated)
            accepted += 1
        except StreamError:
            assert (
                volume.main.record == before and len(snapshots.records(volume, Kind.SNAPSHOT)) == 1
            ), attempt
        assert not problems_of(volume), attempt
    assert 15 < accepted < 135


@pytest.mark.parametrize("passphrase", [None, PASSPHRASE])
def test_any_changed_byte_of_a_stream_is_noticed(passphrase):
    pieces = [b"text " * 100, b"more"]
    stream = wrap(*pieces, passphrase=passphrase)
    assert list(unwrap(stream)) == pieces
    for at in range(len(stream)):
        with pytest.raises(StreamError):
            list(unwrap(stream[:at] + bytes([stream[at] ^ 1 << at % 8]) + stream[at + 1 :]))


@pytest.mark.parametrize("passphrase", [None, PASSPHRASE])
def test_mutated_frames_with_valid_checksums_fail_cleanly(passphrase):
    rng, pieces = random.Random(0), [b"text " * 100, b"more", bytes(1 << 20)]
    parts = parts_of(wrap(*pieces, passphrase=passphrase))
    refused = 0
    for _ in range(500):
        mutated, at = parts.copy(), rng.randrange(len(parts))
        mutated[at] = mutate_bytes(rng, parts[at])
        if passphrase and mutated[0][20:32] != parts[0][20:32]:
            continue  # Another cost for the key would only make the test slow.
        try:
            found = list(unwrap(with_checksums(mutated)))
        except (StreamError, PassphraseError):
            refused += 1
        else:
            assert not passphrase or found == pieces
    assert refused > 200


def test_sealed_frames_cannot_be_dropped_or_reordered():
    header, first, second = parts_of(wrap(b"first", b"second", passphrase=PASSPHRASE))
    for frames in ([second], [second, first], [first, first]):
        with pytest.raises(StreamError, match="authentication"):
            list(unwrap(with_checksums([header, *frames])))


def test_no_field_sizes_an_allocation():
    header, sealed = parts_of(wrap())[0], parts_of(wrap(passphrase=PASSPHRASE))[0]
    bomb = zstandard.ZstdCompressor().compress(bytes(32 << 20))
    streams = [
        [header, struct.pack("<IIB", 2**32 - 1, 2**32 - 1, 0)],
        [header, struct.pack("<IIB", len(bomb), 32 << 20, 1) + bomb],
        [header, struct.pack("<IIB", len(bomb), 1 << 20, 1) + bomb],
        [sealed[:20] + b"\xff" * 4 + sealed[24:]],
    ]
    tracemalloc.start()
    try:
        for parts in streams:
            with pytest.raises(StreamError, match="damaged"):
                list(unwrap(with_checksums(parts)))
        with pytest.raises(StreamError, match="impossible length"):
            decode(b"\7\xff\xff\xff\xff")
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("offset", [8, 12])
def test_a_newer_version_or_feature_says_to_upgrade(offset):
    header = bytearray(parts_of(wrap())[0])
    header[offset] = 0x80
    with pytest.raises(StreamError, match="upgrade"):
        unwrap(with_checksums([bytes(header)]))
