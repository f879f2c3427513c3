"""What is received is what was sent, at a cost that follows the change."""

import os
import random
import stat
import struct

import pytest

from fusefs.fs.history import snapshots
from fusefs.fs.posix import attributes, content, namespace
from fusefs.fs.records import acl
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.limits import MAX_FILE_BYTES, TIMES_NS
from tests.fs.contents import changes_between
from tests.model.driver import ALL_OPTIONS, Data, attempt, problems_in, problems_of
from tests.model.generator import Generator, Scale
from tests.model.state import tree_state
from tests.stream.streams import looks, new_driver, receive, send, snapshot_looks, two_snapshots

# More seeds for a longer hunt: FUSEFS_STREAM_SEEDS=50 scripts/test tests/stream
SEEDS = range(int(os.environ.get("FUSEFS_STREAM_SEEDS", "1")))
SCALE = Scale(write_bytes=140_000, file_bytes=200_000, files=40, trees=100)
KEEP_SNAPSHOTS = {"delete_tree": 0, "fork": 0, "restore": 0.3, "clone": 5}
CACHE_BYTES = 64 << 10


class Bystander(Generator):
    """No user can name a draft."""

    def _trees(self, *kinds):
        return super()._trees(*(kind for kind in kinds if kind is not Kind.DRAFT))


def copy(source, target, name, since=None, **keywords):
    data = send(source.volume, name, since)
    result = receive(target.volume, data, **keywords)
    assert snapshot_looks(target.volume, name) == snapshot_looks(source.volume, name)
    assert not problems_of(target.volume)
    return data, result["moved_main"]


def work(driver, rng, count):
    generator = Generator(rng, driver, SCALE, KEEP_SNAPSHOTS)
    for _ in range(count):
        attempt(driver, generator.operation())


@pytest.mark.sweep
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("options", ALL_OPTIONS, ids=str)
def test_a_chain_of_streams_follows_a_random_history(options, seed):
    rng = random.Random(f"{options} {seed}")
    source = new_driver(options, cache_bytes=CACHE_BYTES)
    target = new_driver(rng.choice(ALL_OPTIONS), cache_bytes=CACHE_BYTES)
    since = None
    for name in (b"%d" % index for index in range(8)):
        work(source, rng, rng.choice((5, 40, 120)))
        source.fork(b"", b"@" + name)
        assert copy(source, target, name, since, piece_bytes=rng.choice((997, 1 << 20)))[1]
        assert looks(target.volume.main) == looks(target.tree(b"@" + name))
        since = name
    third = new_driver(rng.choice(ALL_OPTIONS))
    copy(target, third, b"7")
    copy(source, third, b"2", b"7")
    copy(target, third, b"5", b"2")
    work(target, rng, 100)
    target.fork(b"", b"@back")
    copy(target, source, b"back", b"6")
    for driver in (source, target, third):
        driver.volume.close()
        assert not problems_in(driver.volume.store.io.data)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_image_stays_in_use_during_a_receive(seed):
    rng = random.Random(seed)
    source, target = new_driver(), new_driver(cache_bytes=CACHE_BYTES)
    work(source, rng, 300)
    source.fork(b"", b"@sent")
    generator = Bystander(rng, target, SCALE, {"reopen": 0})
    target.create(b"", b"mine")

    def others():
        for _ in range(3):
            attempt(target, generator.operation())
        assert rng.random() < 0.9 or not problems_of(target.volume)

    copy(source, target, b"sent", piece_bytes=9973, between=others)


def test_the_extremes_of_an_inode_survive():
    source, target = new_driver(), new_driver()
    tree, root = source.inode(b"", b"/")
    device = namespace.create(tree, root, b"dev", stat.S_IFBLK | 0o7777, 2**32 - 1, 7, 2**32 - 1)
    attributes.change(tree, device, atime_ns=TIMES_NS[0], mtime_ns=TIMES_NS[-1])
    entries = [(1, 7, 0), (2, 5, 1000), (4, 5, 0), (16, 5, 0), (32, 0, 0)]
    value = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    source.set_xattr(b"", b"/", acl.ACCESS, value)
    source.set_xattr(b"", b"/", acl.DEFAULT, value)
    source.make(b"", b"l" * 255, stat.S_IFLNK | 0o777, b"t" * 4095)
    source.create(b"", b"file")
    source.set_xattr(b"", b"file", b"user.large", Data("noise", 65536))
    source.set_xattr(b"", b"file", b"user.empty", b"")
    for index in range(255):
        source.set_xattr(b"", b"file", b"user.z%0249d" % index, b"x")
    source.fork(b"", b"@one")
    for index in range(255):
        source.remove_xattr(b"", b"file", b"user.z%0249d" % index)
        source.set_xattr(b"", b"file", b"user.a%0249d" % index, b"y")
    source.chmod(b"", b"/", 0o700)
    source.fork(b"", b"@two")
    copy(source, target, b"one")
    copy(source, target, b"two", b"one")


def test_holes_cost_nothing():
    source, target = new_driver(), new_driver()
    source.create(b"", b"sparse")
    source.write(b"", b"sparse", MAX_FILE_BYTES - 3, b"end")
    source.fork(b"", b"@one")
    data = send(source.volume, b"one")
    receive(target.volume, data)
    tree, inode = target.inode(b"@one", b"sparse")
    assert len(data) < 1000
    assert list(content.data_ranges(tree, inode)) == [(MAX_FILE_BYTES - 3, 3)]
    assert bytes(content.read(tree, inode, MAX_FILE_BYTES - 4, 9)) == b"\0end"


def test_clones_travel_once_and_stay_shared():
    size = 2 << 20
    source, target = new_driver(), new_driver()
    for index in range(500):  # So that the first clone shares no leaf with its original.
        source.create(b"", b"%0200d" % index)
        if index == 250:
            source.create(b"", b"large")
            source.write(b"", b"large", 0, Data("noise", size))
    source.clone(b"", b"large", b"", b"twin")
    source.fork(b"", b"@one")
    source.clone(b"", b"large", b"", b"triplet")
    source.write(b"", b"large", 100_000, b"edit")
    source.fork(b"", b"@two")
    source.clone(b"", b"twin", b"", b"quadruplet")
    source.fork(b"", b"@three")
    assert len(copy(source, target, b"one")[0]) < size * 1.2
    assert len(copy(source, target, b"two", b"one")[0]) < 4096
    assert len(copy(source, target, b"three", b"two")[0]) < 4096
    target.compact()
    assert target.volume.usage().used_bytes < size * 1.3


def test_a_small_change_reads_and_sends_little_of_a_large_tree():
    source, target = new_driver(), new_driver()
    for folder in (b"%d" % index for index in range(30)):
        source.make(b"", folder, stat.S_IFDIR | 0o755)
        for index in range(60):
            source.create(b"", path := b"%s/%d" % (folder, index))
            source.write(b"", path, 0, Data("text", 1500, index))
    source.fork(b"", b"@one")
    source.write(b"", b"7/7", 10, b"one line\n")
    source.rename(b"", b"20", b"renamed")
    source.fork(b"", b"@two")
    receive(target.volume, send(source.volume, b"one"))
    source.reopen()
    target.reopen()
    data = send(source.volume, b"two", b"one")
    receive(target.volume, data)
    assert len(data) < 4096
    for volume in (source.volume, target.volume):
        assert volume.store.layers.blocks.counters["reads"] < 30  # Of about 200 nodes.
    changes = changes_between(target.volume, target.tree(b"@one"), target.tree(b"@two"))
    assert [(change.status, change.path) for change in changes] == [
        ("M", b"7/7"),
        ("R", b"renamed"),
    ]


def test_a_changed_main_tree_is_kept_and_shares_no_inode_number():
    source, target = two_snapshots(), new_driver()
    for name in (b"a", b"b", b"c"):
        target.create(b"", name)
    before = tree_state(target.volume.main)
    assert not copy(source, target, b"one")[1]
    assert not copy(source, target, b"two", b"one")[1]
    assert tree_state(target.volume.main) == before
    received = {seen.number for seen in tree_state(target.tree(b"@two")).values()}
    assert received & {seen.number for seen in before.values()} == {1}


def test_the_main_tree_stops_following_when_edited_and_follows_again_after_a_rollback():
    source, target = two_snapshots(), new_driver()
    source.fork(b"", b"@three")
    copy(source, target, b"one")
    target.write(b"", b"twin", 0, b"mine")
    before = tree_state(target.volume.main)
    assert not copy(source, target, b"two", b"one")[1]
    assert tree_state(target.volume.main) == before
    target.restore(b"@two")
    assert copy(source, target, b"three", b"two")[1]
    assert not snapshots.records(target.volume, Kind.DRAFT)
