"""A full image or host refuses a change when it is made, loses nothing, and can be emptied."""

import errno
import random
import stat
from itertools import count

import pytest

from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.filling import CHUNK_BYTES, MIB, chunk, fill, running_out, write_chunks
from tests.model.determinism import deterministic
from tests.model.driver import Data, Driver, Options, attempt, open_volume, problems_of
from tests.model.generator import Generator, Scale
from tests.model.state import digest_of, volume_state

pytestmark = pytest.mark.sweep


@pytest.fixture(params=["cap", "host", "host without fallocate"])
def limited(request, new_driver):
    def make(size_bytes, options=None, record=False):
        if request.param == "cap":
            return new_driver(options, FaultyPageIO(record=record), max_bytes=size_bytes)
        modern = request.param == "host"
        io = FaultyPageIO(
            host_bytes=size_bytes, can_fallocate=modern, can_punch=modern, record=record
        )
        return new_driver(options, io)

    return make


def put(driver, path, size_bytes):
    driver.create(b"", path)
    write_chunks(driver, path, range(size_bytes // CHUNK_BYTES))


def assert_holds(driver, path, size_bytes, tree=b""):
    assert driver.inode(tree, path)[1].size == size_bytes
    for index in range(size_bytes // CHUNK_BYTES):
        found = driver.read(tree, path, index * CHUNK_BYTES, CHUNK_BYTES)
        assert found == digest_of(bytes(chunk(path, index)))


def fill_with_small_files(driver, sizes):
    """Returns the names, of which the last may be of a file that got no data."""
    names = []
    with running_out():
        for number in count():
            driver.create(b"", b"%d" % number)
            names.append(b"%d" % number)
            driver.write(b"", names[-1], 0, Data("noise", sizes[number % len(sizes)], number))
    return names


def io_of(driver):
    return driver.volume.store.io


@pytest.mark.parametrize("options", [Options(), Options(dedup=True, encrypt=True)], ids=str)
@deterministic(3)  # With this key, refilling a partly recycled file's gaps wastes over 1 MiB.
def test_64_mib_holds_over_50_and_a_delete_serves_the_very_next_write(limited, options):
    driver = limited(64 * MIB, options)
    size_bytes = fill(driver, b"first")
    assert size_bytes > 50 * MIB
    assert io_of(driver).occupied_bytes <= 64 * MIB
    driver.reopen()
    assert_holds(driver, b"first", size_bytes)
    driver.unlink(b"", b"first")
    assert fill(driver, b"second") > size_bytes - MIB


def test_what_was_accepted_can_be_synced_and_survives_a_power_cut(limited):
    driver = limited(8 * MIB, record=True)
    size_bytes = fill(driver, b"file")
    driver.sync()
    image = io_of(driver).cut_now(fate=Fate.DROP_ALL)
    after = Driver(open_volume(FaultyPageIO(image, host_bytes=0)))
    assert_holds(after, b"file", size_bytes)
    after.unlink(b"", b"file")
    put(after, b"next", 4 * MIB)


def test_truncating_serves_the_very_next_write(limited):
    driver = limited(8 * MIB)
    size_bytes = fill(driver, b"file")
    driver.truncate(b"", b"file", MIB)
    assert fill(driver, b"next") > size_bytes - 2 * MIB
    assert_holds(driver, b"file", MIB)


def test_a_snapshot_holds_its_space_until_it_is_deleted(limited):
    driver = limited(16 * MIB)
    put(driver, b"kept", 8 * MIB)
    driver.fork(b"", b"@before")
    fill(driver, b"filler")
    driver.unlink(b"", b"kept")
    with running_out():
        write_chunks(driver, b"filler", range(1000, 1016))
    assert_holds(driver, b"kept", 8 * MIB, b"@before")
    driver.delete_tree(b"@before")
    put(driver, b"next", 7 * MIB)


def test_a_tool_that_filled_the_image_can_be_undone(limited):
    driver = limited(8 * MIB)
    driver.fork(b"", b"@before")
    size_bytes = fill(driver, b"filler")
    driver.delete_tree(b"@" + driver.restore(b"@before"))
    assert fill(driver, b"next") > size_bytes - MIB


@pytest.mark.parametrize("sizes", [[2000], [100, 3000, 9000]], ids=["inline", "mixed"])
def test_small_files_fill_it_and_can_all_be_deleted_in_any_order(limited, sizes):
    driver = limited(6 * MIB)
    names = fill_with_small_files(driver, sizes)
    assert driver.volume.usage().used_bytes > 2.5 * MIB
    before = volume_state(driver.volume)
    driver.reopen()
    assert volume_state(driver.volume) == before
    for name in random.Random(0).sample(names, len(names)):
        driver.unlink(b"", name)
    assert fill(driver, b"large") > 3 * MIB


@pytest.mark.parametrize(("cap_mib", "file_bytes"), [(4, 300), (24, 2000)])
def test_deletes_that_scatter_the_free_space_are_never_refused(new_driver, cap_mib, file_bytes):
    driver = new_driver(max_bytes=cap_mib * MIB)
    names = fill_with_small_files(driver, [file_bytes])
    for name in random.Random(0).sample(names, 800):
        driver.unlink(b"", name)
    assert driver.volume.main.files == 1 + len(names) - 800


def test_deleting_every_other_small_file_makes_room_for_a_large_one(limited):
    driver = limited(10 * MIB)
    for name in fill_with_small_files(driver, [10_000])[::2]:
        driver.unlink(b"", name)
    assert fill(driver, b"large") > 3 * MIB


def test_deletes_that_a_snapshot_makes_costly_never_block_deleting_the_snapshot(limited):
    driver = limited(16 * MIB)
    for number in range(2000):
        driver.create(b"", b"%d" % number)
        driver.write(b"", b"%d" % number, 0, Data("noise", 1500, number))
    driver.fork(b"", b"@before")
    fill(driver, b"filler")
    with running_out():
        for number in range(0, 2000, 5):
            driver.unlink(b"", b"%d" % number)
    driver.delete_tree(b"@before")
    driver.empty()
    assert fill(driver, b"next") > 13 * MIB


@pytest.mark.parametrize("seed", range(2))
def test_churn_at_the_limit_refuses_whole_operations_and_wastes_no_space(limited, seed):
    driver = limited(5 * MIB, Options(dedup=bool(seed & 1)))
    fresh_bytes = fill(driver, b"probe")
    driver.truncate(b"", b"probe", fresh_bytes - MIB // 2)
    driver.fork(b"", b"@ballast")
    scale = Scale(write_bytes=600_000, file_bytes=2 * MIB, files=60, trees=4)
    # A transaction that commits half of its operations would blur what a refusal changed.
    weights = {"resize": 0, "transaction": 0, "hold": 0, "write": 50}
    generator, refusals = Generator(random.Random(seed), driver, scale, weights), 0
    for _ in range(250):
        operation, before = generator.operation(), volume_state(driver.volume)
        if operation == ("delete_tree", b"@ballast"):
            continue
        try:
            attempt(driver, operation)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            assert operation[0] not in ("sync", "checkpoint", "flush", "reopen", "delete_tree")
            assert volume_state(driver.volume) == before, operation
            refusals += 1
    assert refusals
    assert not problems_of(driver.volume)
    driver.empty()
    assert fill(driver, b"probe") > fresh_bytes - MIB // 2


def test_usage_tells_how_much_will_be_accepted(limited):
    driver = limited(32 * MIB)
    put(driver, b"some", 10 * MIB)
    usage = driver.volume.usage()
    assert usage.total_bytes == 32 * MIB
    assert 10 * MIB <= usage.used_bytes < 11 * MIB
    assert abs(fill(driver, b"rest") - usage.available_bytes) < 1.5 * MIB
    assert driver.volume.usage().available_bytes < MIB
    driver.unlink(b"", b"some")
    assert abs(driver.volume.usage().available_bytes - 10 * MIB) < MIB


@pytest.mark.parametrize("copies", ["1", "2"])
def test_what_usage_offers_can_be_written_and_a_full_image_offers_nothing(limited, copies):
    driver = limited(32 * MIB)
    driver.volume.change_settings({"copies": copies})
    offered_bytes = driver.volume.usage().available_bytes
    assert -MIB // 4 < fill(driver, b"all") - offered_bytes < MIB
    assert driver.volume.usage().available_bytes == 0


def test_a_brief_usage_leaves_most_of_a_deletion_to_the_background(limited):
    driver = limited(32 * MIB)
    for number in range(1500):
        driver.create(b"", b"%d" % number)
        driver.write(b"", b"%d" % number, 0, Data("noise", 3000, number))
    driver.fork(b"", b"@old")
    for number in range(1500):
        driver.unlink(b"", b"%d" % number)
    driver.delete_tree(b"@old")
    driver.create(b"", b"new")
    recycler = driver.volume.store.layers.recycler
    before = recycler.counters["steps"]
    driver.volume.usage(is_brief=True)
    assert recycler.counters["steps"] - before <= 3
    assert recycler.has_work


def test_a_host_that_others_fill_refuses_writes_until_they_make_room(new_driver):
    io = FaultyPageIO(record=False)
    driver = new_driver(io=io)
    put(driver, b"early", 3 * MIB)
    io.host_bytes = 0
    size_bytes = fill(driver, b"late")
    driver.checkpoint()
    assert driver.volume.writable
    io.host_bytes = 1 << 30
    put(driver, b"after", 8 * MIB)
    driver.reopen()
    assert_holds(driver, b"early", 3 * MIB)
    assert_holds(driver, b"late", size_bytes)


def test_an_image_that_was_closed_can_delete_on_a_host_with_no_space_at_all(new_driver):
    io = FaultyPageIO(record=False)
    driver = new_driver(io=io)
    put(driver, b"file", 8 * MIB)
    driver.reopen()
    io.host_bytes = io.occupied_bytes
    driver.unlink(b"", b"file")
    put(driver, b"next", 6 * MIB)


def test_resize_raises_and_lowers_the_cap(new_driver):
    driver = new_driver(max_bytes=8 * MIB)
    fill(driver, b"low")
    driver.resize(32 * MIB)
    put(driver, b"high", 12 * MIB)
    with running_out():
        driver.resize(16 * MIB)
    assert driver.volume.usage().max_bytes == 32 * MIB
    driver.unlink(b"", b"low")
    driver.resize(16 * MIB)
    driver.reopen()
    assert driver.volume.usage().total_bytes == 16 * MIB
    assert 0 < fill(driver, b"rest") < 4 * MIB
    assert len(io_of(driver).data) <= 16 * MIB
    assert_holds(driver, b"high", 12 * MIB)


@pytest.mark.parametrize("host", ["roomy", "full", "full, with no hole punching"])
def test_compact_comes_within_a_tenth_and_2_mib_of_the_live_data(new_driver, host):
    io = FaultyPageIO(record=False, can_punch="punching" not in host)
    driver, rng, live_bytes = new_driver(io=io), random.Random(0), 0
    driver.make(b"", b"folder", stat.S_IFDIR | 0o755)
    sizes = {b"folder/%d" % n: rng.choice((3000, 9000, 30_000, 200_000)) for n in range(900)}
    for seed, (path, size_bytes) in enumerate(sizes.items()):
        driver.create(b"", path)
        driver.write(b"", path, 0, Data("noise", size_bytes, seed))
    driver.checkpoint()
    for path, size_bytes in sizes.items():
        if rng.random() < 0.6:
            driver.unlink(b"", path)
        else:
            live_bytes += size_bytes
    driver.fork(b"", b"@kept")
    driver.rename(b"", b"folder", b"moved")
    before = volume_state(driver.volume)
    if host != "roomy":
        io.host_bytes = io.occupied_bytes
    driver.compact()
    assert len(io.data) <= live_bytes * 1.1 + 2 * MIB
    driver.reopen()
    assert volume_state(driver.volume) == before


def test_an_empty_image_compacts_on_a_full_host(driver):
    driver.reopen()
    io = io_of(driver)
    io.host_bytes = io.occupied_bytes
    driver.compact()
    assert len(io.data) <= io.host_bytes


def test_freed_space_returns_to_the_host_by_itself(driver):
    put(driver, b"doomed", 24 * MIB)
    put(driver, b"behind", 2 * MIB)
    driver.checkpoint()
    driver.unlink(b"", b"doomed")
    for _ in range(2):
        driver.checkpoint()
        driver.maintain()
    assert io_of(driver).occupied_bytes < 5 * MIB
    assert_holds(driver, b"behind", 2 * MIB)
