"""With both copies of a node lost, a change that needs it is refused, and all others are kept."""

import errno
import functools
import stat

import pytest

from fusefs.fs.records import roots
from fusefs.storage.dedup import DEDUP_ROOT
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.trees.tree_node import TreeNode, link_to
from tests.fs.check.images import contents, entries_of, problems, repaired, ruined
from tests.model.determinism import deterministic
from tests.model.driver import Data, Driver, Options, attempt, open_volume

PIECES, LINKS = 1500, 150


def link_name(number):
    return b"links/%0250d" % number


OPERATIONS = [
    ("create", b"", b"new"),
    ("make", b"", b"links/folder", stat.S_IFDIR | 0o755),
    *(("unlink", b"", link_name(number)) for number in range(0, LINKS, 30)),
    *(("rename", b"", link_name(number), b"%d" % number) for number in range(1, LINKS, 30)),
    *(("link", b"", b"linked", link_name(number) + b"x") for number in range(2, LINKS, 30)),
    ("write", b"", b"pieces", 0, Data("noise", 64 * PIECES)),
    ("write", b"", b"first", 0, Data("noise", 70_000)),
    ("set_xattr", b"", b"first", b"user.a", b"value"),
    ("truncate", b"", b"pieces", 100),
    ("unlink", b"", b"pieces"),
    ("unlink", b"", b"last"),
]


@functools.cache
def sample(distinct_pieces):
    """Items of each kind span several leaves, and the last file is open but unlinked."""
    io = MemoryPageIO()
    with deterministic(0):
        driver = Driver(Options(dedup=True).create(io))
        for path in (b"first", b"pieces", b"linked"):
            driver.create(b"", path)
        for number in range(PIECES):
            driver.write(b"", b"pieces", 64 * number, Data("noise", 8, number % distinct_pieces))
        driver.make(b"", b"links", stat.S_IFDIR | 0o755)
        for number in range(LINKS):
            driver.link(b"", b"linked", link_name(number))
        for path in (b"last", b"orphan"):
            driver.create(b"", path)
            driver.write(b"", path, 0, Data("noise", 5000))
        driver.hold(b"", b"orphan", 0)
        driver.unlink(b"", b"orphan")
        driver.volume.close()
    return bytes(io.data)


def leaves(image, slot):
    with open_volume(MemoryPageIO(image, writable=False)) as volume:
        nodes = volume.store.layers.nodes
        root = (
            volume.main.record.root
            if slot == roots.FILES
            else volume.store.layers.manager.roots[slot]
        )
        return list(nodes.read(root, TreeNode).links())


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("slot", "distinct_pieces"),
    [(roots.FILES, 900), (DEDUP_ROOT, 900), (DEDUP_ROOT, 300)],
    ids=["files", "dedup index", "dedup index that shrinks to the lost leaf"],
)
def test_a_lost_leaf_never_blocks_the_changes_that_were_accepted(slot, distinct_pieces):
    image = sample(distinct_pieces)
    entries, refusals = entries_of(image), 0
    for leaf in leaves(image, slot)[slot == roots.FILES :]:  # The root directory's stays.
        io = MemoryPageIO(ruined(image, entries["metadata", leaf & KEY_MASK]))
        driver = Driver(open_volume(io))
        for operation in OPERATIONS:
            driver.chmod(b"", b"first", 0o640)
            try:
                attempt(driver, operation)
            except OSError as error:
                assert error.errno == errno.EIO
                refusals += 1
            driver.sync()
        driver.maintain()
        driver.volume.close()
        repaired(io.data)
    assert bool(refusals) == (slot == roots.FILES)


def test_a_root_with_one_child_is_sound():
    io = MemoryPageIO(sample(300))
    with open_volume(io) as volume, volume.store.transaction() as transaction:
        child = transaction.roots[roots.CATALOG]
        transaction.link(child)
        root = TreeNode(roots.CATALOG, 1, [b""], [link_to(child)])
        transaction.set_root(roots.CATALOG, transaction.add(root))
    assert not problems(io.data)
    assert contents(io.data) == contents(sample(300))
