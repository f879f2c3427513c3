"""Snapshots, clones and deduplication share blocks, at a cost that follows the change."""

import stat

import pytest

from fusefs.storage.dedup import DEDUP_ROOT
from tests.fs.contents import changes_between
from tests.model.driver import Data, Options
from tests.model.state import digest_of, volume_state

MIB = 1 << 20


def put(driver, path, data):
    driver.create(b"", path)
    driver.write(b"", path, 0, data)


def compacted_bytes(driver):
    driver.checkpoint()
    driver.maintain()
    driver.checkpoint()
    return driver.volume.usage().used_bytes


def node_work(driver, action):
    """How many nodes an action loads and changes, from a cold cache."""
    driver.reopen()
    counters = driver.volume.store.layers.nodes.counters
    before = counters["loads"] + counters["installs"]
    action()
    return counters["loads"] + counters["installs"] - before


def test_five_clones_add_little_and_a_write_to_one_leaves_the_others(driver):
    data = Data("noise", 20 * MIB)
    put(driver, b"original", data)
    before = compacted_bytes(driver)
    for number in range(5):
        driver.clone(b"", b"original", b"", b"%d" % number)
    assert compacted_bytes(driver) - before < MIB // 2
    driver.write(b"", b"2", 12345, b"changed")
    driver.unlink(b"", b"original")
    compacted_bytes(driver)
    digests = [driver.read(b"", b"%d" % number, 0, data.size) for number in range(5)]
    assert [digest == digest_of(bytes(data)) for digest in digests] == [1, 1, 0, 1, 1]


def test_snapshot_diff_rollback_and_deletion_touch_few_of_the_nodes(driver):
    for number in range(3000):
        put(driver, b"%d" % number, Data("text", 2000))
    driver.checkpoint()
    assert driver.volume.store.layers.manager.counts.allocated > 400

    def compare():
        changes = changes_between(driver.volume, driver.tree(b"@before"), driver.volume.main)
        assert [(change.status, change.path) for change in changes] == [("M", b"1500")]

    assert node_work(driver, lambda: driver.fork(b"", b"@before")) <= 4
    assert node_work(driver, lambda: driver.write(b"", b"1500", 0, b"x") or driver.sync()) <= 16
    assert node_work(driver, compare) <= 16
    # It gives the restored file a new change time, which is one more write.
    assert node_work(driver, lambda: driver.restore(b"@before")) <= 16
    assert node_work(driver, lambda: driver.delete_tree(b"@before")) <= 4


def test_diff_reports_renames_and_modes_but_not_the_same_bytes_again(driver):
    driver.make(b"", b"folder", stat.S_IFDIR | 0o755)
    for path in (b"folder/inside", b"gone", b"mode", b"same"):
        put(driver, path, Data("noise", 5000))
    driver.fork(b"", b"@before")
    driver.rename(b"", b"folder", b"renamed")
    driver.unlink(b"", b"gone")
    driver.chmod(b"", b"mode", 0o700)
    driver.write(b"", b"same", 0, Data("noise", 5000))
    driver.create(b"", b"new")
    changes = changes_between(driver.volume, driver.tree(b"@before"), driver.volume.main)
    assert [change[:3] for change in changes] == [
        ("D", b"gone", None),
        ("M", b"mode", None),
        ("A", b"new", None),
        ("R", b"renamed", b"folder"),
    ]


def test_deleting_a_snapshot_keeps_the_changes_that_were_waiting(driver):
    driver.fork(b"", b"@old")
    put(driver, b"waiting", b"data")
    driver.delete_tree(b"@old")
    assert driver.read(b"", b"waiting", 0, 10) == digest_of(b"data")


def test_a_file_released_in_an_undone_transaction_is_still_deleted(driver):
    put(driver, b"held", Data("noise", MIB))
    driver.hold(b"", b"held", 0)
    driver.unlink(b"", b"held")
    driver.transaction([("release", 0), ("flush",)], commit=False)
    driver.create(b"", b"later")
    driver.reopen()
    assert compacted_bytes(driver) < MIB // 2


def test_reading_and_reopening_write_nothing(driver):
    put(driver, b"file", Data("noise", 100_000))
    driver.reopen()
    image = bytes(driver.volume.store.io.data)
    volume_state(driver.volume)
    driver.reopen()
    assert driver.volume.store.io.data == image


@pytest.mark.parametrize("encrypt", [False, True])
def test_equal_blocks_are_stored_once_and_their_index_entries_go_with_them(new_driver, encrypt):
    driver = new_driver(Options(dedup=True, encrypt=encrypt))

    def index_size():
        store = driver.volume.store
        return sum(1 for _ in store.tree(store.root(DEDUP_ROOT), DEDUP_ROOT).items())

    put(driver, b"first", Data("noise", 4 * MIB))
    one_bytes, entries = compacted_bytes(driver), index_size()
    driver.reopen()
    put(driver, b"second", Data("noise", 4 * MIB))
    assert compacted_bytes(driver) < one_bytes * 1.02
    driver.unlink(b"", b"first")
    compacted_bytes(driver)
    assert index_size() == entries > 0
    driver.unlink(b"", b"second")
    assert compacted_bytes(driver) < MIB // 4
    assert index_size() == 0
