"""Files that are unlinked but open are deleted later, and that takes space like any change."""

import pytest

from fusefs.fs.batch import orphan_set
from fusefs.fs.history import snapshots
from fusefs.fs.posix import namespace
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.trees.tree_node import TreeNode
from tests.fs.check.images import contents, entries_of, put, repaired, ruined
from tests.fs.filling import MIB, fill, running_out
from tests.model.driver import Data, Driver, Options, open_volume

FILES = 5000


@pytest.fixture
def driver(new_driver):
    """A full image with an orphan in each leaf, more of them than the reserve could rewrite."""
    driver = new_driver(max_bytes=32 * MIB)
    tree, names = driver.volume.main, [b"%d" % number for number in range(FILES)]
    for name in names:
        driver.create(b"", name)
        driver.write(b"", name, 0, Data("noise", 1900, int(name)))
    tree.is_held = lambda _: True
    for name in names[::6]:
        driver.unlink(b"", name)
    tree.is_held = lambda _: False
    driver.checkpoint()
    fill(driver, b"fill")
    return driver


def release_all(driver):
    for number in list(driver.volume.main.orphans):
        namespace.release(driver.volume.main, number)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "end", [release_all, lambda driver: driver.reopen()], ids=["close", "crash"]
)
def test_a_full_image_deletes_many_orphans_and_goes_on(driver, end):
    files = driver.volume.main.files - len(driver.volume.main.orphans)
    end(driver)
    driver.checkpoint()
    assert driver.volume.main.files == files
    assert not orphan_set.candidates(driver.volume.store)
    driver.unlink(b"", b"fill")
    assert fill(driver, b"again") > 4 * MIB


def test_a_snapshot_with_no_room_to_leave_the_orphans_out_is_refused_whole(driver):
    driver.truncate(b"", b"fill", driver.inode(b"", b"fill")[1].size - MIB)
    with running_out():
        driver.fork(b"", b"@refused")
    assert not snapshots.records(driver.volume, Kind.SNAPSHOT)
    release_all(driver)
    driver.fork(b"", b"@taken")


@pytest.mark.parametrize("lost", ["directory", "leaf"])
def test_a_lost_node_of_the_orphan_set_blocks_nothing(lost):
    io = MemoryPageIO()
    driver = Driver(Options().create(io))
    orphan(driver, b"first")
    driver.checkpoint()
    image, store = bytes(io.data), driver.volume.store
    node = store.layers.nodes.read(store.layers.manager.roots[roots.ORPHANS], TreeNode)
    page_id = node.page_id if lost == "directory" else node.links()[0]
    io = MemoryPageIO(ruined(image, entries_of(image)["metadata", page_id & KEY_MASK]))
    driver = Driver(open_volume(io))
    with driver.volume.transaction():
        orphan(driver, b"second")
        put(driver.volume.main, "/kept", b"kept")
    driver.fork(b"", b"@after")
    release_all(driver)
    driver.volume.close()
    seen = contents(repaired(io.data)[0])
    assert seen["/kept"][0] == b"kept"
    assert seen["/lost+found/#2"][0] == b"first"


def orphan(driver, name):
    put(driver.volume.main, "/" + name.decode(), name)
    driver.volume.main.is_held = lambda _: True
    driver.unlink(b"", name)
    driver.volume.main.is_held = lambda _: False
