"""A prune, a restore and a change of settings are each all or nothing across a power cut."""

import random

import pytest

from fusefs.fs.history import snapshots
from fusefs.fs.posix import content, namespace
from fusefs.fs.records.inode import ROOT
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import resolve
from fusefs.storage import MemoryPageIO
from tests.commands.running import named, steps_on
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.model.driver import Options, open_volume, problems_in
from tests.model.state import volume_state
from tests.stream.streams import new_driver

REQUESTS = {
    "prune": {"keep": None, "free_bytes": 250_000},
    "change_settings": {"values": {"auto_snapshot": "1h", "keep": "last:9", "copies": "2"}},
    "restore": {"paths": [b"folder", b"top"], "snapshot": b"0", "from_mount_point": False},
}


@pytest.fixture(scope="module")
def image():
    fs, rng = new_driver(Options()).volume, random.Random(0)
    tree = fs.main
    namespace.create(tree, tree.inode(ROOT), b"folder", 0o40755, 0, 0)
    namespace.create(tree, tree.inode(ROOT), b"top", 0o100644, 0, 0)
    for number in range(4):
        for count in range(40):
            name = b"%d-%d" % (number, count)
            namespace.create(tree, resolve(ImageTree(tree), b"folder"), name, 0o100644, 0, 0)
        content.write(tree, resolve(ImageTree(tree), b"top"), 0, rng.randbytes(150_000))
        snapshots.take(fs, b"%d" % number, tree, if_changed=False, automatic=True)
    fs.close()
    return bytes(fs.store.io.data)


def state_of(fs):
    return volume_state(fs), fs.settings()


@pytest.mark.sweep
@pytest.mark.parametrize("name", REQUESTS)
def test_a_cut_at_any_io_leaves_all_or_nothing(image, name):
    io, rng = FaultyPageIO(image), random.Random(0)
    fs = open_volume(io)
    before = state_of(fs)
    for _ in steps_on(fs, named(name, REQUESTS[name])):
        if name == "restore":
            fs.checkpoint()  # As a large one does, which makes half of it durable.
    promised_at, after = len(io.events), state_of(fs)
    fs.close()
    assert after != before
    for cut in io.cuts():
        cut_image = cut.image(rng, rng.choice(list(Fate)))
        assert not problems_in(cut_image), cut.position
        state = state_of(open_volume(MemoryPageIO(cut_image)))
        assert state == after or (state == before and cut.position < promised_at), cut.position
